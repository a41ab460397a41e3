"""The answer of a turn, watched for calls that have no opening marker.

    call:tide{days:2}              at the start of a line, is read as a call, and is one unless words follow it
    tide(days=2)                   as the whole answer, is for `whole_answer` to judge
    ```tool_code                   opens a block, which is reported if it holds nothing but calls
    So. call:tide{days:2}⟧         has gone out as text by the time that its marker shows it up, and is reported

All other text goes straight to the content. Text that may begin one of the first three is held until that is clear.
"""

import re
from collections.abc import Mapping
from enum import Enum, auto

from ..tools.shapes import Shape
from . import unmarked
from .calls.call import Call, Calls
from .calls.faults import BARE_STRING, PARENTHESES
from .channel import Channel
from .markers import CALL_END, DELIMITER, Marker
from .reply import InvalidCall
from .whole_answer import WholeAnswer

_before_possible_call = re.compile(r"\n(?=[c<`]|\Z)").search
_before_possible_call_anywhere = re.compile(r"\s(?=c)|.(?=<|\Z)", re.DOTALL).search


class Position(Enum):
    BLANK = auto()  # at the start, or after a thought or call, where whitespace doesn't count as indentation
    LINE_START = auto()
    MID_LINE = auto()
    BLOCK = auto()  # in a fence or tag that may hold a call in a foreign syntax
    WHOLE_ANSWER = auto()  # all of it so far may be one call


_MID_LINE = Position.MID_LINE  # it is asked about at every token, and an enum's attributes are slow


