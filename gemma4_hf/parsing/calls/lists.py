"""Two drifts that have one reading: a lone value where only a list fits, and a list of one where only its item fits."""

import json

from ...tools.shapes import Shape
from . import faults, values

_TYPES = {'"': "string", "[": "array", "{": "object"}


def may_refit(opener: str, shape: Shape) -> bool:
    """Whether an array or object that opens so is of the wrong kind, in a way that `refit` might mend."""
    return _TYPES[opener] not in shape.types and (opener == "[" or "array" in shape.types)


def refit(encoded: str, shape: Shape, repairs: list[str]) -> str:
    """A whole value's JSON, put into a list or taken out of one if that makes it fit."""
    if encoded == "null" or _fits(encoded, shape):
        return encoded
    if encoded[0] == "[":
        items = json.loads(encoded)
        item = _as(encoded[1:-1], shape, repairs) if len(items) == 1 and items[0] is not None else None
        repairs += [faults.SCHEMA_ITEM] if item else []
        return item or encoded
    item = None if _may_be_several(encoded) else _as(encoded, shape.item(0), repairs)
    repairs += [faults.SCHEMA_LIST] if item else []
    return f"[{item}]" if item else encoded


def _may_be_several(encoded: str) -> bool:
    """A string such as "[a, b]", "a, b" or "" may stand for a list with another number of items."""
    text = json.loads(encoded).strip() if encoded[0] == '"' else "-"
    return not text or text[0] in "[(" or "," in text


def _as(encoded: str, shape: Shape, repairs: list[str]) -> str | None:
    """The value, if it fits there as it is or with a scalar's repair."""
    needed: list[str] = []
    if encoded[0] == '"':
        encoded = values.string(json.loads(encoded), shape, needed)
    elif encoded[0] not in _TYPES:
        encoded = values.scalar(encoded, shape, needed)
    if not _fits(encoded, shape):
        return None
    repairs += needed
    return encoded


def _fits(encoded: str, shape: Shape) -> bool:
    return _TYPES[encoded[0]] in shape.types if encoded[0] in _TYPES else values.fits(encoded, shape)
