"""The decoding loop. It differs from transformers' own only in how many positions a forward pass reads.

Each round takes the guess that is worth most, reads it in one pass with the last token, and then writes one position at
a time through the hooks. It stops at the first token that differs from the guess, and takes the rest back out of the KV
cache. Every token is chosen from the model's own logits, so a guess changes nothing but the time.
"""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from ..hooks import caller
from ..parsing.vocabulary import vocabulary_of
from ..tools.answers import read_answer
from ..tools.hints import Model, Tokenizer
from ..tools.tool import ToolSpecs, read_tools
from . import internals
from .adapters import state_of
from .cache import PromptCache, Visit
from .costs import measured_costs
from .fallback import run_ordinary_loop
from .guesses.drafter import DrafterGuesses
from .guesses.earlier_text import EarlierText
from .guesses.guess import Source
from .guesses.memory import Memory
from .guesses.schema import SchemaGuesses
from .models import decodes_plainly
from .modes import Modes
from .passes import Reader
from .states import States
from .writer import Writer


@dataclass(frozen=True)
class Setting:
    """What our entry points add for one turn."""

    cache: PromptCache | None = None
    media: Mapping[str, Any] = field(default_factory=dict)  # kept from generate(), which would encode them all again
    is_cancelled: Callable[[], bool] = bool


class Drafts:
    """Speculative decoding for `generate()`: `model.generate(..., custom_generate=Drafts(tokenizer, tools))`.

    It guesses the next tokens and checks them in one forward pass, so the output is that of the ordinary loop. Guesses
    come from the conversation, from the schemas, from earlier turns that went through this object, and from Google's
    drafter if `generate()` is given one as `assistant_model`. Long prompts are read in pieces. Where this loop can't
    run, as for a batch or a static cache, the ordinary one does.

    Args:
        tokenizer: A tokenizer or processor.
        tools: Functions or schemas, to guess calls from.
        response_schema: A JSON Schema or type, to guess the answer from.
        adaptive: Time the model's passes, guess only as much as pays, and share passes with turns that run at the same
            time. With False it always guesses and never shares, so that a run repeats exactly.
    """

    _guesses_from_text = True

    def __init__(
        self, tokenizer: Tokenizer, tools: ToolSpecs | None = None, response_schema: Any = None, adaptive: bool = True
    ) -> None:
        vocabulary_of(tokenizer)
        answer = read_answer(response_schema)
        self._tokenizer, self._tools = tokenizer, read_tools(tools) or []
        self._answer = answer.schema if answer else None
        self._adaptive = adaptive
        self._memory, self._setting = Memory(), Setting()

    def clear(self) -> None:
        """Forget the earlier turns that guesses are made from."""
        self._memory.clear()

    def _for(self, setting: Setting) -> "Drafts":
        twin = copy(self)
        twin._setting = setting
        return twin

    def __call__(
        self,
        model: Model,
        input_ids: torch.Tensor,
        logits_processor: Any,
        stopping_criteria: Any,
        generation_config: Any,
        **model_kwargs: Any,
    ) -> Any:
        hooks = {"logits_processor": logits_processor, "stopping_criteria": stopping_criteria}
        extras = internals.kept_back(model)
        if self._setting.media:
            model_kwargs.pop(internals.ENCODED_MEDIA, None)
            model_kwargs |= self._setting.media
        if not _applies(input_ids, generation_config, model_kwargs, extras):
            return run_ordinary_loop(model, input_ids, generation_config, extras, **hooks, **model_kwargs)
        writer = Writer(input_ids, generation_config, extras.get("streamer"), **hooks)
        with States(model_kwargs[internals.CACHE_KEYWORD]) as states:
            reader = Reader(model, input_ids, generation_config, model_kwargs, states)
            self._decode(reader, writer, extras.get("assistant_model"))
            states.hand_back()
        return writer.finish(states.cache)

    def _decode(self, reader: Reader, writer: Writer, drafter: Model | None) -> None:
        cache, is_cancelled = self._setting.cache, self._setting.is_cancelled
        state = state_of(reader.model) if cache or self._adaptive else None
        is_keepable = state and reader.is_plain and reader.media.has_digests and not reader.states.length
        visit = Visit(cache, reader.model, state, reader.media, reader.states) if cache and is_keepable else None
        if self._adaptive:
            reader.costs = measured_costs(reader.model)
        prompt = writer.ids[0].cpu().numpy().astype(np.int32)
        earlier, sources = EarlierText(prompt, self._memory), list[Source]()
        if self._guesses_from_text:
            schema = SchemaGuesses(self._tokenizer, self._tools, self._answer, prompt, earlier, self._memory.tally)
            sources += earlier, schema
        if drafter is not None:
            sources.append(DrafterGuesses(drafter, reader))

        def guess() -> list[int]:
            offers = [source.guess() for source in sources]
            worths = [reader.costs.worth_checking(offer, writer.room, reader.company) for offer in offers]
            _, count = best = max(worths, default=(0, 0))
            return offers[worths.index(best)].ids(count) if count else []

        with reader.seated(sharing=self._adaptive and state and (state, Modes.of_this_thread().key)):
            with visit.reading_prompt(is_cancelled) if visit else nullcontext():
                read = reader.read_prompt(guess, is_cancelled)
            while read:
                written = writer.write(*read)
                reader.take_back(len(read[1]) + 1 - len(written))
                for source in sources:
                    source.take(written)
                read = None if writer.is_done else reader.read_step(writer.ids, written[-1], guess())
        if self._guesses_from_text:
            earlier.remember()
        if visit:
            visit.end(writer.written)


class OwnDrafts(Drafts):
    """The loop of our entry points, which reads prompts in pieces and uses the cache even with `drafts=False`."""

    def __init__(self, tokenizer: Tokenizer, tools: ToolSpecs, response_schema: Any, drafts: bool | str) -> None:
        super().__init__(tokenizer, tools, response_schema, adaptive=bool(drafts) and drafts != "always")
        self._guesses_from_text = bool(drafts)

    def _for(self, setting: Setting) -> Drafts:
        twin = super()._for(setting)
        twin._memory = setting.cache._memory if setting.cache else self._memory
        return twin


def _applies(ids: torch.Tensor, config: Any, model_kwargs: dict[str, Any], extras: dict[str, Any]) -> bool:
    return (
        len(ids) == 1
        and all(decodes_plainly(model, {"generation_config": config, **extras}) for model in caller.generating_models())
        and internals.can_rewind(model_kwargs.get(internals.CACHE_KEYWORD))
        and not (config.output_attentions or config.output_hidden_states)
        and all(model_kwargs.get(name) is None for name in ("inputs_embeds", "per_layer_inputs"))
    )
