"""Finding the end of a value that lacks Gemma's delimiters: one in quotes, or a bare one."""

from collections.abc import Callable

from ..markers import CALL, CALL_END, DELIMITER, Marker
from . import faults, values
from .faults import Malformed, Step, excerpt
from .strings import STRAY_DELIMITER

_MARKER_IN_QUOTES = "a quoted string holds a marker; write it between string delimiters"


class Quoted:
    """Reads up to the closing quote, and hands the text to `then`."""

    def __init__(self, quote: str, repairs: list[str], then: Callable[[str], Step]) -> None:
        repairs.append(faults.QUOTES)
        self._quote = quote
        self._then = then
        self._parts: list[str] = []
        self._after_backslash = False

    def step(self, word: str, mark: str) -> Step:
        escaped = self._after_backslash and not word
        if mark == self._quote and not escaped:
            return self._then(values.unescape("".join(self._parts) + word))
        if mark is DELIMITER or mark is CALL or mark is CALL_END:
            raise Malformed(_MARKER_IN_QUOTES, inside=self._quote)
        self._after_backslash = mark == "\\" and not escaped
        self._parts += word, mark
        return self.step


class Bare:
    """Reads up to the container's closer, the next `,key:` (in an array, the next comma) or a closing delimiter."""

    def __init__(
        self,
        closer: str,
        on_value: Callable[[str], Step],
        on_value_and_key: Callable[[str, str, str], Step],
        on_delimiter: Callable[[str], Step],
    ) -> None:
        self._closer = closer
        self._on_value = on_value
        self._on_value_and_key = on_value_and_key
        self._on_delimiter = on_delimiter
        self._parts: list[str] = []
        self._comma: int | None = None  # where in the parts a key may follow

    def step(self, word: str, mark: str) -> Step | None:
        parts = self._parts
        text = word.strip()
        if mark in (":", "=") and self._comma is not None:
            comma, self._comma = self._comma, None
            key = ("".join(parts[comma + 1 :]) + word).strip()
            if key and values.brackets_balance(key):
                return self._at_key("".join(parts[:comma]).strip(), key, mark)
        ends = mark == self._closer or mark is CALL_END
        if (ends or mark is DELIMITER) and not text and self._comma == len(parts) - 1:
            return self._end("".join(parts[:-1]), ",", mark)
        if ends or (mark == "," and (self._closer == "]" or (not parts and (not text or values.is_complete(text))))):
            return self._end("".join(parts) + word, mark)
        if isinstance(mark, Marker):
            return self._at_marker("".join(parts) + word, mark)
        parts += word, mark
        if mark == ",":
            self._comma = len(parts) - 1
        return self.step

    def _end(self, text: str, *marks: str) -> Step | None:
        if text.count('"') % 2 and marks[-1] is CALL_END:
            raise Malformed(_MARKER_IN_QUOTES, inside='"')
        step: Step | None = self._on_value(text.strip())
        for mark in marks:
            step = step and step("", mark)
        return step

    def _at_key(self, text: str, key: str, separator: str) -> Step:
        if len(key) > 1 and key[0] == key[-1] and key[0] in "\"'":
            key = values.unescape(key[1:-1])
        elif key.isdigit() or "\n" in key:  # as in `times:10:30,11:45`
            raise Malformed(f"it is unclear whether {excerpt(key)} is a key; put string delimiters around each string")
        return self._on_value_and_key(text, key, separator)

    def _at_marker(self, text: str, marker: Marker) -> Step:
        if marker is not DELIMITER:
            reason = "the call was cut off by a marker; finish its arguments first"
            raise Malformed(reason, inside='"' if text.count('"') % 2 else None)
        if text.rstrip().endswith((":", "=")):  # `a:1 b:§`: the delimiter opens the next value
            raise Malformed(STRAY_DELIMITER)
        return self._on_delimiter(text.lstrip())
