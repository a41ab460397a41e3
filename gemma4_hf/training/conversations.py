"""A row of any public dataset as messages and tools in one shape, which `build_prompt` takes.

`read_history` is lenient, since a prompt must be made of whatever a model once wrote. A label must be what the row
meant, so here whatever can't be read in one way is an error. Each message is read by what it holds, and not by the
dataset's format, because real files mix formats.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise

from ..core.types import Json, JsonObject, Message
from ..files.padding import unpadded_arguments
from ..prompts.history import History, read_history
from ..prompts.parts import HistoryError, as_dict, read_parts, text_of
from ..tools.tool import Tool, read_tools
from .dataset_tools import read_dataset_tools, take_tools
from .encoded_values import decoded, decoded_list
from .markup import Written, decoded_or_text, marked_results, read_markup, refuse_prompted_call

MESSAGE_KEYS = ("messages", "conversations", "conversation")
TOOL_KEYS = ("tools", "functions", "available_tools")
LABEL_KEYS = ("label", "kto_tag")
MEDIA_KEYS = ("images", "audios", "videos", "image", "audio", "video")
_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human"), "user"),
    **dict.fromkeys(("assistant", "gpt", "model"), "assistant"),
    **dict.fromkeys(("function_call", "tool_call"), "call"),
    **dict.fromkeys(("tool", "function", "observation", "function_response", "tool_response", "ipython"), "tool"),
}
_THOUGHT_KEYS = ("reasoning", "reasoning_content", "thinking")
_ARGUMENT_KEYS = ("arguments", "parameters", "args", "input")
_WEIGHT_KEYS = ("weight", "loss_weight", "train", "loss")
_CALL_KEYS = ("tool_calls", "function_call")


def read_conversation(row: Mapping[str, Json]) -> JsonObject:
    """A dataset's row as `{"messages": [...], "tools": [...]}`, which `build_examples` and `build_prompt` take.

    It finds the shape itself: OpenAI's, ShareGPT, Hermes, xLAM, LlamaFactory's, or Gemma's own markers in the text.
    What has no one reading raises a ValueError that names the message and the fix.
    """
    transcript = read_transcript(row)
    transcript.history()
    return {"messages": transcript.messages, "tools": transcript.specs or []}


@dataclass
class Transcript:
    """Each message of the assistant is what the model writes in one go."""

    specs: list[Json] | None  # the tools, as they were given or as schemas. None if the row says nothing of tools
    tools: list[Tool] | None
    is_padded: bool  # with nulls, by Arrow
    messages: list[Message] = field(default_factory=list)
    places: list[int] = field(default_factory=list)  # of each message, in the row

    def history(self) -> History:
        """Last calls that have no results get empty ones."""
        waiting = self.messages[-1].get("tool_calls", ()) if "tool_responses" not in self.messages[-1] else ()
        with self.naming_places():
            return read_history([*self.messages, *({"role": "tool", "content": ""} for _ in waiting)])

    def unpadded(self, name: str, arguments: JsonObject) -> Json:
        """With neither a schema nor a sign of Arrow to go by, a null is taken as meant."""
        is_known = self.is_padded or any(tool.name == name for tool in self.tools or ())
        return unpadded_arguments(name, arguments, self.tools) if is_known else arguments

    @contextmanager
    def naming_places(self) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            text = re.sub(r"^messages\[(\d+)\]", lambda found: f"messages[{self.places[int(found[1])]}]", str(error))
            raise ValueError(text) from None


def read_transcript(row: Json, shared_tools: Json = None) -> Transcript:
    """`shared_tools` are for a row that has none."""
    row = {"messages": row} if isinstance(row, list | tuple) else row
    if not isinstance(row, Mapping):
        raise TypeError(f"A row must be a dict with 'messages', not {type(row).__name__}.")
    row = {key: value for key, value in row.items() if value is not None}
    if "system_prompt" in row:
        row.setdefault("system", row["system_prompt"])
    as_given = list(map(as_dict, _messages_of(row)))
    messages = list(map(_renamed, as_given))
    _check_columns(row, messages)
    first = messages[0] if isinstance(messages[0], Mapping) else {}
    given = [row[key] for key in TOOL_KEYS if key in row] or [first[key] for key in TOOL_KEYS if first.get(key)]
    specs = [spec for tools in given for spec in read_dataset_tools(tools)] if given else None
    system = row.get("system") if first.get("role") != "system" else first.get("content")
    if isinstance(system, str):
        system, in_system = take_tools(system)
        specs = specs or in_system or specs
    if not specs and shared_tools is not None:
        specs = shared_tools
    transcript = Transcript(specs, read_tools(specs), _is_padded(as_given))
    if first.get("role") == "system":
        messages[0] = {**first, "content": system}
        system = row.get("system") if row.get("system") != first["content"] else None
    if system:
        _append(transcript, 0, {"role": "system", "content": system})
    for place, (message, following) in enumerate(pairwise([*messages, None])):
        try:
            _add(transcript, place, message, following)
        except HistoryError as error:
            raise ValueError(f"messages[{place}] {error}") from None
    if not transcript.messages:
        raise ValueError("messages has only an empty system prompt. Add one like {'role': 'user', 'content': 'Hi'}.")
    return transcript


def _check_columns(row: JsonObject, messages: list[Json]) -> None:
    """Those that change what the messages mean."""
    for key in LABEL_KEYS:
        if str(row.get(key)).lower() == "false":
            raise ValueError(f"Its {key!r} is false, which marks the answer as a bad one. If it is good, remove that.")
    settings = decoded_or_text(row.get("chat_template_kwargs"))
    for key, value in settings.items() if isinstance(settings, Mapping) else ():
        if value and key.endswith(("tools", "instructions")):
            raise ValueError(f"Its 'chat_template_kwargs' has {key}, which would be lost. Use 'tools' and 'system'.")
    for key in MEDIA_KEYS:
        if key not in row or (isinstance(row[key], str | list) and row[key] in ("", "[]", [])):
            continue
        # A column named `image` may hold a container's name, so there it takes a placeholder too.
        if key.endswith("s") or f"<{key}>" in str(messages):
            raise ValueError(f"Its messages are about media in {key!r}, which would be lost. Use rows of text alone.")


def _is_padded(messages: list[Json]) -> bool:
    """Arrow gives every message the keys of all the others, so even the first has a null for its calls."""
    return isinstance(messages[0], Mapping) and any(messages[0].get(key, ...) is None for key in _CALL_KEYS)


def _messages_of(row: JsonObject) -> list[Json]:
    if key := next((key for key in MESSAGE_KEYS if key in row), None):
        if isinstance(row[key], Mapping):
            raise TypeError(f"{key} must be a list like [{{'role': 'user', 'content': 'Hi'}}], not one dict.")
        messages = _listed(row, key)
    elif "query" in row and "answers" in row:
        messages = [{"role": "user", "content": row["query"]}]
    elif "prompt" in row and "completion" in row:  # trl's, of which only the completion is learnt
        prompt, completion = _as_messages(row["prompt"], "user"), _as_messages(row["completion"], "assistant")
        messages = [*({**message, "weight": 0} for message in prompt), *completion]
    else:
        raise ValueError(
            "A row needs 'messages', 'conversations', 'query' with 'answers', or 'prompt' with 'completion', "
            f"but this one has {', '.join(map(repr, list(row)[:8])) or 'nothing'}. Rename its column."
        )
    if not messages:
        raise ValueError("messages is empty. Add one, like {'role': 'user', 'content': 'Hi'}.")
    last = _renamed(as_dict(messages[-1]))
    is_answered = isinstance(last, Mapping) and last["role"] in ("assistant", "call")
    if not is_answered and (key := next((key for key in ("answers", "calls") if key in row), None)):
        calls = _listed(row, key)  # with none, the row says that no call is due, but not what to say
        messages.append({"role": "assistant", "content": "", **({"tool_calls": calls} if calls else {"weight": 0})})
    return messages


def _listed(row: JsonObject, key: str) -> list[Json]:
    try:
        return decoded_list(row[key])
    except ValueError as error:
        raise ValueError(f"{key} can't be read ({error}). Write a list of objects.") from None


def _as_messages(given: Json, role: str) -> list[Json]:
    listed = decoded_or_text(given)
    is_chat = isinstance(listed, list) and listed and all(isinstance(one, Mapping) and "role" in one for one in listed)
    return listed if is_chat else [{"role": role, "content": given}]


def _renamed(message: Json) -> Json:
    """With our names for ShareGPT's keys and for each role, and with LlamaFactory's parts as the usual ones."""
    if not isinstance(message, Mapping):
        return message
    renamed = {key: value for key, value in message.items() if value is not None and key not in ("from", "value")}
    role = renamed.get("role", message.get("from"))
    renamed["role"] = _ROLES.get(role.strip().lower(), role) if isinstance(role, str) else role
    content = renamed.setdefault("content", message.get("value"))
    if isinstance(content, list) and any(_is_text_value(part) for part in content):
        parts = [{"type": "text", "text": part["value"]} if _is_text_value(part) else part for part in content]
        is_text = all(map(_is_text_value, content))
        renamed["content"] = "".join(part["text"] for part in parts) if is_text else parts
    return renamed


def _is_text_value(part: Json) -> bool:
    return isinstance(part, Mapping) and part.get("type") == "text" and isinstance(part.get("value"), str)


def _append(transcript: Transcript, place: int, message: Message) -> None:
    transcript.messages.append(message)
    transcript.places.append(place)


def _add(transcript: Transcript, place: int, message: Json, following: Json) -> None:
    if not isinstance(message, Mapping):
        raise HistoryError(f"is {type(message).__name__}. Each message is a dict with a 'role' and 'content'.")
    message = dict(message)
    if message["role"] == "call":
        message = {**message, "role": "assistant", "content": "", "tool_calls": message["content"] or [None]}
    if message["role"] == "assistant":
        added = _assistant_messages(transcript, message)
    elif message["role"] in ("tool", "user"):
        _check_content(message)
        more_follow = isinstance(following, Mapping) and following["role"] == "tool"
        added = _results(transcript, message, more_follow) or [message]
    else:
        added = [] if message["role"] == "system" and not message["content"] else [message]
    for one in added:
        last = transcript.messages[-1] if transcript.messages else {}
        if _is_more_calls(last, one):
            last["tool_calls"] = [*last.get("tool_calls", ()), *one["tool_calls"]]
        elif _is_more_text(last, one):
            raise HistoryError(
                "follows another text of the assistant's. Join the two, or make the first a 'reasoning'."
            )
        else:
            _append(transcript, place, one)


def _check_content(message: Message) -> None:
    """An answer would be learnt without its question, or without the result that it rests on."""
    is_null_result = message["role"] == "tool" and message.keys() <= {"role", "content", "name", "tool_call_id"}
    if message["content"] is None and not (is_null_result or message.get("tool_responses")):
        raise HistoryError("has no 'content'. Write its text under that key.")


def _is_more_calls(last: Message, new: Message) -> bool:
    """ShareGPT may give each call a message of its own."""
    is_calls_alone = "tool_calls" in new and not (new["content"] or new.keys() & {"reasoning", "tool_responses"})
    is_open = last.get("role") == new["role"] == "assistant" and "tool_responses" not in last
    return is_calls_alone and is_open and last.get("weight") == new.get("weight")


def _is_more_text(last: Message, new: Message) -> bool:
    """The first may be a thought, or a paragraph. One that isn't learnt is a prefill, which the second continues."""
    is_open = last.get("role") == new["role"] == "assistant" and not last.keys() & {"tool_calls", "tool_responses"}
    return bool(is_open and last["content"] and new["content"] and last.get("weight") != 0)


