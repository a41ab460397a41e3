"""Conversations as training rows, with the ids that `Chat` would show the model and the model would write."""

from collections.abc import Mapping
from itertools import groupby
from typing import Any

from ..core.types import Messages, Tokenizer
from ..files.padding import unpadded_calls, unpadded_tools
from ..parsing.markers import CALL, CALL_END, LABEL, RESPONSE, THOUGHT, THOUGHT_END, TURN_END
from ..parsing.vocabulary import text_tokenizer
from ..prompts.build import build_prompt
from ..prompts.continuing import UNREADABLE_CALL, result_ids
from ..prompts.escaping import Escaper
from ..prompts.history import Entry, read_history
from ..prompts.parts import as_dict
from ..tools.tool import ToolSpecs, read_tools

_IGNORED = -100  # the label that transformers' losses skip


def build_examples(
    tokenizer: Tokenizer, messages: Messages, *, tools: ToolSpecs | None = None, thinking: bool = False
) -> list[dict[str, list[int]]]:
    """A row of `input_ids` and `labels` for each user turn. Only what the model writes in that turn has labels.

    Args:
        tokenizer: A tokenizer or processor.
        messages: A conversation in text, such as `Chat.messages`. It may end with calls that have no results.
            A message with `"weight": 0` gets no labels. The nulls that a dataset pads its rows with are dropped.
        tools: Functions or schemas.
        thinking: Ask for thoughts, and train on them. Otherwise they are left out.
    """
    tools = read_tools(unpadded_tools(tools))
    messages = unpadded_calls(messages, tools)
    entries = read_history(_with_results(messages))
    if pictured := next((entry for entry in entries if entry.media), None):
        raise ValueError(f"messages[{pictured.index}] holds media, which a row of ids can't. Leave that part out.")
    rows = []
    for is_models, group in groupby(entries, lambda entry: entry.role == "assistant"):
        steps = list(group)
        if is_models and steps[0].index:
            prompt = build_prompt(tokenizer, messages[: steps[0].index], tools=tools, thinking=thinking)
            row = _Row(text_tokenizer(tokenizer), prompt["input_ids"][0].tolist(), thinking)
            for step in steps:
                row.add(step, is_last=step is steps[-1], is_learnt=as_dict(messages[step.index]).get("weight") != 0)
            rows.append(row.finished())
    return [row for row in rows if row["labels"]]


def _with_results(messages: Messages) -> Messages:
    last = as_dict(messages[-1]) if isinstance(messages, list | tuple) and messages else None
    if not isinstance(last, Mapping) or last.get("tool_responses"):
        return messages
    return [*messages, *({"role": "tool", "content": ""} for _ in last.get("tool_calls") or ())]


class _Row:
    def __init__(self, tokenizer: Tokenizer, prompt: list[int], thinking: bool) -> None:
        self._tokenizer, self._escaper, self._thinking = tokenizer, Escaper(tokenizer), thinking
        self._ids, self._labels = prompt, [_IGNORED] * len(prompt)

    def add(self, step: Entry, is_last: bool, is_learnt: bool) -> None:
        written = self._thought(step) + self._encode(step.text.strip())
        if not step.calls:
            return self._append(written + [TURN_END.id] * is_last, learn=is_learnt)
        calls = [{"function": {"name": call.name, "arguments": call.arguments}} for call in step.calls]
        results = [{"name": call.name, "response": call.result} for call in step.calls]
        message = [{"role": "assistant", "tool_calls": calls, "tool_responses": results}]
        rendered = build_prompt(self._tokenizer, [{"role": "user", "content": "."}, *message])["input_ids"][0].tolist()
        written += rendered[rendered.index(CALL.id) : len(rendered) - rendered[::-1].index(CALL_END.id)]
        # Chat records a call that it couldn't read as an empty one, which must not be learnt.
        self._append([*written, RESPONSE.id], learn=is_learnt and not any(map(_was_unreadable, step.calls)))
        return self._append(result_ids(self._tokenizer, message, self._thinking)[1:], learn=False)

    def finished(self) -> dict[str, list[int]]:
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


def _was_unreadable(call: Any) -> bool:
    return not call.arguments and UNREADABLE_CALL in str(call.result)
