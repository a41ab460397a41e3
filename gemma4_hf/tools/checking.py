"""Checking a call's arguments before its tool runs."""

import inspect
from itertools import islice
from typing import Any

from jsonschema import Draft202012Validator

from .schemas import standard_form
from .tool import Tool

_LONGEST_QUOTE = 300


def find_problems(tool: Tool, arguments: dict[str, Any]) -> list[str]:
    """What is wrong with the arguments, worded for the model."""
    errors = islice(Draft202012Validator(standard_form(tool.parameters)).iter_errors(arguments), 5)
    problems = [f"{error.json_path.replace('$', 'arguments', 1)}: {error.message[:_LONGEST_QUOTE]}" for error in errors]
    if tool.function and not problems:
        try:
            inspect.signature(tool.function).bind(**arguments)
        except TypeError as mismatch:
            return [str(mismatch)]
    return problems
