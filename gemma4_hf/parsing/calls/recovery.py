"""What becomes of a call that can't be read as written: one repaired reading, or else a skip to its end.

The commonest real slip is a string that is closed with a look-alike, or not at all:

    ⟦save{body:§x = 1`,path:"a.py"}⟧

Copies of the ordinary reader then read the call again, once for each place where a string may have ended. A string ends
at its delimiter wherever the call can be completed from there, unless an earlier end supplies just the required keys
that it would lack. A repaired reading is accepted only if it is the only complete one. A reading is complete if it
closes the arguments where the call ends, and repeats no key.
"""

import re
from bisect import bisect_left
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

from ...tools.shapes import Shape
from ..markers import CALL, CALL_END, DELIMITER, THOUGHT, Marker
from . import faults, literals, lookalikes
from .arguments import Arguments
from .faults import MARK, Malformed, ParseStep, Reread, StrayDelimiter, split_at_marks
from .lookalikes import Closer

_MOST_READINGS = 64  # of one call, which keeps the time linear
_MOST_PLACES = 16  # the last in a string
_BEFORE_COMMA = re.compile("(?=,)")
_OPENERS = ("`", '"', "'", '\\"', '"""', "”")
_BEFORE_A_VALUE = frozenset("{[(,:=")


class Extent(Enum):
    """How much of a call there is."""

    GROWING = auto()  # more may be written
    CUT_OFF = auto()  # the output is over, with no end marker
    ENDED = auto()  # the output is over, with one
    COMPLETE = auto()  # the call is over, and could be read as written


class Unfinished(Exception):
    """A reading that matters needs text which has not been written."""


class _Ambiguous(Exception):
    """No one reading is certain, or there are too many to try."""


class Reading(NamedTuple):
    reader: Arguments
    end: int  # of the arguments


class _Slip(NamedTuple):
    """Up to `end`, what follows a closer was written as part of the string."""

    closer: str
    end: int
    takes_openers: bool = True


def _closed(word: str, mark: str) -> None:
    """The step at which a copy of the reader has come to the end of the arguments."""


class Doubt:
    """The step that holds a malformed call back until it can be repaired or refused. Its `pieces` go on growing."""

    def __init__(self, pieces: list[str], shape: Shape | None, adopt: Callable[[Arguments], ParseStep]) -> None:
        self._pieces = pieces
        self._shape = shape
        self._adopt = adopt
        self._is_odd = False  # the number of delimiters since the fault
        self._tried: set[bool] = set()

    def step(self, word: str, mark: str) -> ParseStep:
        if mark is DELIMITER:
            self._is_odd = not self._is_odd
        # A reading ends at its first marker outside a string, and it agrees with the text on what is outside or not.
        elif isinstance(mark, Marker) and self._is_odd not in self._tried:
            self._tried.add(self._is_odd)
            search = Search(self._pieces, self._shape, Extent.GROWING)
            try:
                reading = search.run()
            except Unfinished:
                return self.step
            if reading is None:
                raise search.refusal()
            raise Reread(self._adopt(reading.reader), search.parts_from(reading.end)[:-1])
        return self.step