class Answer:
    """Writes to `content`, and begins or reports in `calls` what it finds."""

    def __init__(self, content: Channel, calls: Calls) -> None:
        self.content = content
        self.declared: Mapping[str, Shape] | None = {}  # the tools to watch for, or None for any name
        self.is_after_call = False
        self.written = unmarked.Written()
        self._calls = calls
        self._anywhere = calls.rules.anywhere
        self._position = Position.BLANK
        self._held: list[str] = []
        self._closing_tags: tuple[str, ...] = ()  # that may follow the latest call
        self._block_closer = self._block_ending = ""
        self._whole: WholeAnswer | None = None
        self._has_begun = False

    def read(self, text: str) -> str | None:
        """Take some of the text, and give the rest."""
        if self._position is not _MID_LINE:
            return self._read_with_care(text)
        if self.is_after_call and not text.isspace():
            self.is_after_call = False
        rest = None
        if "\n" in text or self._anywhere:
            find = _before_possible_call_anywhere if self._anywhere else _before_possible_call
            if found := find(text):
                text, rest, self._position = text[: found.end()], text[found.end() :], Position.LINE_START
        self.written.unread.append(text)
        self.content.write(text)
        return rest

    def takes(self, marker: Marker) -> bool:
        """Whether the marker is part of what is being held."""
        return self._whole is not None and self._whole.takes(marker)

    @property
    def is_holding(self) -> bool:
        return bool(self._held or self._whole)

    def settle(self, at_end: bool, by_marker: bool) -> list[str]:
        """Place what is held, now that a marker or the end shows that it won't grow. Gives the pieces to read again."""
        if self._whole:
            return self._judge_whole_answer(self._whole, at_end, by_marker)
        text = self._take_held()
        if self._position is Position.BLOCK:
            self._leave_block(text)
        elif text in self._closing_tags:
            self._closing_tags = ()
        else:
            self._position, self._has_begun = Position.MID_LINE, True
            return [text]
        return []

    def note_stray(self, marker: Marker) -> None:
        """A marker that is out of place. It is dropped, but one that follows calls shows that there was one."""
        if marker is DELIMITER:
            self.written.unread.append(marker)
        elif marker is CALL_END:
            self.report_call_at_end()

    def report_call_at_end(self) -> None:
        if self.declared != {} and (call := unmarked.call_at_end(self.written.take_recent(), self.declared)):
            self._report(call)

    def after_thought(self) -> None:
        self._position, self.is_after_call = Position.BLANK, False

    def before_call(self) -> None:
        self.content.release()
        self.written.take_recent()
        self._closing_tags = ()
        if self._position is not Position.MID_LINE:
            self._position = Position.BLANK

    def after_call(self, call: Call) -> None:
        """Add the call to the turn's, unless it has no marker and turns out to begin a sentence."""
        if call.marked or self._anywhere or not unmarked.is_in_a_sentence(call.leftover, self._closing_tags):
            self._calls.add(call)
            self.is_after_call = True
            return
        self._position, self._closing_tags, self._has_begun = Position.MID_LINE, (), True
        self._write("".join(piece for piece in call.pieces if type(piece) is not Marker).removesuffix(call.leftover))

    def _read_with_care(self, text: str) -> str | None:
        if self._position is Position.BLANK:
            rest = text.lstrip()
            self._write(text.removesuffix(rest))
            if rest:
                self._position = Position.LINE_START
            return rest
        if self._position is Position.LINE_START:
            return self._read_line_start(self._take_held(text))
        if self._position is Position.BLOCK:
            return self._read_block(text)
        assert self._whole
        if self._whole.add(text):
            return None
        return "".join(piece for piece in self._give_up(self._whole) if type(piece) is not Marker)

    def _read_line_start(self, line: str) -> str | None:
        opening = unmarked.Opening(line, self.declared) if self.declared != {} else None
        if opening and (opening.name or opening.possible) and not self.written.is_in_fence():
            if opening.possible:
                return self._hold(line)
            self.before_call()
            self._calls.current = self._calls.new(marked=False)
            self._calls.current.begin_unmarked(opening.text, opening.name)
            self._closing_tags = opening.closing_tags
            return line.removeprefix(opening.text)
        if self.declared and line[0] in "`<" and not self.written.is_in_fence():
            if closer := unmarked.closer_of_block(line):
                self._block_closer, self._block_ending, self._position = closer, "", Position.BLOCK
                return line
            if unmarked.may_open_block(line):
                return self._hold(line)
        for tag in self._closing_tags:
            if line.startswith(tag):
                self._closing_tags, self._position = (), Position.BLANK
                return line.removeprefix(tag)
        if any(tag.startswith(line) for tag in self._closing_tags):
            return self._hold(line)
        self._closing_tags, self._position = (), Position.MID_LINE
        if self.declared and not (self._has_begun or self._calls.results or self.content.started):
            self._whole, self._position = WholeAnswer(self.declared), Position.WHOLE_ANSWER
        self._has_begun = True
        return line

    def _hold(self, text: str) -> str:
        self._held.append(text)
        return ""

    def _take_held(self, more: str = "") -> str:
        text = "".join(self._held) + more
        self._held.clear()
        return text

    def _write(self, text: str) -> None:
        self.written.unread.append(text)
        self.content.write(text)

    def _report(self, call: InvalidCall) -> None:
        self._calls.report(call)
        self.is_after_call = True

    def _read_block(self, text: str) -> str:
        recent, closer = self._block_ending + text, self._block_closer
        if closer not in recent:
            self._block_ending = recent[1 - len(closer) :]
            return self._hold(text)
        rest = recent.partition(closer)[2]
        self._leave_block(self._take_held(text.removesuffix(rest)))
        return rest

    def _leave_block(self, block: str) -> None:
        self._position = Position.MID_LINE
        if call := unmarked.read_block(block, self.declared or ()):
            self._report(call)
        else:
            self.is_after_call = False
            self._write(block)

    def _judge_whole_answer(self, whole: WholeAnswer, at_end: bool, by_marker: bool) -> list[str]:
        verdict = whole.verdict(at_end)
        call = self._read_whole_answer(whole, by_marker) if verdict == "call" else None
        if not call and (verdict == "prose" or (verdict == "call" and not whole.is_plainly_an_attempt)):
            return self._give_up(whole)
        self._whole, self._position = None, Position.BLANK
        if call:
            self._calls.add(call)
        else:
            name = whole.name.removeprefix("call:")
            self._calls.report(InvalidCall("".join(whole.pieces).rstrip(), unmarked.AS_TEXT, name))
        self.is_after_call = bool(call) or by_marker
        return []

    def _read_whole_answer(self, whole: WholeAnswer, by_marker: bool) -> Call | None:
        """The call, if the answer is just one, and can be read. In Python, a bare word is a variable."""
        call = self._calls.new(marked=False)
        call.begin_unmarked(whole.opening, whole.name)
        after = []
        for piece in whole.arguments:
            if call.result:
                after.append("" if type(piece) is Marker else piece)
            elif type(piece) is Marker:
                call.read_marker(piece)
            else:
                call.read(piece)
        if not call.result:
            call.end(by_marker)
        is_alone = not (call.leftover + "".join(after)).strip()
        has_variable = PARENTHESES in call.repairs and BARE_STRING in call.repairs
        return call if call.is_readable and is_alone and not has_variable else None

    def _give_up(self, whole: WholeAnswer) -> list[str]:
        self._whole, self._position = None, Position.MID_LINE
        return whole.pieces
