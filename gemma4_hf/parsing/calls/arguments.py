"""A call's arguments, turned into JSON text as they are written. Each `_step` method is a `faults.Step`."""

from functools import partial
from json.encoder import encode_basestring as encode_string

from ...tools.shapes import Shape
from ..markers import CALL, CALL_END, DELIMITER, Marker
from . import faults, keys, slips, strings, values
from .faults import Malformed, Reread, Step
from .loose import Bare, Quoted
from .strings import STRAY_DELIMITER, StringBuffer

MAX_DEPTH = 128
_MOST_SLIPS = 32  # each one reads the rest of its string again
_QUOTES = ('"', "'", "`")
_ALLOWED_IN_KEYS = frozenset("[]()\"'`\\")


class Arguments:
    """Reads from just inside the opening bracket to the closing one, and then goes on with the step `then`.

    The JSON goes to `out`, all but the last `}`: only the caller can tell that the call is valid.
    """

    def __init__(self, opener: str, shape: Shape | None, out: list[str], repairs: list[str], then: Step) -> None:
        self.in_string = False
        self.latest_key = ""  # its JSON, which must wait for the value: the key may yet turn out to be longer
        self._out = out
        self._repairs = repairs
        self._then = then
        self.buffer = StringBuffer()
        # The innermost open container, and those around it. An array has no keys, and an object no count.
        self._closer = "}" if opener == "{" else ")"
        self._keys: set[str] = set()
        self._count = 0
        self._container_shape = shape
        self._outer: list[tuple[str, set[str], int, Shape | None]] = []
        self._shape: Shape | None = None  # of the value being read
        self._wrapper = ""  # the closer still owed by `f({…})` or `f{{…}}`
        self._key = ""
        self._repeated_key: str | None = None  # the JSON of the latest one
        self._key_parts: list[str] = []
        self._doubtful_key = False  # it is a key only if a well-formed value follows
        self._string_repaired = False
        self._rests_on_a_guess = False  # then a missing delimiter shows that the guess was wrong
        self._slips = 0
        self._lookahead: slips.Lookahead | None = None
        self._lacks_no_delimiter = False  # once known, so that the call is read ahead to its end only once
        self._after_bare_string = (0, 0)  # the position that follows the latest one
        out.append("{")

    # Keys

    def key(self, word: str, mark: str) -> Step | None:
        shape = self._container_shape
        if shape and shape.has_odd_keys:
            return keys.DeclaredKey(shape.keys, self._member, self._plain_key).step(word, mark)
        if mark == ":" and word.isidentifier():  # nearly every key
            return self._member(word)
        return self._plain_key(word, mark)

    def _plain_key(self, word: str, mark: str) -> Step | None:
        key = word.strip()
        if key:
            return self._member(key) if mark == ":" and "\n" not in key else self._odd_key(word, mark)
        if mark == self._closer or mark is CALL_END:
            if self._keys:
                self._repairs.append(faults.TRAILING_COMMA)
            return self._close(mark)
        if mark is DELIMITER:
            return self._delimited_key
        if mark in _QUOTES:
            return Quoted(mark, self._repairs, self._quoted_key).step
        if mark == "{" and not (self._outer or self._keys or self._wrapper):
            self._repairs.append(faults.EXTRA_BRACES)
            self._wrapper, self._closer = self._closer, "}"
            return self.key
        return self._odd_key(word, mark)

    def _odd_key(self, word: str, mark: str) -> Step | None:
        """A bare key that holds punctuation, or ends with `=`."""
        self._key_parts.append(word)
        if mark in _ALLOWED_IN_KEYS:
            self._key_parts.append(mark)
            return self._odd_key
        key = self._take_key().strip()
        if mark is DELIMITER:
            raise Malformed(STRAY_DELIMITER)
        if mark not in (":", "=") or not key or "\n" in key or not values.brackets_balance(key):
            raise Malformed("it has text where we expected key:value; write numbers without commas, and delimit text")
        return self._separator(keys.without_stray_quote(key, self._repairs), "", mark)

    def _delimited_key(self, word: str, mark: str) -> Step | None:
        if mark is DELIMITER:
            return self._quoted_key(self._take_key() + word)
        self._key_parts += word, mark
        return self._delimited_key

    def _take_key(self) -> str:
        key = "".join(self._key_parts)
        self._key_parts.clear()
        return key

    def _quoted_key(self, key: str) -> Step:
        return lambda word, mark: self._separator(key, word, mark)

    def _separator(self, key: str, word: str, mark: str) -> Step:
        if word.strip() or not (mark == ":" or (mark == "=" and not self._doubtful_key)):
            raise Malformed("a key has no colon after it; write key:value")
        if mark == "=":
            self._repairs.append(faults.EQUALS_SIGN)
        return self._member(key)

    def _member(self, key: str) -> Step:
        seen = self._keys
        self._key = key
        self.latest_key = f",{encode_string(key)}:" if seen else f"{encode_string(key)}:"
        self._out.append(self.latest_key)
        if key in seen:
            self._repairs.append(faults.REPEATED_KEY)
            self._repeated_key = self.latest_key
        seen.add(key)
        if self._container_shape:
            self._shape = self._container_shape.member(key)
        return self._value_of_doubtful_key if self._doubtful_key else self._value

    def _longer_key(self, more: str, scalar: str) -> Step | None:
        if not keys.goes_on(self._key, more, scalar, self._container_shape):
            return None
        if self._out.pop() is self._repeated_key:
            self._repairs.pop()
        else:
            self._keys.remove(self._key)
        self._rests_on_a_guess = True
        return self._member(f"{self._key}:{more}")

    # Values

    def _item(self, word: str, mark: str) -> Step | None:
        if mark == "]" and not word.strip():
            if self._count:
                self._repairs.append(faults.TRAILING_COMMA)
            return self._close(mark)
        if self._count:
            self._out.append(",")
        if self._container_shape:
            self._shape = self._container_shape.item(self._count)
        self._count += 1
        return self._value(word, mark)

    def _value(self, word: str, mark: str) -> Step | None:
        text = word.strip()
        if not text:
            if mark is DELIMITER:
                self.in_string = True
                return self._string
            if mark == "{" or mark == "[":
                return self._open(mark)
            if mark in _QUOTES:
                return Quoted(mark, self._repairs, self._quoted_value, self._string_opened_by_lookalike).step
        elif (mark == "," or mark == self._closer) and values.is_scalar(text):
            self._out.append(values.scalar(text, self._shape, self._repairs))
            return self._after_value("", mark)
        bare = Bare(self._closer, self._bare_value, self._bare_value_and_key, self._unopened_string, self._longer_key)
        return bare.step(word, mark)

    def _value_of_doubtful_key(self, word: str, mark: str) -> Step | None:
        self._doubtful_key = False
        text = word.strip()
        if text:
            well_formed = bool(values.is_scalar(text)) and (mark in (",", self._closer) or mark is CALL_END)
        else:
            well_formed = mark is DELIMITER or mark in ("{", "[")
        if not well_formed:
            raise Malformed(STRAY_DELIMITER)
        return self._value(word, mark)

    def _after_value(self, word: str, mark: str) -> Step | None:
        if not word or word.isspace():
            if mark == ",":
                return self._item if self._closer == "]" else self.key
            if mark == self._closer or mark is CALL_END:
                return self._close(mark)
        raise Malformed(f"a value is followed by neither a comma nor {self._closer}; delimit each string")

    def _open(self, opener: str) -> Step:
        self._outer.append((self._closer, self._keys, self._count, self._container_shape))
        if len(self._outer) >= MAX_DEPTH:
            raise Malformed(f"the arguments nest more than {MAX_DEPTH} deep; flatten them")
        self._out.append(opener)
        self._container_shape = self._shape
        if opener == "[":
            self._closer, self._count = "]", 0
            return self._item
        self._closer, self._keys = "}", set()
        return self.key

    def _close(self, mark: str) -> Step | None:
        if self._outer:
            if mark is CALL_END:
                raise Malformed(f"the call closed before its {self._closer}; close every bracket")
            self._out.append(mark)
            self._closer, self._keys, self._count, self._container_shape = self._outer.pop()
            return self._after_value
        if mark is CALL_END:
            self._repairs.append(faults.MISSING_BRACE)
            return self._then("", mark)
        return self._close_wrapper if self._wrapper else self._then

    def _close_wrapper(self, word: str, mark: str) -> Step | None:
        if word.strip() or not (mark == self._wrapper or mark is CALL_END):
            raise Malformed(f"the arguments are not followed by {self._wrapper}; write one object of arguments")
        self._wrapper = ""
        return self._close(mark)

    # Delimited strings

    def stream(self, text: str) -> str:
        """Take text of the open string ahead of the next mark, and give the JSON that is certain."""
        if self._shape is None or "string" in self._shape.types:
            return self.buffer.release(text)
        self.buffer.unsent.append(text)
        return ""

    def _string(self, word: str, mark: str) -> Step | None:
        buffer = self.buffer
        if mark is not DELIMITER:
            buffer.unsent += word, mark
            buffer.call_markers += mark is CALL or mark is CALL_END
            return self._string
        self.in_string = False
        text = buffer.text(word)
        if self._string_repaired:
            self._string_repaired = False
            if buffer.call_markers:
                raise Malformed(STRAY_DELIMITER, inside=DELIMITER)
        if "," in text and slips.is_doubtful(text):
            return partial(self._after_doubtful_string, text)
        self._out.append(buffer.finish(values.string(text, self._shape, self._repairs)))
        return self._after_string

    def _after_string(self, word: str, mark: str) -> Step | None:
        if mark == "," and not word:
            return self._item if self._closer == "]" else self.key
        if not word.strip() and mark is not DELIMITER and mark not in _QUOTES:
            return self._after_value(word, mark)
        if self._closer == "]":
            raise Malformed(STRAY_DELIMITER)
        self._repairs.append(faults.MISSING_COMMA)
        self._doubtful_key = True
        return self.key(word, mark)

    # Repairs of strings

    def _after_doubtful_string(self, text: str, word: str, mark: str) -> Step | None:
        """What follows `a:§x,b:§` tells whether that delimiter closed one string or opened another."""
        looks_closed = not word.strip() and mark in (",", self._closer)
        slip = self._find_slip(text)
        split = None if self._closer == "]" else strings.split_next_key(text)
        if looks_closed and slip and not (self.buffer.call_markers or (slip.is_at_end and self._lacks_no_delimiter)):
            self._lookahead = slips.Lookahead(slip, partial(self._settle_doubt, text, slip))
            return self._lookahead.step(word, mark)
        if looks_closed or not (slip or split):
            self._rests_on_a_guess |= bool(split)
            self._finish_string(text)
            return self._after_string(word, mark)
        if self.buffer.call_markers:
            raise Malformed(STRAY_DELIMITER)
        if isinstance(mark, Marker) and mark is not DELIMITER and not word.strip():
            raise Malformed(STRAY_DELIMITER, inside=DELIMITER)
        if slip:
            raise self._reread_after(slip, DELIMITER, word, mark)
        assert split
        self._close_unclosed(split[0])
        self._member(split[1])
        self.in_string = self._string_repaired = True
        return self._string(word, mark)

    def _settle_doubt(self, text: str, slip: slips.Slip, has_slipped: bool, read: list[str]) -> Step:
        self._lookahead = None
        if has_slipped:
            raise self._reread_after(slip, DELIMITER, *read)
        self._rests_on_a_guess = True
        self._lacks_no_delimiter |= slip.is_at_end
        self._finish_string(text)
        raise Reread(self._after_string, read)

    def close_last_string(self, word: str) -> bool:
        """At an end marker: read `a:§x}⟧` as a finished call, if that is what the open string shows."""
        if self._lookahead:
            self._lookahead.end(word)
        if not self.in_string:
            return False
        buffer = self.buffer
        text = strings.strip_end_of_call(buffer.text(word))
        if text is None or buffer.call_markers != 1 or CALL_END in text or CALL in text:
            return False
        if slip := self._find_slip(text + "}"):
            raise self._reread_after(slip, CALL_END)
        if self._outer or self._wrapper or self._closer != "}":
            return False
        self._close_unclosed(text)
        return True

    def _find_slip(self, text: str) -> slips.Slip | None:
        return slips.find_slip(text, self._closer, self._container_shape, self._keys)

    def _reread_after(self, slip: slips.Slip, *following: str) -> Reread:
        self._slips += 1
        if slip.value is None or self._slips > _MOST_SLIPS:
            raise Malformed(STRAY_DELIMITER)
        self._repairs.append(faults.LOOKALIKE_DELIMITER)
        self._finish_string(slip.value)
        self.in_string = False
        self._string_repaired = self._rests_on_a_guess = True
        return Reread(self._after_string, [*slip.rest, *following])

    def _close_unclosed(self, text: str) -> None:
        if self._rests_on_a_guess:
            raise Malformed(STRAY_DELIMITER)
        strings.check_unclosed(text)
        self._repairs.append(faults.MISSING_CLOSE_DELIMITER)
        self._finish_string(text)

    def _finish_string(self, text: str) -> None:
        self._out.append(self.buffer.finish(values.string(text, self._shape, self._repairs)))

    def _string_opened_by_lookalike(self, text: str) -> Step:
        if not text or strings.split_next_key(text):  # the delimiter may open a string
            raise Malformed(STRAY_DELIMITER)
        self._repairs.append(faults.LOOKALIKE_DELIMITER)
        self._finish_string(text)
        return self._after_spare_delimiter

    def _quoted_value(self, text: str) -> Step:
        self._out.append(values.string(text, self._shape, self._repairs))
        return self._after_quoted_value

    def _after_quoted_value(self, word: str, mark: str) -> Step | None:
        return self._after_spare_delimiter if mark is DELIMITER and not word else self._after_string(word, mark)

    def _position(self, ahead: int = 0) -> tuple[int, int]:
        return len(self._outer), self._count + len(self._keys) + ahead

    def _unopened_string(self, text: str) -> Step:
        # `[Tartu, Estonia§]` may be one string or two.
        if self._position() == self._after_bare_string or self._rests_on_a_guess:
            raise Malformed(STRAY_DELIMITER)
        self._repairs.append(faults.MISSING_OPEN_DELIMITER)
        self._out.append(values.string(text, self._shape, self._repairs))
        return self._after_spare_delimiter

    def _after_spare_delimiter(self, word: str, mark: str) -> Step | None:
        """Unless the value ends here, that delimiter opened a string after all."""
        if word.strip() or not (mark in (",", self._closer) or mark is CALL_END):
            raise Malformed(STRAY_DELIMITER, inside=DELIMITER)
        return self._after_value(word, mark)

    def _bare_value(self, text: str) -> Step:
        if not values.is_complete(text):
            self._after_bare_string = self._position(ahead=1)
        self._out.append(values.bare(text, self._shape, self._repairs))
        return self._after_value

    def _bare_value_and_key(self, text: str, key: str, separator: str) -> Step:
        self._bare_value(text)
        # Prose has commas and colons too: `twine, then note: …`, `see, http://…`.
        self._doubtful_key = " " in key or key in ("http", "https")
        return self._separator(key, "", separator)
