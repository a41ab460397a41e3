"""Taking out the nulls that Arrow puts in. A dataset gives each object the keys of all the others in its column."""

from collections.abc import Mapping
from typing import Any

from ..core.types import Messages
from ..tools.schemas import NAMED_PARTS
from ..tools.shapes import Shape
from ..tools.tool import Tool, ToolSpecs


def unpadded_tools(specs: ToolSpecs | None) -> ToolSpecs | None:
    return [_unpadded_schema(spec) for spec in specs] if isinstance(specs, list | tuple) else specs


def _unpadded_schema(node: Any, holds_names: bool = False) -> Any:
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


def _names_null(schema: Mapping[str, Any]) -> bool:
    options = [*(schema.get("anyOf") or ()), *(schema.get("oneOf") or ())]
    is_named = "null" in (schema.get("type") or ()) or schema.get("nullable") is True
    return is_named or any(isinstance(option, Mapping) and _names_null(option) for option in options)


def unpadded_calls(messages: Messages, tools: list[Tool] | None) -> Messages:
    """A null argument stays only if its tool's schema allows it."""
    if not isinstance(messages, list | tuple):
        return messages
    shapes = {
        tool.name: Shape([{"additionalProperties": False, **tool.parameters}], tool.parameters) for tool in tools or ()
    }

    def unpadded(call: Any) -> Any:
        if not isinstance(call, Mapping):
            return call
        if isinstance(call.get("function"), Mapping):
            return {**call, "function": unpadded(call["function"])}
        named = {key: value for key, value in call.items() if value is not None}
        return {**named, "arguments": _unpadded_value(call.get("arguments"), shapes.get(call.get("name", "")))}

    return [
        {**message, "tool_calls": list(map(unpadded, message["tool_calls"]))}
        if isinstance(message, Mapping) and message.get("tool_calls")
        else message
        for message in messages
    ]


def _unpadded_value(value: Any, shape: Shape | None) -> Any:
    if isinstance(value, list):
        return [_unpadded_value(item, shape and shape.item(index)) for index, item in enumerate(value)]
    if not isinstance(value, Mapping):
        return value
    return {
        key: _unpadded_value(item, shape and shape.member(key))
        for key, item in value.items()
        if item is not None or (shape and shape.expects(key) and "null" in shape.member(key).types)
    }