def _assistant_messages(transcript: Transcript, message: Message) -> list[Message]:
    weight = {"weight": 0} if any(message.get(key) == 0 for key in _WEIGHT_KEYS) else {}
    given = _fields_of(transcript, message, is_learnt=not weight)
    if given.responses:  # beside results, content is the answer that came after them
        results = {"tool_responses": given.responses}
        before = _message(Written(given.thought, "", given.calls)) | weight if given.calls else {"role": "tool"}
        answer = _read_text(transcript, weight, Written(text=given.text), after_results=True) if given.text else []
        return [before | results, *answer]
    last = transcript.messages[-1] if transcript.messages else {}
    return _read_text(transcript, weight, given, last.get("role") == "tool" or "tool_responses" in last)


def _read_text(transcript: Transcript, weight: JsonObject, given: Written, after_results: bool) -> list[Message]:
    """Text that gets no labels may stay as it is, where its markup can't be read."""
    first_message = transcript.messages[0] if transcript.messages else {}
    try:
        if first_message.get("role") == "system":
            refuse_prompted_call(given.text, str(first_message["content"]))
        stretches = list(read_markup(given.text, transcript.tools, bool(given.thought), after_results))
        for stretch in stretches:
            stretch.calls = [_read_call(call) for call in stretch.calls]
    except HistoryError:
        if not weight:
            raise
        stretches = [Written(text=given.text)]
    first = stretches[0]
    first.thought = "\n\n".join(dict.fromkeys(filter(None, (given.thought, first.thought))))
    listed, spelt = ([call["function"] for call in calls] for calls in (given.calls, first.calls))
    if listed and spelt and listed != spelt:
        raise HistoryError("has calls in its text that differ from its 'tool_calls'. Keep one of the two.")
    first.calls = given.calls or first.calls
    return [_message(stretch) | weight for stretch in stretches]


