"""The ordinary reader: a call's arguments in, JSON text out, as they are written.

The text comes cut at punctuation, so `days:2,port:§Oban§}` arrives as ("days", ":"), ("2", ","), ("port", ":") and so
on. Each method that takes such a word and mark is a `faults.Step`, and returns the step for the next pair. The reader
never looks ahead. When a string may have ended before its delimiter, it raises `Doubtful`, and `readings` has copies of
it try each possibility.
"""

from copy import copy
from json.encoder import encode_basestring as encode_string

from ...tools.shapes import Shape
from ..markers import CALL, CALL_END, DELIMITER
from . import closers, faults, keys, lists, strings, values
from .containers import Container
from .faults import Doubtful, Malformed, Step
from .loose import Bare, Quoted
from .strings import STRAY_DELIMITER, StringBuffer

MAX_DEPTH = 128
_QUOTES = ('"', "'", "`")


class Arguments:
    """Reads from just inside the opening bracket to the closing one, and then goes on with the step `then`.

    The JSON goes to `out`, all but the last `}`: only the caller can tell that the call is valid.
    """

    def __init__(self, opener: str, shape: Shape | None, out: list[str], repairs: list[str], then: Step) -> None:
        self.out = out
        self.repairs = repairs
        self.then = then
        self.container = Container("}" if opener == "{" else ")", shape)
        self._outer: list[Container] = []
        self._shape: Shape | None = None  # of the value being read
        self.latest_key = ""  # its JSON, which must wait for the value: the key may yet turn out to be longer
        self._key = "", False  # the same as text, and whether it is a repeat
        self.in_string = False
        self.buffer = StringBuffer()
        self._wrapper = ""  # the closer still owed by `f({…})` or `f{{…}}`
        self.has_guessed = False  # then a missing delimiter shows that the guess was wrong
        self._after_bare_string = (0, 0)  # the position that follows the latest one
        out.append("{")

    def fork(self, then: Step, with_past: bool = True) -> "Arguments":
        """A reader that goes on from here by itself. One without the past is quick to make, but its JSON is no use."""
        twin, copied = copy(self), Container.copy if with_past else Container.emptied
        twin.out, twin.repairs = (self.out.copy(), self.repairs.copy()) if with_past else ([], [])
        twin.container, twin._outer = copied(self.container), list(map(copied, self._outer))
        twin.then, twin.buffer, twin.in_string = then, StringBuffer(), False
        return twin

    @property
    def may_rewrite(self) -> bool:
        """Whether some of `out` may yet change, so that it can't be sent."""
        return bool(self.container.misfit) or any(container.misfit for container in self._outer)

    # Keys

    def key(self, word: str, mark: str) -> Step | None:
        shape = self.container.shape
        if shape and shape.has_odd_keys:
            return keys.DeclaredKey(shape.keys, self._member, self._plain_key).step(word, mark)
        if mark == ":" and word.isidentifier():  # nearly every key
            return self._member(word)
        return self._plain_key(word, mark)

    def _plain_key(self, word: str, mark: str) -> Step | None:
        container = self.container
        if not word.strip():
            if mark == container.closer or mark is CALL_END:
                if container.keys:
                    self.repairs.append(faults.TRAILING_COMMA)
                return self._close(mark)
            if mark == "{" and not (self._outer or container.keys or self._wrapper):
                self.repairs.append(faults.EXTRA_BRACES)
                self._wrapper, container.closer = container.closer, "}"
                return self.key
        return keys.Key(self.repairs, self._member).step(word, mark)

    def _member(self, key: str) -> Step:
        seen = self.container.keys
        self.latest_key = f",{encode_string(key)}:" if seen else f"{encode_string(key)}:"
        self.out.append(self.latest_key)
        self._key = key, key in seen
        if key in seen:
            self.repairs.append(faults.REPEATED_KEY)
        seen.add(key)
        if self.container.shape:
            self._shape = self.container.shape.member(key)
        return self._value

    def _doubtful_member(self, key: str) -> Step:
        """For text that is a key only if a well-formed value follows."""
        self._member(key)
        return self._well_formed_value

    def _longer_key(self, more: str, scalar: str) -> Step | None:
        key, is_repeated = self._key
        if not keys.goes_on(key, more, scalar, self.container.shape):
            return None
        self.out.pop()
        if is_repeated:
            self.repairs.pop()
        else:
            self.container.keys.remove(key)
        self.has_guessed = True
        return self._member(f"{key}:{more}")

    # Values

    def awaits_value(self, step: Step) -> bool:
        return step in (self._value, self._item)

    def _item(self, word: str, mark: str) -> Step | None:
        container = self.container
        if mark == "]" and not word.strip():
            if container.items:
                self.repairs.append(faults.TRAILING_COMMA)
            return self._close(mark)
        if container.items:
            self.out.append(",")
        if container.shape:
            self._shape = container.shape.item(container.items)
        container.items += 1
        return self._value(word, mark)

    def _value(self, word: str, mark: str) -> Step | None:
        text, closer = word.strip(), self.container.closer
        if not text:
            if mark is DELIMITER:
                self.in_string = True
                return self._string
            if mark == "{" or mark == "[":
                return self._open(mark)
            if mark in _QUOTES:
                return Quoted(mark, self.repairs, self._quoted_value, self._string_opened_by_lookalike).step
        elif (mark == "," or mark == closer) and values.is_scalar(text):
            self.out.append(self._fitted(values.scalar(text, self._shape, self.repairs)))
            return self._after_value("", mark)
        bare = Bare(closer, self._bare_value, self._bare_value_and_key, self._unopened_string, self._longer_key)
        return bare.step(word, mark)

    def _well_formed_value(self, word: str, mark: str) -> Step | None:
        if text := word.strip():
            well_formed = bool(values.is_scalar(text)) and (mark in (",", self.container.closer) or mark is CALL_END)
        else:
            well_formed = mark is DELIMITER or mark in ("{", "[")
        if not well_formed:
            raise Malformed(STRAY_DELIMITER)
        return self._value(word, mark)

    def _fitted(self, encoded: str) -> str:
        shape = self._shape
        return lists.refit(encoded, shape, self.repairs) if shape and "array" in shape.types else encoded

    def _after_value(self, word: str, mark: str) -> Step | None:
        closer = self.container.closer
        if not word or word.isspace():
            if mark == ",":
                return self._item if closer == "]" else self.key
            if mark == closer or mark is CALL_END:
                return self._close(mark)
        raise Malformed(f"a value is followed by neither a comma nor {closer}; delimit each string")

    def _open(self, opener: str) -> Step:
        self._outer.append(self.container)
        if len(self._outer) >= MAX_DEPTH:
            raise Malformed(f"the arguments nest more than {MAX_DEPTH} deep; flatten them")
        shape = self._shape
        self.container = Container("]" if opener == "[" else "}", shape)
        if shape and lists.may_refit(opener, shape):
            self.container.misfit = len(self.out), shape
            self.container.shape = shape.item(0) if opener == "{" else shape
        self.out.append(opener)
        return self._item if opener == "[" else self.key

    def _close(self, mark: str) -> Step | None:
        closed = self.container
        if closed.owed and not closed.owed <= closed.keys:
            raise Malformed(STRAY_DELIMITER)
        if self._outer:
            if mark is CALL_END:
                raise Malformed(f"the call closed before its {closed.closer}; close every bracket")
            self.out.append(mark)
            if closed.misfit:
                start, wanted = closed.misfit
                self.out[start:] = [lists.refit("".join(self.out[start:]), wanted, self.repairs)]
            self.container = self._outer.pop()
            return self._after_value
        if mark is CALL_END:
            self.repairs.append(faults.MISSING_BRACE)
            return self.then("", mark)
        return self._close_wrapper if self._wrapper else self.then

    def _close_wrapper(self, word: str, mark: str) -> Step | None:
        if word.strip() or not (mark == self._wrapper or mark is CALL_END):
            raise Malformed(f"the arguments are not followed by {self._wrapper}; write one object of arguments")
        self._wrapper = ""
        return self._close(mark)

    # Delimited strings

    def stream(self, text: str) -> str:
        """Take text of the open string ahead of the next mark, and give the JSON that is certain."""
        if self._shape is None or ("string" in self._shape.types and not self.may_rewrite):
            return self.buffer.release(text, self)
        self.buffer.unsent.append(text)
        return ""

    def _string(self, word: str, mark: str) -> Step | None:
        buffer = self.buffer
        if mark is not DELIMITER:
            buffer.unsent += word, mark
            buffer.call_markers += mark is CALL or mark is CALL_END
            return self._string
        text = buffer.text(word)
        if "," in text and not buffer.call_markers and closers.find(text, self):
            raise Doubtful(text)
        return self.close_string(text)

    def close_string(self, text: str) -> Step:
        self.in_string = False
        if ":" in text or "=" in text:
            self.container.owed |= strings.keys_named_in(text, self.container)
        self.out.append(self.buffer.finish(self._fitted(values.string(text, self._shape, self.repairs))))
        return self.after_string

    def after_string(self, word: str, mark: str) -> Step | None:
        if mark == "," and not word:
            return self._item if self.container.closer == "]" else self.key
        if not word.strip() and mark is not DELIMITER and mark not in _QUOTES:
            return self._after_value(word, mark)
        if self.container.closer == "]":
            raise Malformed(STRAY_DELIMITER)
        self.repairs.append(faults.MISSING_COMMA)
        return keys.Key(self.repairs, self._doubtful_member, is_doubtful=True).step(word, mark)

    # Values that lack a delimiter, or both

    def _string_opened_by_lookalike(self, text: str) -> Step:
        if not text or closers.ends_in_key(text):  # the delimiter may open a string
            raise Malformed(STRAY_DELIMITER)
        self.repairs.append(faults.LOOKALIKE_DELIMITER)
        self.close_string(text)
        return self._after_spare_delimiter

    def _quoted_value(self, text: str) -> Step:
        self.out.append(self._fitted(values.string(text, self._shape, self.repairs)))
        return self._after_quoted_value

    def _after_quoted_value(self, word: str, mark: str) -> Step | None:
        return self._after_spare_delimiter if mark is DELIMITER and not word else self.after_string(word, mark)

    def _position(self, ahead: int = 0) -> tuple[int, int]:
        return len(self._outer), self.container.items + len(self.container.keys) + ahead

    def _unopened_string(self, text: str) -> Step:
        # `[Tartu, Estonia§]` may be one string or two.
        if self._position() == self._after_bare_string or self.has_guessed:
            raise Malformed(STRAY_DELIMITER)
        self.repairs.append(faults.MISSING_OPEN_DELIMITER)
        self.close_string(text)
        return self._after_spare_delimiter

    def _after_spare_delimiter(self, word: str, mark: str) -> Step | None:
        """Unless the value ends here, that delimiter opened a string after all."""
        if word.strip() or not (mark in (",", self.container.closer) or mark is CALL_END):
            raise Malformed(STRAY_DELIMITER, inside=DELIMITER)
        return self._after_value(word, mark)

    def _bare_value(self, text: str) -> Step:
        if not values.is_complete(text):
            self._after_bare_string = self._position(ahead=1)
        self.out.append(self._fitted(values.bare(text, self._shape, self.repairs)))
        return self._after_value

    def _bare_value_and_key(self, text: str, key: str, separator: str) -> Step:
        self._bare_value(text)
        # Prose has commas and colons too: `twine, then note: …`, `see, http://…`.
        is_doubtful = " " in key or key in ("http", "https")
        reader = keys.Key(self.repairs, self._doubtful_member if is_doubtful else self._member, is_doubtful)
        return reader.separator(key, "", separator)
