"""Transformers-style and OpenAI-style messages, checked and brought to one form. The caller's are never changed."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from ..core.json_values import plain_json
from ..core.types import Json, JsonObject, Messages
from ..parsing.markers import THINK
from .parts import HistoryError, Part, as_dict, media_of, read_parts, read_result, split_own_output, text_of

_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant", "model": "assistant"}
_LATER_SYSTEM = "System message: "


@dataclass
class PastCall:
    id: str | None
    name: str
    arguments: JsonObject
    is_answered: bool = False
    result: Any = None
    media: list[Part] = field(default_factory=list)


@dataclass
class Entry:
    """A message, with the results of its calls inside it."""

    index: int
    role: str
    parts: list[Part]
    reasoning: str = ""
    calls: list[PastCall] = field(default_factory=list)

    @property
    def text(self) -> str:
        return text_of(self.parts)

    @property
    def media(self) -> list[Part]:
        return [*media_of(self.parts), *(part for call in self.calls for part in call.media)]


class History(list[Entry]):
    """Messages that have been read, and perhaps shortened since."""


def read_history(messages: Messages | History) -> History:
    if isinstance(messages, History):
        return History(replace(entry, calls=list(map(replace, entry.calls))) for entry in messages)
    if isinstance(messages, str | Mapping) or not isinstance(messages, Sequence):
        raise TypeError(
            f"messages must be a list like [{{'role': 'user', 'content': 'Hi'}}], not {type(messages).__name__}."
        )
    if not messages:
        raise ValueError("messages is empty. Add one, like {'role': 'user', 'content': 'Hi'}.")
    entries = History()
    for index, message in enumerate(messages):
        try:
            _add(entries, index, message.model_dump() if hasattr(message, "model_dump") else message)
        except HistoryError as error:
            raise ValueError(f"messages[{index}] {error}") from None
    for entry in entries:
        if waiting := [call.name for call in entry.calls if not call.is_answered]:
            raise ValueError(
                f"messages[{entry.index}] calls {waiting[0]}, but no result follows. Add a 'tool' message for it."
            )
    return entries


def take_prefill(entries: list[Entry]) -> Entry | None:
    """Remove and return a last message that the model is to continue."""
    is_prefill = len(entries) > 1 and entries[-1].role == "assistant" and not entries[-1].calls
    return entries.pop() if is_prefill else None


def take_think_marker(entries: list[Entry]) -> bool:
    """Google's model card turns thinking on with a marker at the system prompt's start. Elsewhere it is text."""
    first = entries[0]
    if first.role != "system" or not first.text.lstrip().startswith(THINK):
        return False
    first.parts = read_parts(first.text.lstrip().removeprefix(THINK).lstrip())
    return True


def begins_with_system(messages: list[Json]) -> bool:
    """Of messages that haven't been checked yet."""
    return any(isinstance(one, dict) and one.get("role") in ("system", "developer") for one in messages[:1])


def with_one_system_turn(entries: list[Entry]) -> list[Entry]:
    """Gemma was trained on no later one, so those become the user's, joined to any user's message beside them."""
    turns: list[Entry] = []
    follows_system = False
    for entry in entries:
        is_system, last_role = entry.role == "system", turns[-1].role if turns else None
        if is_system and last_role in ("user", "assistant"):
            entry = replace(entry, role="user", parts=read_parts(_LATER_SYSTEM + entry.text))
        if entry.role == last_role and (is_system or follows_system):
            turns[-1] = replace(turns[-1], parts=read_parts([*turns[-1].parts, *entry.parts], separator="\n\n"))
        else:
            turns.append(entry)
        follows_system = is_system
    return turns


def add_instruction(entries: list[Entry], text: str) -> None:
    if entries[0].role != "system":
        entries.insert(0, Entry(0, "system", []))
    entries[0].parts = read_parts([*entries[0].parts, *read_parts(text)], separator="\n\n")