def _message(written: Written) -> Message:
    more = {"reasoning": written.thought, "tool_calls": written.calls, "tool_responses": written.responses}
    return {"role": "assistant", "content": written.text, **{key: value for key, value in more.items() if value}}


def _fields_of(transcript: Transcript, message: Message, is_learnt: bool) -> Written:
    """What the message has in keys and parts of their own."""
    for key, value in message.items() if is_learnt else ():
        if value and re.search("call|tool|function", key, re.I) and key not in (*_CALL_KEYS, "tool_responses"):
            raise HistoryError(f"has the key {key!r}, which would be lost. Write calls as 'tool_calls', or remove it.")
    if is_learnt and message.get("channel", "final") != "final":
        raise HistoryError(
            "has a 'channel' that isn't 'final'. Move a thought to 'reasoning', and calls to 'tool_calls'."
        )
    thoughts = [next((message[key] for key in _THOUGHT_KEYS if message.get(key)), "")]
    calls = [next((message[key] for key in _CALL_KEYS if message.get(key)), None)]
    content = message["content"] or message.get("refusal")
    if isinstance(content, list | tuple):
        parts, content = map(as_dict, content), []
        for part in parts:
            kind = part.get("type") if isinstance(part, Mapping) else None
            if kind in ("reasoning", "thinking"):
                thoughts.append(part.get("value") or part.get(kind) or part.get("text") or "")
            elif kind in ("tool_call", "tool_use"):
                calls.append(part.get("value") or part)
            else:
                content.append(part)
    if any(part["type"] != "text" for part in read_parts(content)):
        raise HistoryError("holds media, which only a user's message or a tool's result can. Move it there.")
    if not all(isinstance(thought, str) for thought in thoughts):
        raise HistoryError("has a thought that isn't text. Pass it as a string.")
    thoughts = [re.sub(r"\A\s*<think>\s*|\s*</think>\s*\Z", "", thought) for thought in thoughts if thought]
    written = Written("\n\n".join(thoughts), text_of(read_parts(content)))
    for some in calls:
        try:
            listed = decoded_list(some)
        except ValueError as error:
            raise HistoryError(f"has a call that can't be read ({error}). Write it as a JSON object.") from None
        unpad = None if isinstance(some, str) else transcript.unpadded  # Arrow doesn't look into text
        written.calls += (_read_call(call, is_learnt, unpad) for call in listed)
    written.responses = message.get("tool_responses") or []
    if is_learnt and message["content"] is None and written == Written():
        raise HistoryError("has neither 'content' nor 'tool_calls'. Write what the assistant says, or remove it.")
    return written


