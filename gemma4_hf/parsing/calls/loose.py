"""Finding the end of a value that lacks Gemma's delimiters: one in quotes, or a bare one."""

from collections.abc import Callable

from ..markers import CALL, CALL_END, DELIMITER, Marker
from . import faults, literals
from .faults import Malformed, ParseStep, StrayDelimiter

_MOST_PARTS_OF_A_KEY = 64
_MARKER_IN_QUOTES = "a quoted string holds a marker; write it between string delimiters"


class Quoted:
    """Reads up to the closing quote, and hands the text to `then`.

    Text that a delimiter closes goes to `on_delimiter`, and text in triple quotes to `on_triple`.
    """

    def __init__(
        self,
        quote: str,
        repairs: list[str],
        then: Callable[[str], ParseStep],
        on_delimiter: Callable[[str], ParseStep] | None = None,
        on_triple: Callable[[str], ParseStep] | None = None,
    ) -> None:
        self._on_triple = on_triple
        self._repairs = repairs
        self._on_delimiter = on_delimiter
        self._quote = quote
        self._then = then
        self._parts: list[str] = []
        self._after_backslash = False

    def step(self, word: str, mark: str) -> ParseStep:
        has_escapes = self._quote != "`"
        escaped = has_escapes and self._after_backslash and not word
        if mark == self._quote and not escaped:
            self._repairs.append(faults.QUOTES)
            text = "".join(self._parts) + word
            if not text and has_escapes and self._on_triple:
                return self._after_two_quotes
            return self._then(literals.unescape(text, self._quote) if has_escapes else text)
        if mark is DELIMITER and self._on_delimiter and not (has_escapes and "\\" in self._parts):
            return self._on_delimiter("".join(self._parts) + word)
        if mark is DELIMITER or mark is CALL or mark is CALL_END:
            raise Malformed(_MARKER_IN_QUOTES, inside=self._quote)
        self._after_backslash = mark == "\\" and not escaped
        self._parts += word, mark
        return self.step

    def _after_two_quotes(self, word: str, mark: str) -> ParseStep | None:
        return self._in_triple_quotes if mark == self._quote and not word else self._then("")(word, mark)

    def _in_triple_quotes(self, word: str, mark: str) -> ParseStep:
        parts, quote = self._parts, self._quote
        parts += word, mark
        if parts[-5:] != [quote, "", quote, "", quote]:
            return self._in_triple_quotes
        if any(isinstance(part, Marker) for part in parts):
            raise Malformed(_MARKER_IN_QUOTES, inside=quote)
        if "\\" in parts:  # Python would read an escape, but a model that copies a file means none
            raise Malformed(literals.UNCLEAR_BACKSLASH, inside=quote)
        assert self._on_triple
        return self._on_triple("".join(parts[:-5]))


class Bare:
    """Reads up to the container's closer, the next `,key:` (in an array, the next comma) or a closing delimiter."""

    def __init__(
        self,
        closer: str,
        on_value: Callable[[str], ParseStep],
        on_value_and_key: Callable[[str, str, str], ParseStep],
        on_delimiter: Callable[[str], ParseStep],
        as_longer_key: Callable[[str, str], ParseStep | None],
    ) -> None:
        self._as_longer_key = as_longer_key
        self._closer = closer
        self._on_value = on_value
        self._on_value_and_key = on_value_and_key
        self._on_delimiter = on_delimiter
        self._parts: list[str] = []
        self._comma: int | None = None  # where in the parts a key may follow

    def step(self, word: str, mark: str) -> ParseStep | None:
        parts = self._parts
        text = word.strip()
        if self._is_value_after_colon(text, mark) and (step := self._as_longer_key("".join(parts[:-1]), text)):
            return step(word, mark)
        if mark in (":", "=") and self._comma is not None:
            comma, self._comma = self._comma, None
            key = ("".join(parts[comma + 1 :]) + word).strip()
            if key and literals.brackets_balance(key):
                return self._at_key("".join(parts[:comma]).strip(), key, mark)
        ends = mark == self._closer or mark is CALL_END
        if (ends or mark is DELIMITER) and not text and self._comma == len(parts) - 1:
            return self._end("".join(parts[:-1]), ",", mark)
        if ends or (mark == "," and (self._closer == "]" or (not parts and (not text or literals.is_complete(text))))):
            return self._end("".join(parts) + word, mark)
        if isinstance(mark, Marker):
            return self._at_marker("".join(parts) + word, mark)
        parts += word, mark
        if mark == ",":
            self._comma = len(parts) - 1
        return self.step

    def _is_value_after_colon(self, text: str, mark: str) -> bool:
        """As in `og:title:§x§`, where what seemed a bare value was the rest of its key."""
        if self._closer == "]" or self._parts[-1:] != [":"] or len(self._parts) > _MOST_PARTS_OF_A_KEY:
            return False
        if text:
            return bool(literals.is_scalar(text)) and mark in (",", self._closer)
        return mark is DELIMITER or mark in ("{", "[")

    def _end(self, text: str, *marks: str) -> ParseStep | None:
        if text.count('"') % 2 and marks[-1] is CALL_END:
            raise Malformed(_MARKER_IN_QUOTES, inside='"')
        step: ParseStep | None = self._on_value(text.strip())
        for mark in marks:
            step = step and step("", mark)
        return step

    def _at_key(self, text: str, key: str, separator: str) -> ParseStep:
        if len(key) > 1 and key[0] == key[-1] and key[0] in "\"'`":
            key = literals.unescape(key[1:-1])
        elif key.isdigit() or "\n" in key:  # as in `times:10:30,11:45`
            raise Malformed("it is unclear where a value ends; put string delimiters around each string")
        return self._on_value_and_key(text, key, separator)

    def _at_marker(self, text: str, marker: Marker) -> ParseStep:
        if marker is not DELIMITER:
            reason = "the call was cut off by a marker; finish its arguments first"
            raise Malformed(reason, inside='"' if text.count('"') % 2 else None)
        if text.rstrip().endswith((":", "=")):  # `a:1 b:§`: the delimiter opens the next value
            raise StrayDelimiter()
        return self._on_delimiter(text.lstrip())