def _add(entries: list[Entry], index: int, message: object) -> None:
    if not isinstance(message, Mapping):
        raise HistoryError(f"is {type(message).__name__}. Each message is a dict with a 'role' and 'content'.")
    role = message.get("role")
    calls = entries[-1].calls if entries else []
    if role in ("tool", "function"):
        for response in message.get("tool_responses") or [{**message, "response": message.get("content")}]:
            _answer(calls, response)
        return
    if not isinstance(role, str) or role not in _ROLES:
        raise HistoryError(f"has the role {role!r}. Use 'system', 'user', 'assistant' or 'tool'.")
    entry = Entry(index, _ROLES[role], read_parts(message.get("content")) or read_parts(message.get("refusal")))
    if entry.role != "user" and entry.media:
        raise HistoryError("holds media, which only a user's message or a tool's result can. Move it there.")
    if message.get("tool_calls"):
        if entry.role != "assistant":
            raise HistoryError("has tool_calls, which only the assistant can make. Give it the role 'assistant'.")
        calls = entry.calls = [_read_call(as_dict(call)) for call in message["tool_calls"]]
    for response in message.get("tool_responses") or ():
        _answer(calls, response)
    if entry.role == "assistant":
        _read_thought(entry, message, after_results=bool(entries and entries[-1].calls))
    if entry.role == "system" and [earlier.role for earlier in entries] == ["system"]:  # Gemma has one system turn
        entries[0].parts = read_parts([*entries[0].parts, *entry.parts], separator="\n\n")
        return
    if not message.get("tool_responses"):
        entries.append(entry)
        return
    # Beside results, content is the answer that came after them.
    if entry.calls:
        entries.append(replace(entry, parts=[]))
    if entry.parts:
        entries.append(Entry(index, entry.role, entry.parts))


def _read_thought(entry: Entry, message: Mapping[str, Json], after_results: bool) -> None:
    given = message.get("reasoning") or message.get("reasoning_content") or message.get("thinking") or ""
    if not isinstance(given, str):
        raise HistoryError("has a thought that isn't text. Pass it as a string.")
    thought, answer = split_own_output(entry.text, may_begin_in_thought=after_results and not given)
    entry.reasoning, entry.parts = given or thought, read_parts(answer)


def _read_call(call: Any) -> PastCall:
    function = as_dict(call.get("function", call)) if isinstance(call, Mapping) else None
    if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
        raise HistoryError("has a call with no name. Write {'function': {'name': ..., 'arguments': {...}}}.")
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):
        arguments = _decode_arguments(arguments)
    if not isinstance(arguments, Mapping):
        raise HistoryError(
            f"calls {function['name']} with arguments that aren't a JSON object. Pass a dict or its JSON."
        )
    return PastCall(call.get("id"), function["name"], plain_json(arguments))


def _decode_arguments(text: str) -> Any:
    """A model once wrote these, and it can't be asked again. So what is no JSON object is no arguments."""
    with suppress(ValueError, RecursionError):
        if isinstance(arguments := json.loads(text), dict):
            return arguments
    return {}


def _answer(calls: list[PastCall], response: object) -> None:
    """Give a result to its call: by id, else by name, else in order."""
    if not isinstance(response, Mapping):
        raise HistoryError("has a tool response that isn't a dict. Write {'name': ..., 'response': ...}.")
    waiting = [call for call in calls if not call.is_answered]
    if not waiting:
        raise HistoryError(
            "is a tool's result, but no call is waiting for one. Put it right after the message that calls."
        )
    call_id, name = response.get("tool_call_id"), response.get("name")
    if call_id and any(call.id for call in calls):
        waiting = [call for call in waiting if call.id == call_id]
    elif name:
        waiting = [call for call in waiting if call.name == name]
    if not waiting:
        raise HistoryError(f"answers {call_id or name!r}, but no such call is waiting. Use the call's id or name.")
    call, result = waiting[0], response.get("response")
    call.is_answered = True
    if "role" in response:
        result, call.media = read_result(result)
    call.result = plain_json(result)
