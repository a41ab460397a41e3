"""One tool call, from its opening marker to its verdict, and the list of a turn's calls.

A call is read as written, and its JSON is sent as it becomes certain. Only if that reading fails, or lacks a required
key, does `recovery` look for another. So nothing is sent past a place where a string may have ended early.
"""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from string import punctuation
from typing import NamedTuple

from ...core.types import JsonObject
from ...tools.shapes import Shape
from ...tools.tool import is_tool_name
from ..channel import SHORT, DeltaCache, pack
from ..events import Emit, Event, ToolCallDelta, ToolCallEnd, ToolCallError, ToolCallStart
from ..markers import CALL, CALL_END, DELIMITER, THOUGHT, Marker
from ..reply import InvalidCall, ToolCall
from . import faults
from .arguments import Arguments
from .faults import Malformed, ParseStep, Reread, StrayDelimiter, split_at_marks
from .recovery import Doubt, Extent, Search, Skipper, Unfinished

_continues_arguments = re.compile(r"\s*[][{}(),:]|[\w.$-]{1,64}[:=]").match
_continues_sentence = re.compile(r"[,:]? +(?![\w.$-]{1,64} ?[:=])[^\W\d]| \(").match
_PREFIX = "call:"
_next_call = re.compile(r"[\s,;]*(call:[\w.:/-]+)").fullmatch
_FORM = "write call:name{key:value}"
_TEXT_AFTER_BRACES = "text follows the closing brace; put every argument inside the braces"
_REPAIRS_OF_THE_HEAD = (faults.MISSING_OPEN_MARKER, faults.CALL_PREFIX, faults.PARENTHESES)


class CallRules(NamedTuple):
    """What is asked of a turn's calls, beside being readable."""

    strict: bool = False  # no repairs
    find_fault: Callable[[str, JsonObject], str | None] | None = None  # given a call's name and arguments
    only_one: bool = False
    anywhere: bool = False  # a call with no marker counts among other words too


def new_call_id() -> str:
    return f"call_{os.urandom(12).hex()}"


