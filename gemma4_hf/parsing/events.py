"""What happens during a turn. Each event has a `type` string and the batch `row` it belongs to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from ..core.json_values import plain
from ..core.types import JsonObject
from .reply import InvalidCall, Reply, TokenLogprob, ToolCall


class _Event:
    __slots__ = ()
    type: ClassVar[str]

    def to_dict(self) -> JsonObject:
        """The event as plain JSON, with its `type`. A value that has no JSON form, such as a date, becomes text."""
        return {"type": self.type, **plain(self)}


@dataclass(frozen=True, slots=True)
class ReasoningDelta(_Event):
    """More `text` of the model's reasoning, which this manual also calls its thought."""

    type: ClassVar[str] = "reasoning_delta"
    text: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ContentDelta(_Event):
    """More `text` of the answer, which is what the user is meant to read."""

    type: ClassVar[str] = "content_delta"
    text: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ScoredDelta(ContentDelta):
    """Text with the tokens that it came from. Only the service for chat completions sees these."""

    logprobs: tuple[TokenLogprob, ...] = ()


@dataclass(frozen=True, slots=True)
class ToolCallStart(_Event):
    """A call's arguments have opened. `index` counts the calls started in this turn."""

    type: ClassVar[str] = "tool_call_start"
    index: int
    id: str
    name: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallDelta(_Event):
    """More of a call's arguments, as JSON text. The object closes only if the call is valid."""

    type: ClassVar[str] = "tool_call_delta"
    index: int
    arguments: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallEnd(_Event):
    """A call is complete, and may be run."""

    type: ClassVar[str] = "tool_call_end"
    index: int
    call: ToolCall
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallError(_Event):
    """A call could not be read, or doesn't fit its schema, and must not be run. `index` is None if it never started."""

    type: ClassVar[str] = "tool_call_error"
    index: int | None
    call: InvalidCall
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolResult(_Event):
    """The outcome of a call in a `Chat`: the `result` just as the tool returned it, or else an `error`.

    The model is shown a JSON form of the result, which may be cut short. That is in `chat.messages`.
    """

    type: ClassVar[str] = "tool_result"
    call: ToolCall | InvalidCall
    result: Any = None
    error: str | None = None
    row: int = 0


@dataclass(frozen=True, slots=True)
class Finish(_Event):
    """The turn is over, and `reply` holds all of it. A `Chat` gives one for each step."""

    type: ClassVar[str] = "finish"
    reply: Reply
    row: int = 0


Event = (
    ReasoningDelta | ContentDelta | ToolCallStart | ToolCallDelta | ToolCallEnd | ToolCallError | ToolResult | Finish
)
Emit = Callable[[Event], object]