class Search:
    """A call's text, as one string in which the real markers are known by their positions."""

    def __init__(self, pieces: list[str], shape: Shape | None, extent: Extent) -> None:
        self._text = "".join(pieces)
        self._markers: dict[int, Marker] = {}
        position = 0
        for piece in pieces:
            if isinstance(piece, Marker):
                self._markers[position] = piece
            position += len(piece)
        self._positions = [*self._markers, len(self._text)]
        self._shape = shape
        self._extent = extent
        self._readings = 0
        self._first_doubt: tuple[int, int] | None = None  # the start and end of that string

    def run(self) -> Reading | None:
        """The one complete reading, if there is just one. Raises `Unfinished` if it is too early to say."""
        opener = re.search("[{(]", self._text)
        assert opener
        reader = Arguments(opener[0], self._shape, [], [], then=_closed)
        try:
            return self._read_on(reader, reader.key, opener.end(), None)
        except (Malformed, _Ambiguous):
            return None

    def refusal(self) -> Exception:
        """Has the call skipped from the end of its first doubtful string, whose delimiter may really open another."""
        if self._first_doubt is None:
            return StrayDelimiter()
        start, end = self._first_doubt
        text = self._text[start:end].rstrip()
        may_open = text.endswith((":", "=", ",", "["))

        def refuse(word: str, mark: str) -> None:
            raise StrayDelimiter(inside=DELIMITER if may_open else None)

        return Reread(refuse, self.parts_from(end + len(DELIMITER))[:-1])

    def _from_string(self, reader: Arguments, start: int, opener: str) -> Reading | None:
        """The one complete reading from the start of a string, which may have been opened by a look-alike."""
        end = self._delimiter_after(start)
        text, is_last = self._text[start:end], end == len(self._text)
        if not (is_last or self._first_doubt):
            self._first_doubt = start, end
        found: list[Closer] = []
        for closer in lookalikes.closers(text, reader.container.closer == "]", is_last):
            found.append(closer)
            if closer.written == opener:  # a string doesn't run on past the look-alike that it was opened with
                break
        may_run_on = not is_last and not (found and found[-1].written == opener)
        if may_run_on and (as_written := self._after(reader, text, end + len(DELIMITER))):
            found = [closer for closer in found if closer.key in as_written.reader.lacking]
            if not found:
                return as_written
            rivals = self._rivals(reader, start, end, opener, found)
            supplying = {closer: rival for closer, rival in rivals.items() if _supplies_keys(rival, as_written)}
            return as_written if rivals and not supplying else self._the_only_one(reader, start, end, supplying)
        if not found:
            return self._unclosed(reader, start, end)
        rivals = self._rivals(reader, start, end, opener, found)
        return self._the_only_one(reader, start, end, rivals) if rivals else None

    def _rivals(
        self, reader: Arguments, start: int, end: int, opener: str, found: list[Closer]
    ) -> dict[Closer, Reading]:
        """The complete readings in which the string ends at one of these closers."""
        if len(found) > _MOST_READINGS:
            raise _Ambiguous
        rivals = {}
        for closer in found:
            value = self._text[start : start + closer.end - len(closer.written or "")]
            if closer.written == opener and opener in ("'", '"') and "\n" not in value:
                value = literals.unescape(value)
            if reading := self._after(reader, value, start + closer.end, _Slip(closer.written or "", end)):
                rivals[closer] = reading
        return rivals

    def _the_only_one(self, reader: Arguments, start: int, end: int, rivals: dict[Closer, Reading]) -> Reading:
        """Readings that lose an argument, or invent one, give way to those that don't."""
        shape = reader.container.shape
        invented = {closer for closer in rivals if shape and closer.key and not shape.expects(closer.key)}

        def faults_of(closer: Closer) -> tuple[int, bool, bool]:
            # In x`,"key":"y" the last quote pairs with the one that opens the key's value.
            earlier = (other for other in rivals if other.end < closer.end and other not in invented)
            takes_a_value = any(other.opener == self._text[start + closer.end - 1] for other in earlier)
            result = rivals[closer].reader
            return len(result.lacking), result.has_swallowed or takes_a_value, closer in invented

        if not rivals:
            raise _Ambiguous
        best, *others = sorted(rivals, key=faults_of)
        if best.written is None or (others and faults_of(others[0]) == faults_of(best)):
            raise _Ambiguous
        places = lookalikes.MAY_CLOSE.finditer(self._text[start : start + best.end])
        self._check_nothing_swallowed(reader, start, end, places)
        return rivals[best]

    def _unclosed(self, reader: Arguments, start: int, end: int) -> Reading | None:
        """With no closer at all, the string ends before its last `,key:` or before `}⟧`, if it can nowhere else."""
        text = self._text[start:end]
        key = lookalikes.ends_in_key(text) if end < len(self._text) else None
        length = key.start() if key else text.rfind("}" + CALL_END)
        value = text[:length]
        if length < 0 or reader.has_guessed or not _may_lack_closer(value):
            return None
        self._check_nothing_swallowed(reader, start, end, _BEFORE_COMMA.finditer(value))
        return self._after(reader, value, start + length, _Slip("", end))

    def _check_nothing_swallowed(
        self, reader: Arguments, start: int, end: int, places: Iterable[re.Match[str]]
    ) -> None:
        """A string is known to have slipped, so it might have ended even where a look-alike has a partner."""
        text, slip = self._text[start:end], _Slip("", end, takes_openers=False)
        for at in [place.end() for place in places][-_MOST_PLACES:]:
            if lookalikes.is_key_next(text, at) and self._after(reader, "", start + at, slip):
                raise _Ambiguous

    def _after(self, reader: Arguments, value: str, at: int, slip: _Slip | None = None) -> Reading | None:
        """The reading in which the string is this value, and the call goes on from there."""
        self._readings += 1
        if self._readings > 2 * _MOST_READINGS:
            raise _Ambiguous
        reader = reader.fork()
        if slip:
            reader.repairs.append(faults.LOOKALIKE_DELIMITER if slip.closer else faults.MISSING_CLOSE_DELIMITER)
        reader.has_guessed |= not slip or bool(slip.closer)
        try:
            reading = self._read_on(reader, reader.close_string(value), at, slip)
        except Malformed:
            return None
        # A repair that leaves a required key inside the string has found only one of two slips.
        return None if reading and slip and _names_any(value, reading.reader.lacking) else reading

    def _read_on(self, reader: Arguments, step: ParseStep | None, at: int, slip: _Slip | None) -> Reading | None:
        known = len(reader.repairs)
        while step and step is not _closed:
            is_swallowed = slip is not None and at <= slip.end
            may_open = slip and slip.takes_openers and is_swallowed and reader.awaits_value(step)
            if slip and may_open and (opener := self._opener(at, slip)):
                step("", DELIMITER)
                return self._checked_string(reader, self._text.index(opener, at) + len(opener), opener)
            word, mark = self._next(at)
            at += len(word) + len(mark)
            try:
                step = step(word, mark)
            except Reread as again:
                step, at = again.step, at - sum(map(len, again.parts))
            needed, known = reader.repairs[known:], len(reader.repairs)
            if slip and (faults.REPEATED_KEY in needed or (is_swallowed and faults.BARE_STRING in needed)):
                return None
            if reader.in_string:
                end = self._delimiter_after(at)
                text = self._text[at:end]
                if end == len(self._text) or is_swallowed:
                    return self._checked_string(reader, at, "")
                may_branch = self._readings < _MOST_READINGS and not self._call_markers(at, end)
                if may_branch and lookalikes.may_have_slipped(text, reader.container.closer == "]"):
                    return self._from_string(reader, at, "")
                step, at = reader.close_string(text), end + len(DELIMITER)
        return Reading(reader, at) if step and self._ends_call(at, slip) else None

    def _checked_string(self, reader: Arguments, start: int, opener: str) -> Reading | None:
        """A string that needs a repair holds no call marker, or a quoted call might be run."""
        end = self._delimiter_after(start)
        if end == len(self._text) and self._extent is not Extent.ENDED:
            raise self._out_of_text()
        runs_over_the_end = end == len(self._text) and self._text.rstrip().endswith(CALL_END)
        allowed_markers = 1 if runs_over_the_end else 0
        return self._from_string(reader, start, opener) if self._call_markers(start, end) == allowed_markers else None

    def _out_of_text(self) -> Exception:
        return Unfinished() if self._extent in (Extent.GROWING, Extent.CUT_OFF) else StrayDelimiter()

    def _opener(self, at: int, slip: _Slip) -> str:
        """After a slip, a model often opens the next string with a look-alike too, and most often with the same."""
        start = at + len(word := self._text[at : at + lookalikes.WINDOW]) - len(word.lstrip())
        run = None if start in self._markers else lookalikes.run_at(self._text, start)
        if run and slip.closer and run[0].startswith(slip.closer):
            return slip.closer
        if run and run[0] not in (*_OPENERS, '""'):
            raise StrayDelimiter()
        return "" if not run else '"' if run[0] == '""' else run[0]

    def _next(self, at: int) -> tuple[str, str]:
        marker_at = self._positions[bisect_left(self._positions, at)]
        if mark := MARK.search(self._text, at, marker_at):
            return self._text[at : mark.start()], mark[0]
        if marker_at in self._markers:
            return self._text[at:marker_at], self._markers[marker_at]
        raise self._out_of_text()

    def _ends_call(self, at: int, slip: _Slip | None) -> bool:
        if self._extent is Extent.COMPLETE:  # whatever follows has been accepted already
            return self._delimiter_after(at) == len(self._text)
        marker_at = self._positions[bisect_left(self._positions, at)]
        if self._text[at:marker_at].strip():
            return False
        if marker_at in self._markers:
            return self._markers[marker_at] in (CALL_END, CALL, THOUGHT)
        return self._extent is not Extent.GROWING and not (slip and slip.end == len(self._text))

    def _delimiter_after(self, start: int) -> int:
        index = bisect_left(self._positions, start)
        while self._markers.get(self._positions[index], DELIMITER) is not DELIMITER:
            index += 1
        return self._positions[index]

    def _call_markers(self, start: int, end: int) -> int:
        between = self._positions[bisect_left(self._positions, start) : bisect_left(self._positions, end)]
        return sum(self._markers[position] in (CALL, CALL_END) for position in between)

    def parts_from(self, at: int) -> list[str]:
        """The words and marks from there on, with the last word."""
        parts: list[str] = []
        for position in self._positions[bisect_left(self._positions, at) : -1]:
            parts += *split_at_marks(self._text[at:position]), self._markers[position]
            at = position + len(self._markers[position])
        return parts + split_at_marks(self._text[at:])


