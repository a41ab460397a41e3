"""Keys that are more than a plain word: delimited, quoted, or with punctuation in them."""

import re
from collections.abc import Callable
from functools import partial

from ...tools.shapes import Shape
from ..markers import DELIMITER
from . import faults, literals, lookalikes
from .faults import Malformed, ParseStep, Reread, StrayDelimiter
from .loose import Quoted

_stray_quote = re.compile(r'(?<=\D)(?:\\?"|`)\Z').search  # after a digit, it may stand for inches
_ALLOWED_IN_KEYS = frozenset("[]()\"'`\\")


class Key:
    """Reads a key and its separator, and hands the key to `then`. One that `is_doubtful` needs a real colon."""

    def __init__(self, repairs: list[str], then: Callable[[str], ParseStep], is_doubtful: bool = False) -> None:
        self._repairs = repairs
        self._then = then
        self._is_doubtful = is_doubtful
        self._parts: list[str] = []

    def step(self, word: str, mark: str) -> ParseStep:
        if mark is DELIMITER and not word.strip():
            return self._delimited
        if mark in ('"', "'", "`") and not word.strip():
            return Quoted(mark, self._repairs, lambda key: partial(self.separator, key)).step
        return self._bare(word, mark)

    def _bare(self, word: str, mark: str) -> ParseStep:
        self._parts.append(word)
        if mark in _ALLOWED_IN_KEYS:
            self._parts.append(mark)
            return self._bare
        key = "".join(self._parts).strip()
        if mark is DELIMITER:
            raise StrayDelimiter()
        if mark not in (":", "=") or not key or "\n" in key or not literals.brackets_balance(key):
            raise Malformed("it has text where we expected key:value; write numbers without commas, and delimit text")
        return self.separator(_without_stray_quote(key, self._repairs), "", mark)

    def _delimited(self, word: str, mark: str) -> ParseStep:
        if mark is DELIMITER:
            return partial(self.separator, "".join(self._parts) + word)
        self._parts += word, mark
        return self._delimited

    def separator(self, key: str, word: str, mark: str) -> ParseStep:
        if word.strip() or not (mark == ":" or (mark == "=" and not self._is_doubtful)):
            raise Malformed("a key has no colon after it; write key:value")
        if mark == "=":
            self._repairs.append(faults.EQUALS_SIGN)
        return self._then(key)


class DeclaredKey:
    """Reads the longest declared key that the text spells, whatever punctuation is in it."""

    def __init__(self, declared: frozenset[str], on_key: Callable[[str], ParseStep], otherwise: ParseStep) -> None:
        self._possible = [f"{key}:" for key in declared]
        self._on_key = on_key
        self._otherwise = otherwise
        self._parts: list[str] = []
        self._longest: tuple[str, int] | None = None  # the key, and the number of parts up to its colon

    def step(self, word: str, mark: str) -> ParseStep:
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
    if not more or re.search(r"[\s,]", more) or literals.runs_on(f"{more}:") or not literals.brackets_balance(more):
        return False
    # Without a schema, `image:nginx:1.25` is likelier a bare string.
    return not scalar or more.startswith("//") or bool(shape and literals.fits(scalar, shape.member(whole)))


def _without_stray_quote(key: str, repairs: list[str]) -> str:
    stray = _stray_quote(key)
    if not (stray and lookalikes.ends_unpartnered(key)):
        return key
    repairs.append(faults.STRAY_QUOTE)
    return key[: stray.start()]
