"""Values that a dataset keeps as text: JSON, JSON twice over, or Python's `repr`."""

import ast
import json
import warnings
from collections.abc import Iterable
from typing import NoReturn

from ..core.types import Json, JsonObject


class _NotJson(ValueError):
    """Well-formed, but with no one meaning as JSON."""


def decoded(value: Json) -> Json:
    """The value that text spells, through any number of layers. Anything else is given back."""
    while isinstance(value, str):
        value = _decoded_once(value.strip())
    return value


def decoded_list(value: Json) -> list[Json]:
    """A list, or one object in its place. Either it or its items may be text."""
    value = None if isinstance(value, str) and not value.strip() else decoded(value)
    if value is None:
        return []
    return [decoded(item) for item in value] if isinstance(value, list | tuple) else [value]


def _decoded_once(text: str) -> Json:
    try:
        return json.loads(text, strict=False, object_pairs_hook=_object, parse_constant=_refuse)
    except (json.JSONDecodeError, RecursionError) as error:
        reason = getattr(error, "msg", "it is nested too deeply")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # in "C:\data\new", Python would warn of \d and take \n for a newline
            return _literal(ast.parse(text, mode="eval").body)
    except _NotJson:
        raise
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise ValueError(f"it is neither JSON nor a Python literal, and may be cut off: {reason}") from None


def _literal(node: ast.expr | None) -> Json:
    if isinstance(node, ast.Dict):
        return _object(zip(map(_literal, node.keys), map(_literal, node.values), strict=True))
    if isinstance(node, ast.List | ast.Tuple):
        return list(map(_literal, node.elts))
    value = ast.literal_eval(node or "")
    return value if isinstance(value, str | int | float | None) else _refuse(type(value).__name__)


def _object(pairs: Iterable[tuple[Json, Json]]) -> JsonObject:
    found: JsonObject = {}
    for key, value in pairs:
        if not isinstance(key, str):
            _refuse(f"the key {key!r}")
        if key in found and found[key] != value:
            raise _NotJson(f"it has two values for {key!r}")
        found[key] = value
    return found


def _refuse(what: str) -> NoReturn:
    raise _NotJson(f"JSON has no place for {what}")
