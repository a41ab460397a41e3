"""Replies and events in the shapes of OpenAI's Chat Completions API, as plain dicts."""

import json
import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

from ..parsing.events import ContentDelta, Event, Finish, ReasoningDelta, ToolCallDelta, ToolCallEnd, ToolCallStart
from ..parsing.reply import Reply, ToolCall

Json = dict[str, Any]
_FINISH_REASONS = {
    "tool_calls": "tool_calls",
    "length": "length",
    "loop": "length",
    "max_steps": "length",
    "paused": "tool_calls",
}


def to_completion(reply: Reply, *, model: str, reasoning_key: str = "reasoning_content") -> Json:
    """A `chat.completion`. Some clients read the thought from `reasoning_key="reasoning"`."""
    return with_choices([reply], model, reasoning_key)


def with_choices(replies: list[Reply], model: str, reasoning_key: str = "reasoning_content") -> Json:
    choices = [
        {"index": index, "message": _message(reply, reasoning_key), **_ending(reply)}
        for index, reply in enumerate(replies)
    ]
    return {**_header("chat.completion", model), "choices": choices, **_usage(replies)}


def _message(reply: Reply, reasoning_key: str) -> Json:
    message: Json = {"role": "assistant", "content": reply.content or (None if reply.tool_calls else "")}
    if reply.reasoning is not None:
        message[reasoning_key] = reply.reasoning
    if reply.tool_calls:
        message["tool_calls"] = list(map(_whole_call, reply.tool_calls))
    return message


def to_chunks(
    events: Iterable[Event], *, model: str, reasoning_key: str = "reasoning_content", live_arguments: bool = False
) -> Iterator[Json]:
    """`chat.completion.chunk`s, with a choice for each row. The last chunk has the usage.

    A call is sent whole, once it is known to be valid. With `live_arguments` it is sent as it is written, and a client
    that completes partial JSON, as LangChain does, will run one that was cut off.
    """
    header = _header("chat.completion.chunk", model)
    started: Counter[int] = Counter()
    replies: dict[int, Reply] = {}

    def chunk(row: int, delta: Json, **ending: Any) -> Json:
        return {**header, "choices": [{"index": row, "delta": delta, "finish_reason": None, **ending}]}

    for event in events:
        row = event.row
        if row not in started:
            started[row] = 0
            yield chunk(row, {"role": "assistant"})
        match event:
            case ReasoningDelta(text):
                yield chunk(row, {reasoning_key: text})
            case ContentDelta(text):
                yield chunk(row, {"content": text})
            case ToolCallEnd(_, call) if not live_arguments:
                started[row] += 1
                yield chunk(row, {"tool_calls": [{"index": started[row] - 1, **_whole_call(call)}]})
            case ToolCallStart(_, call_id, name) if live_arguments:
                started[row] += 1
                yield chunk(row, {"tool_calls": [{"index": started[row] - 1, **_call(call_id, name, "")}]})
            case ToolCallDelta(_, arguments) if live_arguments:
                yield chunk(row, {"tool_calls": [{"index": started[row] - 1, "function": {"arguments": arguments}}]})
            case Finish(reply):
                replies[row] = reply  # a Chat finishes once for each step, and only the last one ends the stream
    for count, (row, reply) in enumerate(replies.items(), 1):
        yield chunk(row, {}, **_ending(reply)) | (_usage(list(replies.values())) if count == len(replies) else {})


def _header(kind: str, model: str) -> Json:
    return {"id": f"chatcmpl-{os.urandom(12).hex()}", "object": kind, "created": int(time.time()), "model": model}


def _call(call_id: str, name: str, arguments: str) -> Json:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def _whole_call(call: ToolCall) -> Json:
    return _call(call.id, call.name, json.dumps(call.arguments, ensure_ascii=False))


def _ending(reply: Reply) -> Json:
    invalid = {"invalid_calls": [asdict(call) for call in reply.invalid_calls]} if reply.invalid_calls else {}
    return {"finish_reason": _FINISH_REASONS.get(reply.finish_reason or "", "stop"), **invalid}


def _usage(replies: list[Reply]) -> Json:
    if any(reply.completion_tokens is None for reply in replies):
        return {}
    prompt = sum(reply.prompt_tokens or 0 for reply in replies)
    completion = sum(reply.completion_tokens or 0 for reply in replies)
    return {"usage": {"prompt_tokens": prompt, "completion_tokens": completion, "total_tokens": prompt + completion}}