def _read_call(call: Json, is_learnt: bool = True, unpad: Callable[[str, Json], Json] | None = None) -> JsonObject:
    call = as_dict(call)
    function = decoded_or_text(as_dict(call.get("function") or call)) if isinstance(call, Mapping) else None
    if not isinstance(function, Mapping) or not isinstance(name := function.get("name"), str) or not name:
        raise HistoryError("has a call with no name. Write {'function': {'name': ..., 'arguments': {...}}}.")
    fields = {key: value for key, value in function.items() if key not in ("name", "id", "type", "index", "call_id")}
    filled = [key for key, value in fields.items() if value not in (None, "", {})]
    given = [key for key in filled if key in _ARGUMENT_KEYS]
    try:
        if len(given) > 1 or (filled and not given):
            raise ValueError(f"they stand under {' and '.join(map(repr, filled))}")
        arguments = decoded(fields[given[0]]) if given else None
        if not isinstance(arguments, Mapping | None):
            raise ValueError(f"they are a {type(arguments).__name__}")
        if _holds_nan(arguments):
            raise ValueError("JSON has no place for NaN or infinity")
    except ValueError as error:
        if is_learnt:
            raise HistoryError(
                f"calls {name} with arguments that can't be read ({error}). Write a JSON object under 'arguments'."
            ) from None
        arguments = None
    if unpad and given and isinstance(fields[given[0]], Mapping):
        arguments = unpad(name, arguments)
    call_id = {"id": call["id"]} if call.get("id") else {}
    return {**call_id, "type": "function", "function": {"name": name, "arguments": dict(arguments or {})}}