class Call:
    """Reads a call's text and markers until it is over, emitting its events on the way.

    One that isn't `marked` may yet turn out to be prose, so it keeps its events in `held_events`.
    """

    def __init__(
        self, emit: Emit, row: int, index: int, shapes: Mapping[str, Shape], rules: CallRules, marked: bool = True
    ) -> None:
        self.pieces: list[str] = [CALL] if marked else []
        self.name: str | None = None
        self.result: ToolCall | InvalidCall | None = None
        self.is_readable = False  # whether or not it then fits its schema
        self.cut_off = False
        self.shares_marker = False  # the leftover begins another call, under this one's marker
        self.leftover = ""  # text that was read, but comes after the call
        self.marked = marked
        self.held_events: list[Event] = []
        self._emit: Emit = emit if marked else self.held_events.append
        self._row = row
        self._index = index
        self._deltas = DeltaCache(lambda text: ToolCallDelta(index, text, row))
        self._shapes = shapes
        self._rules = rules
        self._id = new_call_id()
        self._step: ParseStep = self._head
        self._word: list[str] = []  # text since the last mark
        self._outside: list[str] = []  # text before the arguments, and then after them
        self._arguments: Arguments | None = None
        self._shape: Shape | None = None
        self._unsent: list[str] = []
        self._sent: list[str] = []
        self.repairs: list[str] = [] if marked else [faults.MISSING_OPEN_MARKER]
        self._fault: str | None = None
        self._is_in_doubt = False  # it is malformed as written, and waits for a repair
        self._is_over = False  # the output

    def begin_unmarked(self, opening: str, name: str) -> None:
        """Start from an opening such as `<call>name{`, which was recognised in the answer."""
        self.pieces.append(opening)
        self._step = self._start(name, opening[-1])

    def begin_under_shared_marker(self) -> None:
        self.pieces.clear()
        self.repairs.append(faults.MISSING_OPEN_MARKER)

    def read(self, text: str) -> None:
        self.pieces.append(text)
        word = self._word
        if self._arguments and self._arguments.in_string:
            word.append(text)
            return
        parts = split_at_marks(text)
        rest = parts.pop()
        if parts:
            if word:
                parts[0] = self._take_word() + parts[0]
            self._take_steps(parts, rest)
        if rest:
            word.append(rest)

    def read_in_string(self, text: str) -> bool:
        """`read` and `flush` in one, for the commonest token of a long call. False if this isn't such a token."""
        arguments = self._arguments
        if not (arguments and arguments.in_string) or self._word or self._unsent:
            return False
        self.pieces.append(text)
        if certain := arguments.stream(text):
            self._send(certain)
        return True

    def read_marker(self, marker: Marker) -> None:
        self.pieces.append(marker)
        self._take_steps([self._take_word(), marker])

    def _take_word(self) -> str:
        word = "".join(self._word)
        self._word.clear()
        return word

    def _take_steps(self, words_and_marks: list[str], last_word: str = "") -> None:
        while words_and_marks:
            parts = iter(words_and_marks)
            try:
                return self._run_steps(parts, last_word)
            except Reread as again:
                self._step = again.step
                words_and_marks = [*again.parts, *parts]

    def _run_steps(self, parts: Iterator[str], last_word: str) -> None:
        step = self._step
        for word in parts:
            mark = next(parts)
            try:
                following = step(word, mark)
            except Malformed as fault:
                following = self._recover(fault, word, mark)
            if following is None:
                return self._stop_at(mark, [*parts, last_word])
            step = following
        self._step = step

    def _recover(self, fault: Malformed, word: str, mark: str) -> ParseStep | None:
        arguments, self._arguments = self._arguments, None
        if arguments and arguments.is_in_doubt():
            self._is_in_doubt = True
            with suppress(Malformed):
                return Doubt(self.pieces, self._shape, self._adopt).step(word, mark)
        self._fault, self._is_in_doubt = fault.reason, False
        raw = "".join(self.pieces)
        return Skipper(fault.inside, has_quoted_a_call=CALL_END in raw or CALL in raw[1:]).step(word, mark)

    def _adopt(self, reader: Arguments) -> ParseStep:
        """Put a repaired reading in place of the one as written. It begins with all that has been sent."""
        self._unsent[:] = ["".join(reader.out)[sum(map(len, self._sent)) :]]
        self.repairs[:] = [repair for repair in self.repairs if repair in _REPAIRS_OF_THE_HEAD] + reader.repairs
        self._fault = StrayDelimiter().reason if reader.has_swallowed else None
        self._arguments, self._is_in_doubt = None, False
        self._outside.clear()
        return self._tail

    def _stop_at(self, mark: str, unread: list[str]) -> None:
        # What was held back past the call's end can't be handed on: in another reading, it was quoted in a string.
        goes_on = mark is CALL or mark is THOUGHT or (mark is CALL_END and bool("".join(unread).strip()))
        if (self._is_over and goes_on) or any(isinstance(part, Marker) for part in unread):
            self._fault, self.leftover, self.shares_marker = self._fault or _TEXT_AFTER_BRACES, "", False
        else:
            self.leftover += "".join(unread)
            if mark is CALL or mark is THOUGHT:
                self.pieces.pop()
        self._conclude()

    def flush(self) -> None:
        """Send the JSON that has become certain."""
        arguments, unsent = self._arguments, self._unsent
        if arguments and arguments.in_string and (certain := arguments.stream(self._take_word())):
            unsent.append(certain)
        if not unsent or self._is_in_doubt:
            return
        if arguments and (unsent[-1] is arguments.latest_key or arguments.may_rewrite or arguments.is_in_doubt()):
            return
        text = "".join(unsent)
        unsent.clear()
        if text:
            self._send(text)

    def _send(self, text: str) -> None:
        delta = self._deltas[text] if len(text) < SHORT else ToolCallDelta(self._index, text, self._row)
        self._sent.append(delta.arguments)
        self._emit(delta)

    def pack(self) -> None:
        pack(self._sent, self._arguments.buffer.sent if self._arguments else [])
        pack(self.pieces, keep_markers=True)

    def end(self, by_marker: bool) -> None:
        """The output is over, with an end marker or without."""
        word, arguments, self._is_over = self._take_word(), self._arguments, True
        try:
            if self._step != self._tail:
                self.cut_off = True
                raise Malformed(self._fault or "the call was cut off before its end; write it again in full")
            self._end_without_marker("".join(self._outside) + word)
        except Malformed as fault:
            self._fault = fault.reason
            may_have_slipped = arguments and (arguments.is_in_doubt() or (by_marker and arguments.in_string))
            if (self._is_in_doubt or may_have_slipped) and self._repair_at_end(by_marker):
                return
        self._conclude()

    def _repair_at_end(self, by_marker: bool) -> bool:
        search = Search(self.pieces, self._shape, Extent.ENDED if by_marker else Extent.CUT_OFF)
        try:
            reading = search.run()
        except Unfinished:
            return False
        if reading is None:
            if "".join(self.pieces).rstrip().endswith(CALL_END):
                self._fault, self.cut_off = StrayDelimiter().reason, False
            return False
        self._step, self.cut_off = self._adopt(reading.reader), False
        *parts, word = search.parts_from(reading.end)
        self._take_steps(parts, word)
        if not self.result:
            self._word.append(word)
            self.end(by_marker)
        return True

    def _head(self, word: str, mark: str) -> ParseStep:
        self._outside.append(word)
        if isinstance(mark, Marker):
            raise Malformed(f"the call has no list of arguments; {_FORM}")
        if mark not in ("{", "("):
            if len(self._outside) > 2 and mark != ":":
                raise Malformed(f"the tool's name can't hold {mark}; {_FORM}")
            self._outside.append(mark)
            return self._head
        head = "".join(self._outside).rstrip()
        self._outside.clear()
        return self._start(self._read_name(head), mark)

    def _read_name(self, head: str) -> str:
        name = head.lstrip()
        if name.startswith(_PREFIX):
            name = name.removeprefix(_PREFIX).lstrip()
        elif name and name[0] in punctuation and name[0] != "_":
            name = name[1:]
        elif name == "call" and name not in self._shapes:
            name = ""
        if not is_tool_name(name):
            raise Malformed(f"the call does not name a tool; {_FORM}")
        if head != _PREFIX + name:
            self.repairs.append(faults.CALL_PREFIX)
        return name

    def _start(self, name: str, opener: str) -> ParseStep:
        self.name, self._shape = name, self._shapes.get(name)
        if opener == "(":
            self.repairs.append(faults.PARENTHESES)
        self._arguments = Arguments(opener, self._shape, self._unsent, self.repairs, then=self._tail)
        self._emit(ToolCallStart(self._index, self._id, name, self._row))
        return self._arguments.key

    def _tail(self, word: str, mark: str) -> ParseStep | None:
        """After the arguments: only the next call marker tells stray text from an answer that follows."""
        self._outside.append(word)
        if mark is CALL_END:
            if self._after_arguments("".join(self._outside)).strip():
                raise Malformed(_TEXT_AFTER_BRACES)
        elif mark is CALL or mark is THOUGHT:
            self._end_without_marker("".join(self._outside))
        elif mark in ("{", "(") and not self.marked:  # it may open the next unmarked call
            self._end_without_marker("".join(self._outside) + mark)
        elif mark == "{" and len(self._outside) < 16 and (head := _next_call("".join(self._outside))):
            self.repairs.append(faults.MISSING_CLOSE_MARKER)
            self.leftover, self.shares_marker = head[1] + mark, True
        elif isinstance(mark, Marker):
            raise Malformed(
                _TEXT_AFTER_BRACES if mark is DELIMITER else "a marker follows the closing brace; close the call first"
            )
        else:
            self._outside.append(mark)
            return self._tail
        return None

    def _after_arguments(self, text: str) -> str:
        return text.lstrip().removeprefix("{}") if faults.PARENTHESES in self.repairs and "{}" in text else text

    def _end_without_marker(self, text: str) -> None:
        text = self._after_arguments(text)
        continues = _continues_arguments(text) and (
            self.marked or not (text.startswith(_PREFIX) or _continues_sentence(text))
        )
        if continues or text.count("}") > text.count("{"):
            raise Malformed(_TEXT_AFTER_BRACES)
        if self.marked:
            self.repairs.append(faults.MISSING_CLOSE_MARKER)
        self.leftover = text

    def _review(self, arguments: Arguments) -> None:
        """The call is complete as written. That stands, unless a string has swallowed an argument."""
        if arguments.lacking and arguments.is_in_doubt():
            reading = Search(self.pieces, self._shape, Extent.COMPLETE).run()
            if reading is None:  # a string holds the key, but no one repair supplies it
                self._fault = StrayDelimiter().reason
                return
            if reading.reader.members > arguments.members:
                lacks_marker = faults.MISSING_CLOSE_MARKER in self.repairs
                self._adopt(reading.reader)
                if lacks_marker:
                    self.repairs.append(faults.MISSING_CLOSE_MARKER)
                return
        if arguments.has_swallowed:
            self._fault = StrayDelimiter().reason

    def _conclude(self) -> None:
        if self._arguments and not self._fault:
            self._review(self._arguments)
        self._arguments, self._is_in_doubt = None, False
        self.flush()
        repairs = tuple(dict.fromkeys(self.repairs))
        if self._rules.strict and repairs and not self._fault:
            self._fault = f"the call is not well-formed ({', '.join(repairs)}); {_FORM} with delimited strings"
        if self.name is not None and not self._fault:
            self.is_readable = True
            # Loading what was streamed makes the deltas and the arguments agree by construction.
            arguments = json.loads("".join([*self._sent, "}"]))
            self._fault = self._rules.find_fault(self.name, arguments) if self._rules.find_fault else None
            if not self._fault:
                self._send("}")
                self.result = ToolCall(self._id, self.name, arguments, repairs)
                self._emit(ToolCallEnd(self._index, self.result, self._row))
                return
        self.result = InvalidCall("".join(self.pieces).removesuffix(self.leftover), self._fault or _FORM, self.name)
        self._emit(ToolCallError(None if self.name is None else self._index, self.result, self._row))


class Calls:
    """A turn's calls: the one being read, and the verdicts on those before it."""

    def __init__(self, emit: Emit, row: int, shapes: Mapping[str, Shape], rules: CallRules) -> None:
        self.current: Call | None = None
        self.results: list[ToolCall | InvalidCall] = []
        self.shapes = shapes
        self.rules = rules
        self._emit = emit
        self._row = row
        self._started = 0

    def new(self, marked: bool) -> Call:
        return Call(self._emit, self._row, self._started, self.shapes, self.rules, marked)

    def add(self, call: Call) -> None:
        """Take a call that is over."""
        assert call.result
        for event in call.held_events:
            self._emit(event)
        self.results.append(call.result)
        if call.name is not None:
            self._started += 1

    def report(self, call: InvalidCall) -> None:
        """Take an attempt at a call, which never started."""
        self.results.append(call)
        self._emit(ToolCallError(None, call, self._row))

    def restart(self, emit: Emit) -> None:
        """Forget the calls in the prompt."""
        self._emit, self.current, self._started = emit, None, 0
        self.results.clear()
