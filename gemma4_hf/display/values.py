"""A call's arguments or a tool's result, laid out for a person to review: by name, and with real line breaks.

    path: a.py
    text:
      │ def f():
      │     return 1

The bar shows where a text begins and ends, so that its lines can't pass for other arguments.
"""

import re
from collections.abc import Iterator
from typing import Any

from ..core.json_values import Excerpt
from .text import to_json, visible

_LONGEST_RESULT = 4000  # characters
_SHORT_LIST = 72
_MOST_PICTURES = 8
_passes_for_no_string = re.compile(r'|\s.*|.*\s|[-\d.e+]+|true|false|null|["\[{].*').fullmatch


def laid_out(value: object) -> str:
    return "\n".join(_lines(value)) if not isinstance(value, str) else visible(value)


def has_line_breaks(value: object) -> bool:
    if isinstance(value, dict | list):
        return any(map(has_line_breaks, value.values() if isinstance(value, dict) else value))
    return isinstance(value, str) and "\n" in value


def _lines(value: Any) -> Iterator[str]:
    if (line := _on_one_line(value)) is not None:
        yield line
    elif isinstance(value, str):
        yield from (f"│ {visible(line)}" for line in value.split("\n"))
    else:
        names = (
            (f"{_on_one_line(key) or to_json(key)}:" for key in value) if isinstance(value, dict) else "-" * len(value)
        )
        for name, item in zip(names, value.values() if isinstance(value, dict) else value, strict=True):
            if (line := _on_one_line(item)) is not None:
                yield f"{name} {line}"
            else:
                yield from (name, *(f"  {line}" for line in _lines(item)))


def _on_one_line(value: object) -> str | None:
    if isinstance(value, str):
        return None if "\n" in value else to_json(value) if _passes_for_no_string(value) else visible(value)
    if isinstance(value, dict) and value:
        return None
    line = to_json(value)
    return None if isinstance(value, list) and (len(line) > _SHORT_LIST or has_line_breaks(value)) else line


class _Shown(Excerpt):
    def __init__(self, result: object) -> None:
        self.pictures: list[Any] = []
        super().__init__(result, _LONGEST_RESULT)

    def _medium(self, kind: str, source: object) -> str:
        if kind == "image" and len(self.pictures) < _MOST_PICTURES:
            self.pictures.append(source)
        return f"({kind})"


def start_of_result(result: object) -> tuple[Any, list[Any]]:
    """As plain JSON, and its pictures. A result may be of any type and size."""
    if hasattr(result, "__next__"):
        return "(a long iterator)", []  # reading it would take its items from the caller
    try:
        shown = _Shown(result)
    except Exception:  # a view must not end the turn
        return f"({type(result).__name__})", []
    return shown.value, shown.pictures
