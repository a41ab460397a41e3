"""Choosing among the readings of a call in which a string may have ended before its delimiter.

The commonest real slip is a string that is closed with a look-alike, or not at all:

    ⟦save{body:§x = 1`,path:"a.py"}⟧

From the first such doubt on, the call is held back. A copy of the ordinary reader then reads the rest once for each
place where the string may end. The reading as written goes first, and stands if it is complete. Otherwise a repaired
reading is accepted only if it is the only complete one. A reading is complete if it closes the arguments where the call
ends, repeats no key, and leaves no key swallowed by a string.
"""

import re
from bisect import bisect_left
from collections.abc import Iterable
from typing import NamedTuple

from ..markers import CALL, CALL_END, DELIMITER, THOUGHT, Marker
from . import closers, faults, lookalikes, values
from .arguments import Arguments
from .closers import Closer, closed
from .faults import MARK, Malformed, Reread, Step, split_at_marks
from .strings import STRAY_DELIMITER

_MOST_READINGS = 64  # of one call, which keeps the time linear
_MOST_PLACES = 16  # the last in a string
_BEFORE_COMMA = re.compile("(?=,)")
_BROKEN_DELIMITERS = ('"|>', '<|"|')
_OPENERS = ("`", '"', "'", '\\"', '"""', "”")


class _Unfinished(Exception):
    """A reading that matters needs text which has not been written."""


class _Ambiguous(Exception):
    """Two readings are complete, or there are too many to try."""


class _Reading(NamedTuple):
    reader: Arguments
    end: int  # of the arguments


class _Slip(NamedTuple):
    """Up to `end`, what follows a closer was written as part of the string."""

    closer: str
    end: int
    takes_openers: bool = True


class Doubt:
    """The step that holds a call back, from the start of a doubtful string until one reading stands."""

    def __init__(self, reader: Arguments, *parts: str) -> None:
        self._reader = reader
        self._parts = list(parts)
        self._in_string = False  # as written
        self._tried: set[bool] = set()

    @classmethod
    def at_end(cls, reader: Arguments, text: str) -> "Doubt | None":
        """For a string that is still open when the output ends. It can be repaired if it ran over the call's end."""
        before, marker, after = text.partition(CALL_END)
        is_repairable = reader.buffer.call_markers == 1 and marker and not after.strip() and CALL not in before
        return cls(reader, before, CALL_END) if is_repairable else None

    def step(self, word: str, mark: str) -> Step:
        self._parts += word, mark
        if mark is DELIMITER:
            self._in_string = not self._in_string
        # A reading ends at its first marker outside a string, and it agrees with the text on what is outside or not.
        elif isinstance(mark, Marker) and self._in_string not in self._tried:
            self._tried.add(self._in_string)
            self._decide(_Search(self._parts, "", is_over=False, by_marker=False))
        return self.step

    def end(self, word: str, by_marker: bool) -> None:
        """Returns only if the call was cut off."""
        self._decide(_Search(self._parts, word, is_over=True, by_marker=by_marker))

    def _decide(self, search: "_Search") -> None:
        reader = self._reader
        try:
            reading = search.from_string(reader.fork(closed), 0, "")
        except _Unfinished:
            return
        except _Ambiguous:
            reading = None
        if reading is None:
            raise self._refusal()
        reader.out[:] = [reader.buffer.finish("".join(reading.reader.out))]
        reader.repairs[:] = reading.reader.repairs
        raise Reread(reader.then, search.parts_from(reading.end))

    def _refusal(self) -> Exception:
        text, mark, *rest = self._parts
        if mark is not DELIMITER or not rest:
            return Malformed(STRAY_DELIMITER)
        may_open = any(closer.sequel.awaits_value for closer in closers.find(text, self._reader))

        def refuse(word: str, mark: str) -> None:
            raise Malformed(STRAY_DELIMITER, inside=DELIMITER if may_open else None)

        return Reread(refuse, rest)


