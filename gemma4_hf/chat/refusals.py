"""How a step's calls are written into a history, with the errors that the model is given for those that failed."""

from dataclasses import replace
from typing import Any

from ..parsing.calls.call import new_call_id
from ..parsing.reply import InvalidCall, Reply, ToolCall
from ..prompts.continuing import UNREADABLE_CALL

Message = dict[str, Any]


def recorded(reply: Reply, result: Any) -> list[Message]:
    """The model's message, and then a `tool` message with that result for each call, the valid ones first.

    An error needs a call to answer, so an invalid one is recorded too. It has no arguments, since models copy slips.
    """
    calls = [*reply.tool_calls, *(ToolCall(new_call_id(), call.name or "unknown", {}) for call in reply.invalid_calls)]
    answers = [{"role": "tool", "tool_call_id": call.id, "name": call.name, "content": dict(result)} for call in calls]
    return [replace(reply, tool_calls=calls).to_message(), *answers]


def refusal_of(call: InvalidCall) -> str:
    return f"{UNREADABLE_CALL} {call.reason}."
