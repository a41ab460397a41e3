"""What an agent prefills over a long task."""

import logging
import textwrap
from pathlib import Path

from gemma4_hf import Chat
from tests.models import Turns, counting_tokens, tiny_model

from .measuring import table

_STEPS, _LINES = 100, 12


def long_task(tokenizer) -> None:
    """Each step has a thought, and reads the next lines of a file of Python."""
    logging.getLogger("gemma4_hf").setLevel(logging.ERROR)
    lines = Path(logging.__file__).read_text(encoding="utf-8").splitlines()
    model = tiny_model(262_144)

    def read(page: int) -> str:
        return textwrap.dedent("\n".join(lines[page * _LINES : (page + 1) * _LINES]))

    def run(context: int | None) -> tuple[int, int, int]:
        """The last prompt, the tokens that went through the model, and all the prompts together."""
        steps = [
            f"It isn't there. Next is page {n}.<channel|>⟦read{{page:{n}}}⟧<|tool_response>" for n in range(_STEPS)
        ]
        script = Turns(tokenizer, "<|channel>thought\n" + steps[0], *steps[1:], "<channel|>There is no bug.")
        options = {"thinking": True, "drafts": False, "stop_loops": False, "logits_processor": [script]}
        chat = Chat(model, tokenizer, tools=[read], max_steps=_STEPS + 1, max_context_tokens=context, **options)
        with counting_tokens(model) as passes:
            reply = chat.send("Find the bug.")
        assert reply.content == "There is no bug."
        return reply.prompt_tokens, sum(passes), reply.usage.prompt_tokens

    transcript, *roomy = run(None)
    _, *tight = run(transcript // 5)
    table(
        [f"{_STEPS} steps, {transcript:,} tokens", "Tokens through the model, over the transcript", "With no cache"],
        [
            [name, *(f"{count / transcript:.2f}" for count in counts)]
            for name, counts in (("All of it fits", roomy), ("The context is a fifth of it", tight))
        ],
    )
