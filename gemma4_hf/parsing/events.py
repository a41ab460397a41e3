"""What happens during a turn. Each event has a `type` string and the batch `row` it belongs to."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from .reply import InvalidCall, Reply, ToolCall


@dataclass(frozen=True, slots=True)
class ReasoningDelta:
    """More of the thought."""

    type: ClassVar[str] = "reasoning_delta"
    text: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ContentDelta:
    """More of the answer."""

    type: ClassVar[str] = "content_delta"
    text: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallStart:
    """A call's arguments have opened. `index` counts the calls started in this turn."""

    type: ClassVar[str] = "tool_call_start"
    index: int
    id: str
    name: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallDelta:
    """More of a call's arguments, as JSON text. The object closes only if the call is valid."""

    type: ClassVar[str] = "tool_call_delta"
    index: int
    arguments: str
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallEnd:
    """A call is complete, and may be run."""

    type: ClassVar[str] = "tool_call_end"
    index: int
    call: ToolCall
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolCallError:
    """A call could not be read. `index` is None if it never started."""

    type: ClassVar[str] = "tool_call_error"
    index: int | None
    call: InvalidCall
    row: int = 0


@dataclass(frozen=True, slots=True)
class ToolResult:
    """What `Chat` sent back to the model for a call: the tool's `result`, or else an `error`."""

    type: ClassVar[str] = "tool_result"
    call: ToolCall | InvalidCall
    result: Any = None
    error: str | None = None
    row: int = 0


@dataclass(frozen=True, slots=True)
class Finish:
    """The turn is over."""

    type: ClassVar[str] = "finish"
    reply: Reply
    row: int = 0


Event = (
    ReasoningDelta | ContentDelta | ToolCallStart | ToolCallDelta | ToolCallEnd | ToolCallError | ToolResult | Finish
)
Emit = Callable[[Event], object]
