"""Checking a finished call against what its grammar asked, since by default the model may overrule the grammar."""

from collections.abc import Iterator
from typing import Any

from ...tools.checking import misfits
from ...tools.schemas import Branch, standard_form
from ...tools.shapes import Shape
from ...tools.tool import Tool
from .compiler import takes_no_arguments
from .keywords import LIMITS, NEVER_ENFORCED
from .patterns import FORMATS

_BEYOND_SHAPE = LIMITS.union(*NEVER_ENFORCED.values()) - {"patternProperties"}


class CallChecker:
    """Without `limits`, it checks only names, keys, types and enums."""

    def __init__(self, tools: list[Tool], limits: bool) -> None:
        self._tools = {tool.name: tool for tool in tools}
        self._limits = limits

    def find_fault(self, name: str, arguments: dict[str, Any]) -> str | None:
        """Worded for the model."""
        if name not in self._tools:
            return f"there is no tool named {name}. The tools are: {', '.join(self._tools) or 'none'}"
        tool = self._tools[name]
        schema = tool.parameters if self._limits else standard_form(tool.parameters, _shape_alone)
        closed = {"additionalProperties": False} if takes_no_arguments(tool) else {}
        shape = Shape([{**tool.parameters, **closed}], tool.parameters)
        problems = [*_invented_keys(arguments, shape, "arguments"), *misfits(schema, arguments, "arguments", FORMATS)]
        return f"its arguments don't fit the schema of {name}: {'; '.join(problems[:5])}" if problems else None


def _shape_alone(node: Branch) -> Branch:
    node = {keyword: value for keyword, value in node.items() if keyword not in _BEYOND_SHAPE}
    if "oneOf" in node:  # without their limits, its alternatives may overlap
        node["allOf"] = [*node.get("allOf", ()), {"anyOf": node.pop("oneOf")}]
    if "integer" in (types := node.get("type", ())):
        node["type"] = "number" if types == "integer" else [*types, "number"]
    if node.get("items") is False:
        del node["items"]
    return node


def _invented_keys(value: Any, shape: Shape, path: str) -> Iterator[str]:
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from _invented_keys(item, shape.item(index), f"{path}[{index}]")
    elif isinstance(value, dict):
        for key, item in value.items():
            if shape.expects(key):
                yield from _invented_keys(item, shape.member(key), f"{path}.{key}")
            else:
                yield f"{path}: there is no key {key!r}, only {', '.join(sorted(shape.keys)) or 'an empty object'}"
