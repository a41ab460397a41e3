"""Checking a call's arguments before its tool runs."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from functools import partial
from itertools import islice
from typing import Any

import regex
from jsonschema import Draft202012Validator, FormatChecker, ValidationError, validators
from referencing import Registry
from referencing.exceptions import Unresolvable

from .schemas import Schema, standard_form
from .tool import Tool

_LONGEST_QUOTE = 300


def _pattern(validator: Any, pattern: str, value: Any, schema: Schema) -> Iterator[ValidationError]:
    """With `re`, the vowel signs of scripts such as Devanagari would not count as `\\w`."""
    if isinstance(value, str) and not regex.search(pattern, value):
        yield ValidationError(f"{value!r} does not match {pattern!r}")


def _lenient(keyword: str) -> Any:
    """A reference that leads nowhere, or a pattern that Python can't read, checks nothing."""
    check = _pattern if keyword == "pattern" else Draft202012Validator.VALIDATORS[keyword]

    def errors(*arguments: Any) -> Iterator[Any]:
        with suppress(Unresolvable, re.error, regex.error, RecursionError):
            yield from check(*arguments)

    return errors


_FALLIBLE = ("$ref", "$dynamicRef", "pattern", "patternProperties", "additionalProperties", "unevaluatedProperties")
_Validator = validators.extend(Draft202012Validator, {keyword: _lenient(keyword) for keyword in _FALLIBLE})  # type: ignore[no-untyped-call]


def misfits(schema: Schema, value: Any, name: str, formats: Mapping[str, str] | None = None) -> list[str]:
    """The first few ways in which a value doesn't fit, worded for the model. `formats` are patterns, by name."""
    checker = FormatChecker(())
    for format_name, pattern in (formats or {}).items():
        checker.checks(format_name)(partial(_has_format, pattern))
    # The default registry would fetch URLs.
    validator = _Validator(standard_form(schema), registry=Registry(), format_checker=checker)
    errors = islice(validator.iter_errors(value), 5)
    return [f"{error.json_path.replace('$', name, 1)}: {_shortened(error.message)}" for error in errors]


def _has_format(pattern: str, value: Any) -> bool:
    return not isinstance(value, str) or bool(re.fullmatch(pattern, value))


def _shortened(message: str) -> str:
    """It begins with the value, and ends with what is wrong with it."""
    half = _LONGEST_QUOTE // 2
    return message if len(message) <= _LONGEST_QUOTE else f"{message[:half]} … {message[-half:]}"


class Binder:
    """Turns a tool's JSON arguments into a call of its function."""

    def __init__(self, tool: Tool) -> None:
        from .functions import Function  # it loads pydantic and griffe

        assert tool.function
        self._schema, self._function = tool.parameters, tool.function
        self._typed = None
        with suppress(ValueError):  # some built-in functions have no signature
            self._typed = Function(tool.function, lenient=True)

    def bind(self, arguments: Mapping[str, Any]) -> Callable[[], Any]:
        """The call, ready to make, or a ValueError that names the fields at fault."""
        if problems := misfits(self._schema, arguments, "arguments"):
            raise ValueError("; ".join(problems))
        return self._typed.bind(arguments) if self._typed else partial(self._function, **deepcopy(arguments))
