"""One tool call, from its opening marker to its verdict."""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from string import punctuation
from typing import Any, NamedTuple

from ...tools.shapes import Shape
from ...tools.tool import is_tool_name
from ..events import Emit, ToolCallDelta, ToolCallEnd, ToolCallError, ToolCallStart
from ..markers import CALL, CALL_END, DELIMITER, THOUGHT, Marker
from ..memory import SHORT, DeltaCache, pack
from ..reply import InvalidCall, ToolCall
from . import faults
from .arguments import Arguments
from .faults import Doubtful, Malformed, Reread, Step, split_at_marks
from .readings import Doubt
from .skipping import Skipper

_continues_arguments = re.compile(r"\s*[][{}(),:]|[\w.$-]{1,64}[:=]").match
_PREFIX = "call:"
_next_call = re.compile(r"[\s,;]*(call:[\w.:/-]+)").fullmatch
_FORM = "write call:name{key:value}"
_TEXT_AFTER_BRACES = "text follows the closing brace; put every argument inside the braces"


class CallRules(NamedTuple):
    """What is asked of a turn's calls, beside being readable."""

    strict: bool = False  # no repairs
    find_fault: Callable[[str, dict[str, Any]], str | None] | None = None  # given a call's name and arguments
    only_one: bool = False


def new_call_id() -> str:
    return f"call_{os.urandom(12).hex()}"


class Call:
    """Reads a call's text and markers until it is over, emitting its events on the way."""

    def __init__(
        self, emit: Emit, row: int, index: int, shapes: Mapping[str, Shape], rules: CallRules, marked: bool = True
    ) -> None:
        self.pieces: list[str] = [CALL] if marked else []
        self.name: str | None = None
        self.result: ToolCall | InvalidCall | None = None
        self.cut_off = False
        self.shares_marker = False  # the leftover begins another call, under this one's marker
        self.leftover = ""  # text that was read, but comes after the call
        self._emit = emit
        self._row = row
        self._index = index
        self._deltas = DeltaCache(lambda text: ToolCallDelta(index, text, row))
        self._shapes = shapes
        self._rules = rules
        self._marked = marked
        self._id = new_call_id()
        self._step: Step = self._head
        self._word: list[str] = []  # text since the last mark
        self._outside: list[str] = []  # text before the arguments, and then after them
        self._arguments: Arguments | None = None
        self._doubt: Doubt | None = None
        self._unsent: list[str] = []
        self._sent: list[str] = []
        self._repairs: list[str] = [] if marked else [faults.MISSING_OPEN_MARKER]
        self._fault: str | None = None
        self._is_over = False  # the output

    def begin_unmarked(self, opening: str, name: str) -> None:
        """Start from an opening such as `<call>name{`, which was recognised in the answer."""
        self.pieces.append(opening)
        self._step = self._start(name, opening[-1])

    def begin_under_shared_marker(self) -> None:
        self.pieces.clear()
        self._repairs.append(faults.MISSING_OPEN_MARKER)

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
                self._resume(again.step)
                words_and_marks = [*again.parts, *parts]

    def _resume(self, step: Step) -> None:
        if self._doubt:  # it has settled the arguments, one way or the other
            self._doubt = self._arguments = None
        self._step = step

    def _run_steps(self, parts: Iterator[str], last_word: str) -> None:
        step: Step | None = self._step
        for word in parts:
            mark = next(parts)
            try:
                step = step(word, mark)  # type: ignore[misc]
            except Doubtful as doubtful:
                assert self._arguments
                self._arguments.in_string = False
                self._doubt = Doubt(self._arguments, doubtful.text, mark)
                step = self._doubt.step
            except Malformed as fault:
                self._fault = fault.reason
                self._doubt = self._arguments = None
                raw = "".join(self.pieces)
                step = Skipper(fault.inside, has_quoted_a_call=CALL_END in raw or CALL in raw[1:]).step(word, mark)
            if step is None:
                return self._stop_at(mark, [*parts, last_word])
        self._step = step  # type: ignore[assignment]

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
        if not unsent or (arguments and (unsent[-1] is arguments.latest_key or self._doubt or arguments.may_rewrite)):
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
        pack(self.pieces, self._sent, self._arguments.buffer.sent if self._arguments else [])

    def end(self, by_marker: bool) -> None:
        """The output is over, with an end marker or without."""
        word, arguments, self._is_over = self._take_word(), self._arguments, True
        if by_marker and arguments and arguments.in_string:
            self._doubt, word = Doubt.at_end(arguments, arguments.buffer.text(word)), ""
        try:
            if self._doubt:
                self._doubt.end(word, by_marker)
            if self._step != self._tail:
                self.cut_off = True
                raise Malformed(self._fault or "the call was cut off before its end; write it again in full")
            self._end_without_marker("".join(self._outside) + word)
        except Malformed as fault:
            self._fault = fault.reason
        except Reread as again:
            self._resume(again.step)
            self._take_steps(again.parts, word)
            self._word.append(word)
            return None if self.result else self.end(by_marker)
        self._conclude()

    @property
    def is_in_doubt(self) -> bool:
        """Whether a string that seems closed may have ended earlier."""
        return self._doubt is not None

    def _head(self, word: str, mark: str) -> Step:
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
            self._repairs.append(faults.CALL_PREFIX)
        return name

    def _start(self, name: str, opener: str) -> Step:
        self.name = name
        if opener == "(":
            self._repairs.append(faults.PARENTHESES)
        self._arguments = Arguments(opener, self._shapes.get(name), self._unsent, self._repairs, then=self._tail)
        self._emit(ToolCallStart(self._index, self._id, name, self._row))
        return self._arguments.key

    def _tail(self, word: str, mark: str) -> Step | None:
        """After the arguments: only the next call marker tells stray text from an answer that follows."""
        self._outside.append(word)
        if mark is CALL_END:
            if self._after_arguments("".join(self._outside)).strip():
                raise Malformed(_TEXT_AFTER_BRACES)
        elif mark is CALL or mark is THOUGHT:
            self._end_without_marker("".join(self._outside))
        elif mark in ("{", "(") and not self._marked:  # it may open the next unmarked call
            self._end_without_marker("".join(self._outside) + mark)
        elif mark == "{" and len(self._outside) < 16 and (head := _next_call("".join(self._outside))):
            self._repairs.append(faults.MISSING_CLOSE_MARKER)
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
        return text.lstrip().removeprefix("{}") if faults.PARENTHESES in self._repairs and "{}" in text else text

    def _end_without_marker(self, text: str) -> None:
        text = self._after_arguments(text)
        continues = _continues_arguments(text) and (self._marked or not text.startswith(_PREFIX))
        if continues or text.count("}") > text.count("{"):
            raise Malformed(_TEXT_AFTER_BRACES)
        if self._marked:
            self._repairs.append(faults.MISSING_CLOSE_MARKER)
        self.leftover = text

    def _conclude(self) -> None:
        self._doubt = self._arguments = None
        self.flush()
        repairs = tuple(dict.fromkeys(self._repairs))
        if self._rules.strict and repairs and not self._fault:
            self._fault = f"the call is not well-formed ({', '.join(repairs)}); {_FORM} with delimited strings"
        if self.name is not None and not self._fault:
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
