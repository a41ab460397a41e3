"""Replies and events in the shapes of OpenAI's Chat Completions API, as plain dicts."""

import json
import os
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace

from ..core.types import JsonObject
from ..hooks.place import FIRST_BYTE
from ..parsing.events import (
    ContentDelta,
    Event,
    Finish,
    ReasoningDelta,
    ScoredDelta,
    ToolCallDelta,
    ToolCallEnd,
    ToolCallStart,
)
from ..parsing.reply import Reply, TokenLogprob, ToolCall, Usage

_FINISH_REASONS = {
    "tool_calls": "tool_calls",
    "length": "length",
    "loop": "length",
    "max_steps": "length",
    "paused": "tool_calls",
}
_IMPOSSIBLE = -9999.0  # JSON has no infinity


def to_completion(reply: Reply, *, model: str, reasoning_key: str = "reasoning_content") -> JsonObject:
    """A `chat.completion`. Some clients read the thought from `reasoning_key="reasoning"`."""
    return with_choices([replace(reply, logprobs=None)], model, reasoning_key)


def with_choices(replies: list[Reply], model: str, reasoning_key: str = "reasoning_content") -> JsonObject:
    choices = [
        {"index": index, "message": _message(reply, reasoning_key), **logprobs_of(reply.logprobs), **_ending(reply)}
        for index, reply in enumerate(replies)
    ]
    return {**_header("chat.completion", model), "choices": choices, **_usage(replies)}


def _message(reply: Reply, reasoning_key: str) -> JsonObject:
    message: JsonObject = {"role": "assistant", "content": reply.content or (None if reply.tool_calls else "")}
    if reply.reasoning is not None:
        message[reasoning_key] = reply.reasoning
    if reply.tool_calls:
        message["tool_calls"] = list(map(_whole_call, reply.tool_calls))
    return message


def to_chunks(
    events: Iterable[Event], *, model: str, reasoning_key: str = "reasoning_content", live_arguments: bool = False
) -> Iterator[JsonObject]:
    """`chat.completion.chunk`s, with a choice for each row. The last chunk has the usage.

    A call is sent whole, once it is known to be valid. With `live_arguments` it is sent as it is written, and a client
    that completes partial JSON, as LangChain does, will run one that was cut off.
    """
    header = _header("chat.completion.chunk", model)
    started: Counter[int] = Counter()
    replies: dict[int, Reply] = {}

    def chunk(row: int, delta: JsonObject, **ending: object) -> JsonObject:
        return {**header, "choices": [{"index": row, "delta": delta, "finish_reason": None, **ending}]}

    for event in events:
        row = event.row
        if row not in started:
            started[row] = 0
            yield chunk(row, {"role": "assistant"})
        match event:
            case ReasoningDelta(text):
                yield chunk(row, {reasoning_key: text})
            case ScoredDelta(text, _, tokens):
                yield chunk(row, {"content": text}, **logprobs_of(tokens))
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


def _header(kind: str, model: str) -> JsonObject:
    return {"id": f"chatcmpl-{os.urandom(12).hex()}", "object": kind, "created": int(time.time()), "model": model}


def _call(call_id: str, name: str, arguments: str) -> JsonObject:
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def _whole_call(call: ToolCall) -> JsonObject:
    return _call(call.id, call.name, json.dumps(call.arguments, ensure_ascii=False))


def _ending(reply: Reply) -> JsonObject:
    invalid = {"invalid_calls": [asdict(call) for call in reply.invalid_calls]} if reply.invalid_calls else {}
    return {"finish_reason": _FINISH_REASONS.get(reply.finish_reason or "", "stop"), **invalid}


def logprobs_of(tokens: Sequence[TokenLogprob] | None) -> JsonObject:
    if tokens is None:
        return {}
    content = [{**_token(token), "top_logprobs": list(map(_token, token.top))} for token in tokens]
    return {"logprobs": {"content": content, "refusal": None}}


def _token(token: TokenLogprob) -> JsonObject:
    is_byte = token.id - FIRST_BYTE in range(0x100)
    spelling = [token.id - FIRST_BYTE] if is_byte else list(token.text.encode())
    return {"token": token.text, "logprob": max(_IMPOSSIBLE, token.logprob), "bytes": spelling}


def _usage(replies: list[Reply]) -> JsonObject:
    if any(reply.usage is None and reply.completion_tokens is None for reply in replies):
        return {}
    each = (one.usage or Usage(one.prompt_tokens or 0, 0, one.completion_tokens or 0) for one in replies)
    total = sum(each, Usage())
    usage: JsonObject = {
        "prompt_tokens": total.prompt_tokens,
        "completion_tokens": total.completion_tokens,
        "total_tokens": total.prompt_tokens + total.completion_tokens,
    }
    if all(reply.usage for reply in replies):
        usage["prompt_tokens_details"] = {"cached_tokens": total.cached_tokens}
        usage["completion_tokens_details"] = {"reasoning_tokens": total.reasoning_tokens}
    return {"usage": usage}