class _Search:
    """The text that was held back, as one string in which the real markers are known by their positions."""

    def __init__(self, parts: list[str], last_word: str, is_over: bool, by_marker: bool) -> None:
        self._text = "".join(parts) + last_word
        self._markers: dict[int, Marker] = {}
        self._last_mark = 0
        for part in parts:
            if isinstance(part, Marker):
                self._markers[self._last_mark] = part
            self._last_mark += len(part)
        self._positions = [*self._markers, len(self._text)]
        self._is_over, self._by_marker = is_over, by_marker
        self._readings = 0

    def from_string(self, reader: Arguments, start: int, opener: str) -> _Reading | None:
        """The one complete reading from the start of a string, which may have been opened by a look-alike."""
        end = self._delimiter_after(start)
        text, is_last = self._text[start:end], end == len(self._text)
        if is_last and not self._by_marker:
            raise _Unfinished
        found = closers.find(text, reader, opener, is_last)
        if not is_last and (as_written := self._after(reader, found, text, end + len(DELIMITER))):
            return as_written
        rivals = {}
        for closer in filter(lambda closer: closer.written != "", found):
            value = text[: closer.end - len(closer.written or "")]
            if closer.written == opener and opener in ("'", '"') and "\n" not in value:
                value = values.unescape(value)
            slip = _Slip(closer.written or "", end)
            if reading := self._after(reader, found[: found.index(closer)], value, start + closer.end, slip):
                self._check_nothing_swallowed(reader, start, end, closers.MAY_CLOSE.finditer(text, 0, closer.end))
                rivals[closer] = reading
        if rivals or any(closer.written != "" for closer in found):
            return _the_only_one(rivals, reader)
        return self._unclosed(reader, start, end)

    def _unclosed(self, reader: Arguments, start: int, end: int) -> _Reading | None:
        """With no closer at all, the string ends before its last `,key:` or before `}⟧`, if it can nowhere else."""
        text = self._text[start:end]
        key = closers.ends_in_key(text) if end < len(self._text) else None
        length = key.start() if key else text.rfind("}" + CALL_END)
        value = text[:length]
        if length < 0 or reader.has_guessed or not _may_lack_closer(value):
            return None
        self._check_nothing_swallowed(reader, start, end, _BEFORE_COMMA.finditer(value))
        return self._after(reader, [], value, start + length, _Slip("", end))

    def _check_nothing_swallowed(
        self, reader: Arguments, start: int, end: int, places: Iterable[re.Match[str]]
    ) -> None:
        """A string is known to have slipped, so it might have ended even where a look-alike has a partner."""
        text, slip = self._text[start:end], _Slip("", end, takes_openers=False)
        for at in [place.end() for place in places][-_MOST_PLACES:]:
            is_key_next = closers.read_after(text, at, reader).has_key
            if is_key_next and self._after(reader, [], "", start + at, slip):
                raise _Ambiguous

    def _after(
        self, reader: Arguments, passed: list[Closer], value: str, at: int, slip: _Slip | None = None
    ) -> _Reading | None:
        """The reading in which the string is this value, though it has those possible closers in it."""
        self._readings += 1
        if self._readings > 2 * _MOST_READINGS:
            raise _Ambiguous
        reader = reader.fork(closed)
        if slip:
            reader.repairs.append(faults.LOOKALIKE_DELIMITER if slip.closer else faults.MISSING_CLOSE_DELIMITER)
        reader.has_guessed |= not slip or bool(slip.closer)
        try:
            _owe_keys(reader, passed)
            return self._read_on(reader, reader.close_string(value), at, slip)
        except Malformed:
            return None

    def _read_on(self, reader: Arguments, step: Step | None, at: int, slip: _Slip | None) -> _Reading | None:
        known = len(reader.repairs)
        while step and step is not closed:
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
                found = [] if self._call_markers(at, end) else closers.find(text, reader)
                if found and self._readings < _MOST_READINGS:
                    return self.from_string(reader, at, "")
                _owe_keys(reader, found)
                step, at = reader.close_string(text), end + len(DELIMITER)
        return _Reading(reader, at) if step and self._ends_call(at, slip) else None

    def _checked_string(self, reader: Arguments, start: int, opener: str) -> _Reading | None:
        """A string that needs a repair holds no call marker, or a quoted call might be run."""
        end = self._delimiter_after(start)
        if end == len(self._text) and not self._by_marker:
            raise _Unfinished
        runs_over_the_end = end == len(self._text) and self._text.rstrip().endswith(CALL_END)
        return self.from_string(reader, start, opener) if self._call_markers(start, end) == runs_over_the_end else None

    def _opener(self, at: int, slip: _Slip) -> str:
        """After a slip, a model often opens the next string with a look-alike too, and most often with the same."""
        start = at + len(word := self._text[at : at + closers.WINDOW]) - len(word.lstrip())
        run = None if start in self._markers else lookalikes.run_at(self._text, start)
        if run and slip.closer and run[0].startswith(slip.closer):
            return slip.closer
        if run and run[0] not in (*_OPENERS, '""'):
            raise Malformed(STRAY_DELIMITER)
        return "" if not run else '"' if run[0] == '""' else run[0]

    def _next(self, at: int) -> tuple[str, str]:
        marker_at = self._positions[bisect_left(self._positions, at)]
        if mark := MARK.search(self._text, at, marker_at):
            return self._text[at : mark.start()], mark[0]
        if marker_at in self._markers:
            return self._text[at:marker_at], self._markers[marker_at]
        raise Malformed(STRAY_DELIMITER) if self._by_marker else _Unfinished

    def _ends_call(self, at: int, slip: _Slip | None) -> bool:
        marker_at = self._positions[bisect_left(self._positions, at)]
        if self._text[at:marker_at].strip():
            return False
        if marker_at in self._markers:
            return self._markers[marker_at] in (CALL_END, CALL, THOUGHT)
        return self._is_over and not (slip and slip.end == len(self._text))

    def _delimiter_after(self, start: int) -> int:
        index = bisect_left(self._positions, start)
        while self._markers.get(self._positions[index], DELIMITER) is not DELIMITER:
            index += 1
        return self._positions[index]

    def _call_markers(self, start: int, end: int) -> int:
        between = self._positions[bisect_left(self._positions, start) : bisect_left(self._positions, end)]
        return sum(self._markers[position] in (CALL, CALL_END) for position in between)

    def parts_from(self, at: int) -> list[str]:
        """The words and marks from there to the last mark."""
        parts: list[str] = []
        for position in self._positions[bisect_left(self._positions, at) : -1]:
            parts += *split_at_marks(self._text[at:position]), self._markers[position]
            at = position + len(self._markers[position])
        return parts + split_at_marks(self._text[at : self._last_mark])[:-1]


def _owe_keys(reader: Arguments, passed: list[Closer]) -> None:
    for closer in (closer for closer in passed if closer.is_telling):
        if closer.sequel.key is None:
            raise Malformed(STRAY_DELIMITER)
        reader.container.owed |= {closer.sequel.key}


def _the_only_one(rivals: dict[Closer, _Reading], reader: Arguments) -> _Reading | None:
    shape = reader.container.shape
    declared = [closer for closer in rivals if shape and closer.sequel.key in shape.keys]
    left = declared or list(rivals)
    if len(left) > 1 or (left and left[0].written is None):
        raise _Ambiguous
    return rivals[left[0]] if left else None


def _may_lack_closer(value: str) -> bool:
    """Not if it may have swallowed a bracket, or if a closer may be in it after all."""
    if value.endswith((*lookalikes.CHARACTERS, *_BROKEN_DELIMITERS)) or lookalikes.ends_unpartnered(value.rstrip()):
        return False
    return values.brackets_balance(value) and not lookalikes.has_lone_backtick(value)
