"""Transformers-style and OpenAI-style messages, checked and brought to one form. The caller's are never changed."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .storage import plain_json

Messages = Sequence[Any]
Part = dict[str, Any]

_ROLES = {"system": "system", "developer": "system", "user": "user", "assistant": "assistant", "model": "assistant"}
_TEXT_TYPES = ("text", "input_text", "output_text")
_MEDIA_TYPES = ("image", "audio", "video", "image_url", "input_audio")


class HistoryError(ValueError):
    """Something is wrong with the message being read. `read_history` adds which one."""


@dataclass
class PastCall:
    id: str | None
    name: str
    arguments: dict[str, Any]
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
        return _text_of(self.parts)

    @property
    def media(self) -> list[Part]:
        return [*_media_of(self.parts), *(part for call in self.calls for part in call.media)]


def read_history(messages: Messages) -> list[Entry]:
    if isinstance(messages, str | Mapping) or not isinstance(messages, Sequence):
        raise TypeError(
            f"messages must be a list like [{{'role': 'user', 'content': 'Hi'}}], not {type(messages).__name__}."
        )
    if not messages:
        raise ValueError("messages is empty. Add one, like {'role': 'user', 'content': 'Hi'}.")
    entries: list[Entry] = []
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


def _add(entries: list[Entry], index: int, message: Any) -> None:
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
    entry = Entry(index, _ROLES[role], _parts(message.get("content")))
    if entry.role != "user" and entry.media:
        raise HistoryError("holds media, which only a user's message or a tool's result can. Move it there.")
    if message.get("tool_calls"):
        if entry.role != "assistant":
            raise HistoryError("has tool_calls, which only the assistant can make. Give it the role 'assistant'.")
        calls = entry.calls = [_read_call(call) for call in message["tool_calls"]]
    for response in message.get("tool_responses") or ():
        _answer(calls, response)
    if entry.role == "assistant":
        entry.reasoning = message.get("reasoning") or message.get("reasoning_content") or message.get("thinking") or ""
        if not isinstance(entry.reasoning, str):
            raise HistoryError("has a thought that isn't text. Pass it as a string.")
    if not message.get("tool_responses"):
        entries.append(entry)
        return
    # Beside results, content is the answer that came after them.
    if entry.calls:
        entries.append(dataclasses.replace(entry, parts=[]))
    if entry.parts:
        entries.append(Entry(index, entry.role, entry.parts))


def _read_call(call: Any) -> PastCall:
    function = call.get("function", call) if isinstance(call, Mapping) else None
    if not isinstance(function, Mapping) or not isinstance(function.get("name"), str):
        raise HistoryError("has a call with no name. Write {'function': {'name': ..., 'arguments': {...}}}.")
    arguments = function.get("arguments") or {}
    if isinstance(arguments, str):
        with suppress(ValueError):
            arguments = json.loads(arguments)
    if not isinstance(arguments, Mapping):
        raise HistoryError(
            f"calls {function['name']} with arguments that aren't a JSON object. Pass a dict or its JSON."
        )
    return PastCall(call.get("id"), function["name"], plain_json(arguments))


def _answer(calls: list[PastCall], response: Any) -> None:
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
    if "role" in response and isinstance(result, list) and result and all(map(_is_part, result)):
        parts = _parts(result)
        result, call.media = _text_of(parts), _media_of(parts)
    try:
        call.result = plain_json(result)
    except (TypeError, ValueError) as error:
        raise HistoryError(f"has a result with no JSON form ({error}). Convert it first.") from None


def _is_part(part: Any) -> bool:
    return isinstance(part, Mapping) and (
        part.get("type") in _MEDIA_TYPES or (part.get("type") in _TEXT_TYPES and isinstance(part.get("text"), str))
    )


def _parts(content: Any) -> list[Part]:
    """Adjacent text is joined, so that a marker can't hide in two halves."""
    if content is None or isinstance(content, str):
        return [{"type": "text", "text": content}] if content else []
    if not isinstance(content, list | tuple):
        raise HistoryError(f"has content of type {type(content).__name__}. Pass a string or a list of parts.")
    parts: list[Part] = []
    for part in content:
        if not _is_part(part):
            raise HistoryError(
                "has a part that can't be shown. Use {'type': 'text', 'text': ...}, an image, audio or video."
            )
        if part["type"] in _MEDIA_TYPES:
            parts.append(_media_part(part))
        elif parts and parts[-1]["type"] == "text":
            parts[-1]["text"] += part["text"]
        else:
            parts.append({"type": "text", "text": part["text"]})
    return parts


def _media_part(part: Mapping[str, Any]) -> Part:
    """The part as processors take it."""
    source = part.get(part["type"])
    if part["type"] == "image_url":
        return {"type": "image", "url": source.get("url") if isinstance(source, Mapping) else source}
    if part["type"] == "input_audio" and isinstance(source, Mapping):
        return {"type": "audio", "audio": f"data:audio/{source.get('format')};base64,{source.get('data')}"}
    if part["type"] == "audio" and isinstance(source, list):
        return {"type": "audio", "audio": np.asarray(source, dtype=np.float32)}
    return {key: value for key, value in part.items() if value is not None}


def _text_of(parts: list[Part]) -> str:
    return "".join(part["text"] for part in parts if part["type"] == "text")


def _media_of(parts: list[Part]) -> list[Part]:
    return [part for part in parts if part["type"] != "text"]
