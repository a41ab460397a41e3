"""The ordinary reader: a call's arguments in, JSON text out, as they are written.

The text comes cut at punctuation, so `days:2,port:§Oban§}` arrives as ("days", ":"), ("2", ","), ("port", ":") and so
on. Each method that takes such a word and mark is a `ParseStep`, and returns the step for the next pair. The reader
never looks ahead, and ends every string at its delimiter. If that leads nowhere, `recovery` has copies of it try the
other places where a string may have ended.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from json.encoder import encode_basestring as encode_string

from ...tools.shapes import Shape
from ..markers import CALL, CALL_END, DELIMITER
from . import faults, keys, literals, lookalikes
from .faults import Malformed, ParseStep, StrayDelimiter
from .loose import Bare, Quoted
from .strings import StringBuffer

MAX_DEPTH = 128
_QUOTES = ('"', "'", "`")


@dataclass(slots=True)
class Container:
    """An object or array that is being read."""

    closer: str
    shape: Shape | None
    keys: set[str] = field(default_factory=set)
    items: int = 0
    swallowed: frozenset[str] = frozenset()  # keys that its strings hold, which is harmless if they turn up after all
    # The schema wants another kind of value here, which a repair may yet make of it: where its JSON starts, and what
    # is wanted.
    misfit: tuple[int, Shape] | None = None

    def copy(self) -> "Container":
        return replace(self, keys=set(self.keys))


class Arguments:
    """Reads from just inside the opening bracket to the closing one, and then goes on with the step `then`.

    The JSON goes to `out`, all but the last `}`: only the caller can tell that the call is valid.
    """

    def __init__(self, opener: str, shape: Shape | None, out: list[str], repairs: list[str], then: ParseStep) -> None:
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
        self.members = 0  # of all the objects that have closed and have a schema
        self.lacking: list[str] = []  # the required keys that they lack
        self.has_swallowed = False  # one of their strings holds an argument
        self._unchecked: list[tuple[str, bool]] = []  # strings, and whether each is in a list
        self._is_in_doubt = False
        out.append("{")

    def fork(self) -> "Arguments":
        """A reader that goes on from here by itself."""
        twin = copy(self)
        twin.out, twin.repairs, twin.lacking = self.out.copy(), self.repairs.copy(), self.lacking.copy()
        twin.container, twin._outer = self.container.copy(), [outer.copy() for outer in self._outer]
        twin.buffer = StringBuffer()
        return twin

    def is_in_doubt(self) -> bool:
        """Whether a string so far has a possible closer. It is found out on demand, which `parse` seldom makes."""
        if self._unchecked:
            self._is_in_doubt = self._is_in_doubt or any(lookalikes.may_have_slipped(*one) for one in self._unchecked)
            self._unchecked.clear()
        return self._is_in_doubt

    @property
    def may_rewrite(self) -> bool:
        """Whether some of `out` may yet change, so that it can't be sent."""
        return bool(self.container.misfit) or any(container.misfit for container in self._outer)

    # Keys

    def key(self, word: str, mark: str) -> ParseStep | None:
        shape = self.container.shape
        if shape and shape.has_odd_keys:
            return keys.DeclaredKey(shape.keys, self._member, self._plain_key).step(word, mark)
        if mark == ":" and word.isidentifier():  # nearly every key
            return self._member(word)
        return self._plain_key(word, mark)

    def _plain_key(self, word: str, mark: str) -> ParseStep | None:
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

    def _member(self, key: str) -> ParseStep:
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

    def _doubtful_member(self, key: str) -> ParseStep:
        """For text that is a key only if a well-formed value follows."""
        self._member(key)
        return self._well_formed_value

    def _longer_key(self, more: str, scalar: str) -> ParseStep | None:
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

    def awaits_value(self, step: ParseStep) -> bool:
        return step in (self._value, self._item)

    def _item(self, word: str, mark: str) -> ParseStep | None:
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

    def _value(self, word: str, mark: str) -> ParseStep | None:
        text, closer = word.strip(), self.container.closer
        if not text:
            if mark is DELIMITER:
                self.in_string = True
                return self._string
            if mark == "{" or mark == "[":
                return self._open(mark)
            if mark in _QUOTES:
                ends = self._quoted_value, self._string_opened_by_lookalike, self._triple_quoted_value
                return Quoted(mark, self.repairs, *ends).step
        elif (mark == "," or mark == closer) and literals.is_scalar(text):
            self.out.append(self._fitted(literals.scalar(text, self._shape, self.repairs)))
            return self._after_value("", mark)
        bare = Bare(closer, self._bare_value, self._bare_value_and_key, self._unopened_string, self._longer_key)
        return bare.step(word, mark)

    def _well_formed_value(self, word: str, mark: str) -> ParseStep | None:
        if text := word.strip():
            well_formed = bool(literals.is_scalar(text)) and (mark in (",", self.container.closer) or mark is CALL_END)
        else:
            well_formed = mark is DELIMITER or mark in ("{", "[")
        if not well_formed:
            raise StrayDelimiter()
        return self._value(word, mark)

    def _fitted(self, encoded: str) -> str:
        shape = self._shape
        return literals.refit(encoded, shape, self.repairs) if shape and "array" in shape.types else encoded

    def _after_value(self, word: str, mark: str) -> ParseStep | None:
        closer = self.container.closer
        if not word or word.isspace():
            if mark == ",":
                return self._item if closer == "]" else self.key
            if mark == closer or mark is CALL_END:
                return self._close(mark)
        raise Malformed(f"a value is followed by neither a comma nor {closer}; delimit each string")

    def _open(self, opener: str) -> ParseStep:
        self._outer.append(self.container)
        if len(self._outer) >= MAX_DEPTH:
            raise Malformed(f"the arguments nest more than {MAX_DEPTH} deep; flatten them")
        shape = self._shape
        self.container = Container("]" if opener == "[" else "}", shape)
        if shape and literals.may_refit(opener, shape):
            self.container.misfit = len(self.out), shape
            self.container.shape = shape.item(0) if opener == "{" else shape
        self.out.append(opener)
        return self._item if opener == "[" else self.key

    def _close(self, mark: str) -> ParseStep | None:
        closed = self.container
        if closed.swallowed or (closed.shape and mark != "]"):
            self._note_keys(closed)
        if self._outer:
            if mark is CALL_END:
                raise Malformed(f"the call closed before its {closed.closer}; close every bracket")
            self.out.append(mark)
            if closed.misfit:
                start, wanted = closed.misfit
                self.out[start:] = [literals.refit("".join(self.out[start:]), wanted, self.repairs)]
            self.container = self._outer.pop()
            return self._after_value
        return self._close_arguments(mark)

    def _note_keys(self, closed: Container) -> None:
        self.members += len(closed.keys)
        if closed.shape:
            self.lacking += closed.shape.required - closed.keys
        if not closed.swallowed <= closed.keys:
            self.has_swallowed = True

    def _close_arguments(self, mark: str) -> ParseStep | None:
        if mark is CALL_END:
            self.repairs.append(faults.MISSING_BRACE)
            return self.then("", mark)
        return self._close_wrapper if self._wrapper else self.then

    def _close_wrapper(self, word: str, mark: str) -> ParseStep | None:
        if word.strip() or not (mark == self._wrapper or mark is CALL_END):
            raise Malformed(f"the arguments are not followed by {self._wrapper}; write one object of arguments")
        self._wrapper = ""
        return self._close_arguments(mark)

    # Delimited strings

    def stream(self, text: str) -> str:
        """Take text of the open string ahead of the next mark, and give the JSON that is certain."""
        if self._shape is None or ("string" in self._shape.types and not self.may_rewrite):
            return self.buffer.release(text)
        self.buffer.unsent.append(text)
        return ""

    def _string(self, word: str, mark: str) -> ParseStep | None:
        buffer = self.buffer
        if mark is not DELIMITER:
            buffer.unsent += word, mark
            if mark is CALL or mark is CALL_END:
                buffer.has_call_marker = True
            return self._string
        text = buffer.text(word)
        if "," in text and not buffer.has_call_marker:
            self._unchecked.append((text, self.container.closer == "]"))
        return self.close_string(text)

    def close_string(self, text: str) -> ParseStep:
        self.in_string = False
        container = self.container
        if ":" in text and container.closer != "]":
            for key, is_at_end in lookalikes.swallowed_keys(text):
                if container.shape is None or container.shape.expects(key):
                    container.swallowed |= {key}
                    self.has_swallowed |= is_at_end  # a model that notices the slip writes the key again
        self.out.append(self.buffer.finish(self._fitted(literals.string(text, self._shape, self.repairs))))
        return self.after_string

    def after_string(self, word: str, mark: str) -> ParseStep | None:
        if mark == "," and not word:
            return self._item if self.container.closer == "]" else self.key
        if not word.strip() and mark is not DELIMITER and mark not in _QUOTES:
            return self._after_value(word, mark)
        if self.container.closer == "]":
            raise StrayDelimiter()
        self.repairs.append(faults.MISSING_COMMA)
        return keys.Key(self.repairs, self._doubtful_member, is_doubtful=True).step(word, mark)

    # Values that lack a delimiter, or both

    def _string_opened_by_lookalike(self, text: str) -> ParseStep:
        if not text or lookalikes.ends_in_key(text):  # the delimiter may open a string
            raise StrayDelimiter()
        self.repairs.append(faults.LOOKALIKE_DELIMITER)
        self.close_string(text)
        return self._after_spare_delimiter

    def _quoted_value(self, text: str) -> ParseStep:
        self.out.append(self._fitted(literals.string(text, self._shape, self.repairs)))
        return self._after_quoted_value

    def _triple_quoted_value(self, text: str) -> ParseStep:
        self._quoted_value(text)
        return self._after_value  # anything but a comma or a bracket shows that those quotes were the text's own

    def _after_quoted_value(self, word: str, mark: str) -> ParseStep | None:
        return self._after_spare_delimiter if mark is DELIMITER and not word else self.after_string(word, mark)

    def _position(self, ahead: int = 0) -> tuple[int, int]:
        return len(self._outer), self.container.items + len(self.container.keys) + ahead

    def _unopened_string(self, text: str) -> ParseStep:
        # `[Tartu, Estonia§]` may be one string or two.
        if self._position() == self._after_bare_string or self.has_guessed or self.is_in_doubt():
            raise StrayDelimiter()
        if literals.may_be_delimited(text) or not literals.has_one_type(text, self._shape):
            return self._refuse_spare_delimiter
        self.repairs.append(faults.MISSING_OPEN_DELIMITER)
        self.close_string(text)
        return self._after_spare_delimiter

    def _after_spare_delimiter(self, word: str, mark: str) -> ParseStep | None:
        return (
            self._after_value(word, mark) if self._ends_value(word, mark) else self._refuse_spare_delimiter(word, mark)
        )

    def _refuse_spare_delimiter(self, word: str, mark: str) -> ParseStep | None:
        """Unless the value ends here, that delimiter opened a string after all."""
        raise StrayDelimiter(inside=None if self._ends_value(word, mark) else DELIMITER)

    def _ends_value(self, word: str, mark: str) -> bool:
        return not word.strip() and (mark in (",", self.container.closer) or mark is CALL_END)

    def _bare_value(self, text: str) -> ParseStep:
        if not literals.is_complete(text):
            self._after_bare_string = self._position(ahead=1)
        self.out.append(self._fitted(literals.bare(text, self._shape, self.repairs)))
        return self._after_value

    def _bare_value_and_key(self, text: str, key: str, separator: str) -> ParseStep:
        self._bare_value(text)
        # Prose has commas and colons too: `twine, then note: …`, `see, http://…`.
        is_doubtful = " " in key or key in ("http", "https")
        reader = keys.Key(self.repairs, self._doubtful_member if is_doubtful else self._member, is_doubtful)
        return reader.separator(key, "", separator)
