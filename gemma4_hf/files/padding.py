"""Taking out the nulls that Arrow puts in. A dataset gives each object the keys of all the others in its column."""

from collections.abc import Mapping

from ..core.types import Json
from ..tools.schemas import NAMED_PARTS
from ..tools.shapes import Shape
from ..tools.tool import Tool, ToolSpecs

_NUMBERS = {"integer", "number"}


def unpadded_tools(specs: ToolSpecs | None) -> ToolSpecs | None:
    return [_unpadded_schema(spec) for spec in specs] if isinstance(specs, list | tuple) else specs


def _unpadded_schema(node: Json, holds_names: bool = False) -> Json:
    if isinstance(node, list):
        return [_unpadded_schema(item) for item in node]
    if not isinstance(node, Mapping):
        return node
    kept = {
        key: _unpadded_schema(value, key in NAMED_PARTS and not holds_names)
        for key, value in node.items()
        if value is not None
    }
    if not holds_names and node.get("default", ...) is None and _names_null(kept):
        kept["default"] = None
    return kept


def _names_null(schema: Mapping[str, Json]) -> bool:
    options = [*(schema.get("anyOf") or ()), *(schema.get("oneOf") or ())]
    is_named = "null" in (schema.get("type") or ()) or schema.get("nullable") is True
    return is_named or any(isinstance(option, Mapping) and _names_null(option) for option in options)


def unpadded_messages(messages: Json, tools: list[Tool] | None) -> Json:
    """For messages that are known to come from Arrow."""

    def unpadded_call(call: Json) -> Json:
        if not isinstance(call, Mapping):
            return call
        if isinstance(call.get("function"), Mapping):
            return {**unpadded(call), "function": unpadded_call(call["function"])}
        return {**unpadded(call), "arguments": unpadded_arguments(call.get("name"), call.get("arguments"), tools)}

    def unpadded_message(message: Json) -> Json:
        if not (isinstance(message, Mapping) and isinstance(message.get("tool_calls"), list)):
            return unpadded(message)
        return {**unpadded(message), "tool_calls": list(map(unpadded_call, message["tool_calls"]))}

    return list(map(unpadded_message, messages)) if isinstance(messages, list) else messages


def unpadded_arguments(name: str | None, arguments: Json, tools: list[Tool] | None) -> Json:
    """A null stays only if its tool's schema allows it."""
    for tool in tools or ():
        if tool.name == name:
            return unpadded(arguments, Shape([{"additionalProperties": False, **tool.parameters}], tool.parameters))
    return unpadded(arguments)


def unpadded(value: Json, shape: Shape | None = None) -> Json:
    if shape and isinstance(value, float) and value.is_integer() and shape.types & _NUMBERS == {"integer"}:
        return int(value)  # Arrow makes floats of all the numbers under a key, if one of them is
    if isinstance(value, list):
        return [unpadded(item, shape and shape.item(index)) for index, item in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    return {
        key: unpadded(item, shape and shape.member(key))
        for key, item in value.items()
        if item is not None or (shape and shape.expects(key) and "null" in shape.member(key).types)
    }
