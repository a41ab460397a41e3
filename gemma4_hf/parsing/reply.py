"""What a finished turn amounts to."""

from copy import deepcopy
from dataclasses import dataclass, field, fields
from itertools import zip_longest
from typing import Any, Literal

from ..core.json_values import plain
from ..core.types import JsonObject

FinishReason = Literal["stop", "tool_calls", "length", "loop", "cancelled", "max_steps", "paused"]


@dataclass(frozen=True, slots=True)
class ToolCall:
    """A tool call that may be run. `arguments` is a dict of JSON values.

    `repairs` names each mistake of syntax that was corrected to read it, such as "missing_comma". Usually it is empty.
    """

    id: str
    name: str
    arguments: JsonObject
    repairs: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class InvalidCall:
    """A call that must not be run: it was cut off, has more than one reading, or doesn't fit its tool's schema.

    `raw` is the text that the model wrote, and `reason` is worded to be sent back to it.
    """

    raw: str
    reason: str
    name: str | None = None


@dataclass(frozen=True, slots=True)
class Usage:
    """What was spent, in tokens and in the model's time. Two can be added, and the times don't count in `==`.

    `cached_tokens` are those of the `prompt_tokens` that came from the prompt cache. `reasoning_tokens` are those of
    the `completion_tokens` that went on thoughts, with their markers.
    """

    prompt_tokens: int = 0
    cached_tokens: int = 0
    completion_tokens: int = 0
    reasoning_tokens: int = 0
    first_token_seconds: float = field(default=0.0, compare=False)
    seconds: float = field(default=0.0, compare=False)

    def __add__(self, later: "Usage") -> "Usage":
        return Usage(
            self.prompt_tokens + later.prompt_tokens,
            self.cached_tokens + later.cached_tokens,
            self.completion_tokens + later.completion_tokens,
            self.reasoning_tokens + later.reasoning_tokens,
            self.first_token_seconds or later.first_token_seconds,
            self.seconds + later.seconds,
        )


@dataclass(frozen=True, slots=True)
class TokenLogprob:
    """A token with its log-probability under the model. `top` has the likeliest tokens at its place, best first."""

    id: int
    text: str
    logprob: float
    top: tuple["TokenLogprob", ...] = ()


@dataclass(frozen=True, slots=True)
class Reply:
    """One turn of the model. `finish_reason` is None until it is over; token counts are None without ids.

    With a `response_schema`, `parsed` is the answer's value. If it has none, `parse_error` says why.
    `usage` has `prompt_tokens`, `cached_tokens`, `completion_tokens`, `reasoning_tokens`, `first_token_seconds` and
    `seconds`. With `logprobs=`, `logprobs` has the `id`, `text`, `logprob` and `top` of each token written.
    """

    reasoning: str | None = None
    content: str = ""
    tool_calls: list[ToolCall] = field(default_factory=list)
    invalid_calls: list[InvalidCall] = field(default_factory=list)
    finish_reason: FinishReason | None = None
    raw: str = ""
    prompt_tokens: int | None = field(default=None, compare=False, kw_only=True)
    completion_tokens: int | None = field(default=None, compare=False, kw_only=True)
    parsed: Any = field(default=None, compare=False, kw_only=True)
    parse_error: str | None = field(default=None, compare=False, kw_only=True)
    usage: Usage | None = field(default=None, compare=False, kw_only=True)
    logprobs: list[TokenLogprob] | None = field(default=None, compare=False, kw_only=True, repr=False)

    def to_dict(self) -> JsonObject:
        """All of its fields as plain JSON."""
        return dict(plain(self))

    def to_message(self) -> JsonObject:
        """The turn as a transformers chat message, in plain JSON. Invalid calls have no place in one."""
        message: JsonObject = {"role": "assistant", "content": self.content}
        if self.reasoning is not None:
            message["reasoning_content"] = self.reasoning
        if self.tool_calls:
            message["tool_calls"] = [
                {
                    "id": call.id,
                    "type": "function",
                    "function": {"name": call.name, "arguments": deepcopy(call.arguments)},
                }
                for call in self.tool_calls
            ]
        return message


def _unpickle(reply: Reply, values: list[Any]) -> None:
    """An older pickle lacks the last fields."""
    for one, value in zip_longest(fields(reply), values):
        object.__setattr__(reply, one.name, value)


Reply.__setstate__ = _unpickle  # type: ignore[attr-defined]  # some Pythons replace one in the class's body
