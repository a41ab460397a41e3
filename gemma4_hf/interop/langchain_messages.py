"""LangChain's messages to OpenAI's, and our replies and events to LangChain's."""

import json
from collections.abc import Iterator, Sequence

from langchain_core.messages import AIMessage, AIMessageChunk, BaseMessage, ToolMessage, convert_to_openai_messages
from langchain_core.messages.tool import invalid_tool_call, tool_call, tool_call_chunk
from langchain_core.outputs import ChatGeneration, ChatGenerationChunk

from ..core.types import Json, JsonObject
from ..parsing.calls.call import new_call_id
from ..parsing.events import ContentDelta, Event, Finish, ReasoningDelta, ToolCallEnd, ToolCallError
from ..parsing.reply import InvalidCall, Reply, Usage
from ..prompts.parts import is_file, read_file
from ..serving.openai_shapes import logprobs_of

# LangChain merges chunks that share an index, and numbers the text and the thought from 0.
_FIRST_CALL = 1000


def to_openai(messages: Sequence[BaseMessage]) -> list[JsonObject]:
    answered = {message.tool_call_id for message in messages if isinstance(message, ToolMessage)}
    return [
        converted
        for message in messages
        for converted in (
            [_assistant(message, answered)]
            if isinstance(message, AIMessage)
            else convert_to_openai_messages([_with_files_read(message)])
        )
    ]


def _with_files_read(message: BaseMessage) -> BaseMessage:
    """LangChain's converter would refuse some of them."""
    if isinstance(message.content, str):
        return message
    return message.model_copy(update={"content": list(map(_as_openai_part, message.content))})


def _as_openai_part(block: Json) -> Json:
    if not (isinstance(block, dict) and "type" in block and is_file(block)):
        return block
    part = read_file(block)
    if part["type"] == "audio":
        header, _, data = part["audio"].partition(";base64,")
        return {"type": "input_audio", "input_audio": {"data": data, "format": header.rpartition("/")[2]}}
    return {"type": "image_url", "image_url": {"url": part["image"]}} if part["type"] == "image" else part


def _assistant(message: AIMessage, answered: set[str]) -> JsonObject:
    """An invalid call stays only if it was answered, and then without its text, which the model would copy."""
    invalid = [{**call, "args": {}} for call in message.invalid_tool_calls if call["id"] in answered]
    calls: list[Json] = [*message.tool_calls, *invalid]
    thoughts = (block.get("reasoning", "") for block in message.content_blocks if block["type"] == "reasoning")
    return {
        "role": "assistant",
        "content": str(message.text),
        "reasoning_content": "".join(thoughts),
        "tool_calls": [
            {"id": call["id"], "function": {"name": call["name"] or "unknown", "arguments": call["args"]}}
            for call in calls
        ],
    }


def to_generations(model_name: str, events: Iterator[Event]) -> Iterator[ChatGeneration]:
    for reply in (event.reply for event in events if isinstance(event, Finish)):
        message = AIMessage(
            reply.content,
            additional_kwargs={"reasoning_content": reply.reasoning} if reply.reasoning else {},
            tool_calls=[tool_call(name=call.name, args=call.arguments, id=call.id) for call in reply.tool_calls],
            invalid_tool_calls=[
                invalid_tool_call(name=call.name, args=_never_json(call), id=new_call_id(), error=call.reason)
                for call in reply.invalid_calls
            ],
            **_ending(reply, model_name),
        )
        yield ChatGeneration(message=message)


def to_chunks(model_name: str, events: Iterator[Event]) -> Iterator[ChatGenerationChunk]:
    """A call is sent whole, since LangChain would complete and run one that was cut off."""
    index = _FIRST_CALL
    for event in (event for event in events if not event.row):
        fields: JsonObject = {"content": ""}
        match event:
            case ReasoningDelta(text):
                fields["additional_kwargs"] = {"reasoning_content": text}
            case ContentDelta(text):
                fields["content"] = text
            case ToolCallEnd(_, call):
                arguments = json.dumps(call.arguments, ensure_ascii=False)
                fields["tool_call_chunks"] = [tool_call_chunk(name=call.name, args=arguments, id=call.id, index=index)]
            case ToolCallError(_, bad):
                chunk = tool_call_chunk(name=bad.name, args=_never_json(bad), id=new_call_id(), index=index)
                fields["tool_call_chunks"] = [chunk]
            case Finish(reply):
                fields |= {"chunk_position": "last", **_ending(reply, model_name)}
            case _:
                continue
        index += "tool_call_chunks" in fields
        yield ChatGenerationChunk(message=AIMessageChunk(**fields))


def _never_json(call: InvalidCall) -> str:
    return call.raw if call.raw.startswith(("<", "call:")) else f"call:{call.raw}"


def _ending(reply: Reply, model_name: str) -> JsonObject:
    usage = reply.usage or Usage()
    return {
        "usage_metadata": {
            "input_tokens": usage.prompt_tokens,
            "output_tokens": usage.completion_tokens,
            "total_tokens": usage.prompt_tokens + usage.completion_tokens,
            "input_token_details": {"cache_read": usage.cached_tokens},
            "output_token_details": {"reasoning": usage.reasoning_tokens},
        },
        "response_metadata": {
            "model_name": model_name,
            "finish_reason": reply.finish_reason,
            **logprobs_of(reply.logprobs),
        },
    }