def _supplies_keys(rival: Reading, as_written: Reading) -> bool:
    """Whether it adds required keys that were lacking, and no others."""
    supplied = len(as_written.reader.lacking) - len(rival.reader.lacking)
    return supplied > 0 and rival.reader.members == as_written.reader.members + supplied


def _names_any(value: str, keys: list[str]) -> bool:
    return any(re.search(rf"""[,"'`]\s{{0,8}}{re.escape(key)}["'`]?\s?[:=]""", value) for key in set(keys))


def _may_lack_closer(value: str) -> bool:
    """Not if it may have swallowed a bracket, or if a closer may be in it after all."""
    if value.endswith(tuple(lookalikes.CHARACTERS)) or lookalikes.ends_unpartnered(value.rstrip()):
        return False
    if lookalikes.has_broken_delimiter(value):
        return False
    return literals.brackets_balance(value) and not lookalikes.has_lone_backtick(value)


class Skipper:
    """Reads on to the next call marker outside a string, so that a call quoted in the arguments never runs."""

    def __init__(self, inside: str | None, has_quoted_a_call: bool) -> None:
        self._has_quoted_a_call = has_quoted_a_call
        self._may_have_closed = False
        self._inside = inside
        self._previous = ""

    def step(self, word: str, mark: str) -> ParseStep | None:
        previous, self._previous = self._previous, mark
        if self._may_have_closed:
            # In `§say §note: hi§}⟧` the odd delimiter ends the last string. It does not open one that begins `}⟧`.
            if mark is CALL_END and not word and previous is not DELIMITER:
                return None
            self._may_have_closed = not word and mark in ("}", "]", ")")
        self._has_quoted_a_call |= mark is CALL or mark is CALL_END
        if self._inside is DELIMITER:
            if mark is DELIMITER:
                self._inside = None
        elif self._inside:
            if previous == "\\" and not word:
                self._previous = ""
            elif mark == self._inside:
                self._inside = None
        elif mark is CALL or mark is CALL_END:
            return None
        elif mark is DELIMITER:
            if word or previous not in ('"', "'", "`"):  # in `'x'§` it is spare
                self._inside = mark
                self._may_have_closed = bool(word.strip()) and not self._has_quoted_a_call
        elif mark == '"' or (mark in "'`" and previous in _BEFORE_A_VALUE and not word.strip()):
            self._inside = mark
        return self.step