def _holds_nan(value: Json) -> bool:
    inner = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
    return (isinstance(value, float) and not math.isfinite(value)) or any(map(_holds_nan, inner))


def _results(transcript: Transcript, message: Message, more_follow: bool) -> list[Message]:
    """A `tool` message for each result, if this message wraps some."""
    calls: list[JsonObject] = next(
        (one.get("tool_calls", []) for one in reversed(transcript.messages) if one["role"] != "tool"), []
    )
    content = message["content"]
    if not calls or "tool_responses" in message:
        return []
    if isinstance(content, list) and content and all(_is_anthropics_result(part) for part in content):
        return [_result_message(part.get("content"), tool_call_id=part.get("tool_use_id")) for part in content]
    if message.get("tool_call_id") or message.get("name"):  # it is one result, and whatever it holds is its text
        return []
    results = marked_results(content) if isinstance(content, str) else None
    listed = decoded_or_text(content) if results is None and message["role"] == "tool" else None
    is_only_message = not more_follow and transcript.messages[-1]["role"] != "tool"
    if is_only_message and isinstance(listed, list) and len(listed) == len(calls):
        # For one call, a list may well be the result itself.
        results = listed if len(calls) > 1 or "name" in _result(listed[0], calls) else None
    return [_result(result, calls) for result in results or ()]


def _is_anthropics_result(part: Json) -> bool:
    return isinstance(part, Mapping) and part.get("type") == "tool_result"


def _result(result: Json, calls: list[JsonObject]) -> Message:
    """Hermes wraps it in an object with the tool's name."""
    outer = decoded_or_text(result)
    is_wrapped = isinstance(outer, Mapping) and outer.keys() - {"tool_call_id"} == {"name", "content"}
    if is_wrapped and any(outer.get("name") == call["function"]["name"] for call in calls):
        return _result_message(**outer)
    return _result_message(result)


def _result_message(content: Json, **names: Json) -> Message:
    return {"role": "tool", **names, "content": content}
