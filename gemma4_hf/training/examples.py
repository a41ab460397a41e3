"""Conversations as training rows, with the ids that `Chat` would show the model and the model would write."""

from collections.abc import Callable
from itertools import groupby

from ..core.types import Messages, Tokenizer
from ..parsing.markers import CALL, CALL_END, LABEL, RESPONSE, THOUGHT, THOUGHT_END, TURN_END
from ..parsing.vocabulary import text_tokenizer
from ..prompts.build import build_prompt
from ..prompts.continuing import UNREADABLE_CALL, result_ids
from ..prompts.escaping import Escaper
from ..prompts.history import Entry, PastCall, take_think_marker
from ..tools.tool import ToolSpecs
from .conversations import Transcript, read_transcript

Example = dict[str, list[int]]
_IGNORED = -100  # the label that transformers' losses skip


def build_examples(
    tokenizer: Tokenizer, messages: Messages, *, tools: ToolSpecs | None = None, thinking: bool = False
) -> list[dict[str, list[int]]]:
    """A row of `input_ids` and `labels` for each user turn. Only what the model writes in that turn has labels.

    Args:
        tokenizer: A tokenizer or processor.
        messages: A conversation in text, such as `Chat.messages`. It may end with calls that have no results.
            A message with `"weight": 0` gets no labels. It is read as `read_conversation` reads a row, so what has
            no one reading raises a ValueError.
        tools: Functions or schemas.
        thinking: Ask for thoughts, and train on them. Otherwise they are left out, unless the system
            prompt begins with `<|think|>`.
    """
    if not isinstance(messages, list | tuple):
        raise TypeError(
            f"messages must be a list, not {type(messages).__name__}. For a row, pass **read_conversation(row)."
        )
    return examples_of(tokenizer, read_transcript({"messages": messages, "tools": tools}), thinking)


def examples_of(
    tokenizer: Tokenizer, transcript: Transcript, thinking: bool, is_sound: Callable[[PastCall], bool] = lambda _: True
) -> list[Example]:
    """A call that isn't sound stays in the row, with no labels."""
    messages, entries = transcript.messages, transcript.history()
    thinking = take_think_marker(entries) or thinking
    if pictured := next((entry for entry in entries if entry.media), None):
        place = transcript.places[pictured.index]
        raise ValueError(f"messages[{place}] holds media, which a row of ids can't. Leave that part out.")
    rows = []
    for is_models, group in groupby(entries, lambda entry: entry.role == "assistant"):
        steps = list(group)
        if is_models and steps[0].index:
            with transcript.naming_places():
                prompt = build_prompt(tokenizer, messages[: steps[0].index], tools=transcript.tools, thinking=thinking)
            row = _Row(text_tokenizer(tokenizer), prompt["input_ids"][0].tolist(), thinking)
            for step in steps:
                if messages[step.index].get("weight") == 0 or any(map(was_unreadable, step.calls)):
                    row.add(step, step is steps[-1], False, [False] * len(step.calls))
                else:
                    sound = list(map(is_sound, step.calls))
                    row.add(step, step is steps[-1], all(sound), sound)
            rows.append(row.finished())
    return [row for row in rows if row["labels"]]


class _Row:
    def __init__(self, tokenizer: Tokenizer, prompt: list[int], thinking: bool) -> None:
        self._tokenizer, self._escaper, self._thinking = tokenizer, Escaper(tokenizer), thinking
        self._ids, self._labels = prompt, [_IGNORED] * len(prompt)

    def add(self, step: Entry, is_last: bool, learns_text: bool, learns_calls: list[bool]) -> None:
        self._append(self._thought(step) + self._encode(step.text.strip()), learns_text)
        if not step.calls:
            return self._append([TURN_END.id] * is_last, learns_text)
        calls = [{"function": {"name": call.name, "arguments": call.arguments}} for call in step.calls]
        results = [{"name": call.name, "response": call.result} for call in step.calls]
        message = [{"role": "assistant", "tool_calls": calls, "tool_responses": results}]
        rendered = build_prompt(self._tokenizer, [{"role": "user", "content": "."}, *message])["input_ids"][0].tolist()
        start = rendered.index(CALL.id)
        for learn in learns_calls:
            end = rendered.index(CALL_END.id, start) + 1
            self._append(rendered[start:end], learn)
            start = end
        self._append([RESPONSE.id], learns_calls[-1])
        return self._append(result_ids(self._tokenizer, message, self._thinking)[1:], learn=False)

    def finished(self) -> Example:
        end = max((index + 1 for index, label in enumerate(self._labels) if label != _IGNORED), default=0)
        return {"input_ids": self._ids[:end], "labels": self._labels[:end]}

    def _thought(self, step: Entry) -> list[int]:
        """Without the newline that the template adds to a past thought, since the model doesn't write it."""
        opening = [THOUGHT.id, *self._encode(f"{LABEL}\n")]
        thought = self._encode(step.reasoning.strip()) if self._thinking else []
        if self._ids[-len(opening) :] == opening:
            return [*thought, THOUGHT_END.id]
        return [*opening, *thought, THOUGHT_END.id] if thought else []

    def _encode(self, text: str) -> list[int]:
        ids = self._tokenizer(self._escaper.escape(text), add_special_tokens=False, return_tensors="pt")["input_ids"]
        return self._escaper.restore(ids.long())[0].tolist()

    def _append(self, ids: list[int], learn: bool) -> None:
        self._ids += ids
        self._labels += ids if learn else [_IGNORED] * len(ids)


def was_unreadable(call: PastCall) -> bool:
    """Chat records a call that it couldn't read as an empty one."""
    return not call.arguments and UNREADABLE_CALL in str(call.result)
