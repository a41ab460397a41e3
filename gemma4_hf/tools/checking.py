"""The one check of a call against its tool, and the way from a checked call to the tool's function."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import partial
from itertools import islice
from typing import Any

import regex
from jsonschema import Draft202012Validator, FormatChecker, ValidationError, validators
from referencing import Registry
from referencing.exceptions import Unresolvable

from ..core.types import Json, JsonObject
from .keywords import FORMATS, LIMITS, NEVER_ENFORCED
from .schemas import Branch, Schema, arguments_schema, standard_form
from .shapes import Shape
from .tool import Tool

_LONGEST_QUOTE = 300
_PATTERN_SECONDS = 1
_BEYOND_SHAPE = LIMITS.union(*NEVER_ENFORCED.values()) - {"patternProperties"}


def _pattern(validator: object, pattern: str, value: object, schema: Schema) -> Iterator[ValidationError]:
    """With `re`, the vowel signs of scripts such as Devanagari would not count as `\\w`."""
    try:
        if isinstance(value, str) and not regex.search(pattern, value, timeout=_PATTERN_SECONDS):
            yield ValidationError(f"{value!r} does not match {pattern!r}")
    except TimeoutError:
        yield ValidationError(f"{value!r} takes too long to match against {pattern!r}")


def _lenient(keyword: str) -> Any:
    """A reference that leads nowhere, or a pattern that Python can't read, checks nothing."""
    check = _pattern if keyword == "pattern" else Draft202012Validator.VALIDATORS[keyword]

    def errors(*arguments: Any) -> Iterator[Any]:
        with suppress(Unresolvable, re.error, regex.error, RecursionError):
            yield from check(*arguments)

    return errors


_FALLIBLE = ("$ref", "$dynamicRef", "pattern", "patternProperties", "additionalProperties", "unevaluatedProperties")
_Validator = validators.extend(Draft202012Validator, {keyword: _lenient(keyword) for keyword in _FALLIBLE})  # type: ignore[no-untyped-call]


def misfits(schema: Schema, value: object, name: str, formats: Mapping[str, str] | None = None) -> list[str]:
    """The first few ways in which a value doesn't fit, worded for the model. `formats` are patterns, by name."""
    checker = FormatChecker(())
    for format_name, pattern in (formats or {}).items():
        checker.checks(format_name)(partial(_has_format, pattern))
    # The default registry would fetch URLs.
    validator = _Validator(standard_form(schema), registry=Registry(), format_checker=checker)
    errors = islice(validator.iter_errors(value), 5)
    return [f"{error.json_path.replace('$', name, 1)}: {_shortened(error.message)}" for error in errors]


def _has_format(pattern: str, value: object) -> bool:
    return not isinstance(value, str) or bool(re.fullmatch(pattern, value))


def _shortened(message: str) -> str:
    """It begins with the value, and ends with what is wrong with it."""
    half = _LONGEST_QUOTE // 2
    return message if len(message) <= _LONGEST_QUOTE else f"{message[:half]} … {message[-half:]}"


class CallChecker:
    """Without `limits`, it checks only names, keys, types and enums."""

    def __init__(self, tools: list[Tool], limits: bool) -> None:
        self._tools = {tool.name: tool for tool in tools}
        self._limits = limits

    def find_fault(self, name: str, arguments: JsonObject) -> str | None:
        """Worded for the model."""
        if name not in self._tools:
            return no_such_tool(name, self._tools)
        tool = self._tools[name]
        shape = Shape([arguments_schema(tool.parameters)], tool.parameters)
        problems = [*_invented_keys(arguments, shape, "arguments"), *_wrong_values(tool, arguments, self._limits)]
        return f"its arguments don't fit the schema of {name}: {'; '.join(problems[:5])}" if problems else None


def no_such_tool(name: str, names: Iterable[str]) -> str:
    return f"there is no tool named {name}. The tools are: {', '.join(names) or 'none'}"


def _wrong_values(tool: Tool, arguments: Mapping[str, Json], limits: bool = True) -> list[str]:
    schema = tool.parameters if limits else standard_form(tool.parameters, _shape_alone)
    return misfits(schema, arguments, "arguments", FORMATS)


def _shape_alone(node: Branch) -> Branch:
    node = {keyword: value for keyword, value in node.items() if keyword not in _BEYOND_SHAPE}
    if "oneOf" in node:  # without their limits, its alternatives may overlap
        node["allOf"] = [*node.get("allOf", ()), {"anyOf": node.pop("oneOf")}]
    if "integer" in (types := node.get("type", ())):
        node["type"] = "number" if types == "integer" else [*types, "number"]
    if node.get("items") is False:
        del node["items"]
    return node


def _invented_keys(value: object, shape: Shape, path: str) -> Iterator[str]:
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from _invented_keys(item, shape.item(index), f"{path}[{index}]")
    elif isinstance(value, dict):
        for key, item in value.items():
            if shape.expects(key):
                yield from _invented_keys(item, shape.member(key), f"{path}.{key}")
            else:
                yield f"{path}: there is no key {key!r}, only {', '.join(sorted(shape.keys)) or 'an empty object'}"


class Binder:
    """Turns a tool's JSON arguments into a call of its function, whose signature decides which keys it takes."""

    def __init__(self, tool: Tool) -> None:
        from .functions import Function  # it loads pydantic and griffe

        assert tool.function
        self._tool, self._function = tool, tool.function
        self._typed = None
        with suppress(ValueError):  # some built-in functions have no signature
            self._typed = Function(tool.function, lenient=True)

    def bind(self, arguments: Mapping[str, Json]) -> Callable[[], Any]:
        """The call, ready to make, or a ValueError that names the fields at fault."""
        if problems := _wrong_values(self._tool, arguments):
            raise ValueError("; ".join(problems))
        return self._typed.bind(arguments) if self._typed else partial(self._function, **deepcopy(arguments))
