"""Keys that hold punctuation."""

import re
from collections.abc import Callable

from ...tools.shapes import Shape
from . import faults, lookalikes, values
from .faults import Reread, Step

_stray_quote = re.compile(r'(?<=\D)(?:\\?"|`)\Z').search  # after a digit, it may stand for inches


class DeclaredKey:
    """Reads the longest declared key that the text spells, whatever punctuation is in it."""

    def __init__(self, declared: frozenset[str], on_key: Callable[[str], Step], otherwise: Step) -> None:
        self._possible = [f"{key}:" for key in declared]
        self._on_key = on_key
        self._otherwise = otherwise
        self._parts: list[str] = []
        self._longest: tuple[str, int] | None = None  # the key, and the number of parts up to its colon

    def step(self, word: str, mark: str) -> Step:
        self._parts += word, mark
        text = "".join(self._parts).lstrip()
        if text in self._possible:
            self._longest = text[:-1], len(self._parts)
        self._possible = [key for key in self._possible if key.startswith(text) and key != text]
        if self._possible:
            return self.step
        if self._longest is None:
            raise Reread(self._otherwise, self._parts)
        key, length = self._longest
        raise Reread(self._on_key(key), self._parts[length:])


def goes_on(key: str, more: str, scalar: str, shape: Shape | None) -> bool:
    """In `key:more:value`, whether `more` is part of the key. `scalar` is the value, if it has no delimiters."""
    whole = f"{key}:{more}"
    if shape and (whole in shape.keys or key in shape.keys):
        return whole in shape.keys
    if not more or re.search(r"[\s,]", more) or values.runs_on(f"{more}:") or not values.brackets_balance(more):
        return False
    # Without a schema, `image:nginx:1.25` is likelier a bare string.
    return not scalar or more.startswith("//") or bool(shape and values.fits(scalar, shape.member(whole)))


def without_stray_quote(key: str, repairs: list[str]) -> str:
    stray = _stray_quote(key)
    if not (stray and lookalikes.ends_unpartnered(key)):
        return key
    repairs.append(faults.STRAY_QUOTE)
    return key[: stray.start()]
