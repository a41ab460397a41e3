"""Keeping a long turn small. An object, or even a pointer, for each token would outweigh the text."""

from collections.abc import Callable
from typing import Generic, TypeVar

_Delta = TypeVar("_Delta")
PACK_EVERY = 1024  # tokens or chunks
SHORT = 64


class DeltaCache(dict[str, _Delta], Generic[_Delta]):
    """One event for each distinct short text. A long queue of new ones would set off full garbage collections."""

    def __init__(self, make: Callable[[str], _Delta]) -> None:
        self._make = make

    def __missing__(self, text: str) -> _Delta:
        event = self._make(text)
        if len(text) < SHORT:
            self[text] = event
        return event


def pack(*texts: list[str]) -> None:
    """Join the short strings at the end of each list, without copying the long ones before them."""
    for parts in texts:
        start = len(parts)
        while start and len(parts[start - 1]) < SHORT:
            start -= 1
        if start < len(parts):
            parts[start:] = ["".join(parts[start:])]
