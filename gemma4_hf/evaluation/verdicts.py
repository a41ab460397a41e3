"""The one verdict on a turn, and what counts as equal. docs/training.md says the same in words."""

from collections import Counter
from collections.abc import Hashable

from ..core.types import Json, JsonObject
from ..parsing.reply import Reply
from ..tools.shapes import Shape
from ..tools.tool import Tool

RIGHT = "right"
WRONG_ARGUMENTS = "wrong_arguments"
WRONG_TOOL = "wrong_tool"
MISSING_CALL = "missing_call"
UNWANTED_CALL = "unwanted_call"
INVALID = "invalid"
CUT_OFF = "cut_off"
FAILED = "failed"  # the model never got to write, as when the prompt is too long
VERDICTS = (RIGHT, WRONG_ARGUMENTS, WRONG_TOOL, MISSING_CALL, UNWANTED_CALL, INVALID, CUT_OFF, FAILED)


def judge(expected: list[JsonObject], reply: Reply | str, tools: list[Tool] | None) -> str:
    if isinstance(reply, str):
        return FAILED
    if reply.finish_reason not in ("stop", "tool_calls"):
        return CUT_OFF
    if reply.invalid_calls:
        return INVALID
    if bool(expected) != bool(reply.tool_calls):
        return MISSING_CALL if expected else UNWANTED_CALL
    if Counter(call["name"] for call in expected) != Counter(call.name for call in reply.tool_calls):
        return WRONG_TOOL
    shapes = {tool.name: Shape([tool.parameters], tool.parameters) for tool in tools or ()}
    wanted = Counter((call["name"], _meaning(call["arguments"], shapes.get(call["name"]))) for call in expected)
    written = Counter((call.name, _meaning(call.arguments, shapes.get(call.name))) for call in reply.tool_calls)
    return RIGHT if wanted == written else WRONG_ARGUMENTS


def _meaning(value: Json, shape: Shape | None) -> Hashable:
    """Equal for values that count as equal. An optional member that has its default is as good as left out."""
    if isinstance(value, list):
        return "array", tuple(_meaning(item, shape and shape.item(index)) for index, item in enumerate(value))
    if not isinstance(value, dict):
        return isinstance(value, bool), value  # to Python, True is 1
    members = ((key, item, shape and shape.member(key)) for key, item in value.items())
    return "object", frozenset(
        (key, _meaning(item, inner))
        for key, item, inner in members
        if not (shape and inner and key not in shape.required and _is_default(item, inner))
    )


def _is_default(value: Json, shape: Shape) -> bool:
    if len(shape.defaults) != 1:
        return False
    return _meaning(shape.defaults[0], None) in (_meaning(value, None), _meaning(value, shape))
