"""The state machine for one turn: which text is thought, which is answer, and where calls begin.

It keeps the five guarantees of docs/format.md. Each state is a method that takes text and returns what it
left for the next state. Text that can't be placed yet waits in `_held`, until more text or a marker settles it.
"""

import re
from collections.abc import Callable, Iterable

from ..tools.shapes import Shape
from ..tools.tool import Tool
from . import foreign
from .calls.call import Call, CallRules
from .calls.faults import BARE_STRING, PARENTHESES
from .channel import Channel
from .endings import StoppingChannel
from .events import ContentDelta, Emit, Finish, ReasoningDelta, ToolCallError
from .markers import CALL, ENDS_OUTPUT, LABEL, PAD, THOUGHT, THOUGHT_END, Marker
from .memory import pack
from .prompt import Prompt
from .reply import FinishReason, InvalidCall, Reply, ToolCall
from .unmarked import Fences, Opening
from .whole_answer import REASON, Declared, WholeAnswer

_State = Callable[[str], str | None]
_LABEL_LINE = LABEL + "\n"
_find_line_that_may_open_call = re.compile(r"\n(?=[c<`]|\Z)").search
# States slice off what they have read, which stays linear only if the text is short.
_BLOCK = 16_384
# A call with no marker may end anywhere, and whatever it was given past its end is read again.
_UNMARKED_BLOCK = 64


def discard(_: object) -> None:
    """An `Emit` for when only the reply matters."""


class Turn:
    def __init__(
        self,
        emit: Emit,
        prompt: Prompt,
        tools: list[Tool] | None,
        rules: CallRules,
        row: int = 0,
        stop_strings: tuple[str, ...] = (),
    ) -> None:
        self.ended = False
        self.has_stopped = False  # at a stop string
        self._ran_out = False  # padding came in place of an end marker
        self.final: Reply | None = None
        self.tokens = 0  # counted by whoever feeds ids
        self.call: Call | None = None
        self._prompt_tokens = prompt.tokens
        self._emit: Emit = discard
        self._row = row
        self._rules, strict = rules, rules.strict
        self._shapes = {tool.name: Shape([tool.parameters], tool.parameters, typed=not strict) for tool in tools or ()}
        self._declared: Declared | None = {}
        self._reasoning = Channel(ReasoningDelta, discard, row)
        self._content = Channel(ContentDelta, discard, row)
        if stop_strings:
            self._content = StoppingChannel(discard, row, stop_strings, self._stop)
        self._fences = Fences()
        self._state: _State = self._blank
        self._state_after_call: _State = self._blank
        self._in_thought = False
        self._held: list[str] = []
        self._closing_tags: tuple[str, ...] = ()
        self._block_closer = self._block_ending = ""  # of a block that may hold a call in a foreign syntax
        self._whole_answer: WholeAnswer | None = None  # while the answer may be a call
        self._has_answered = False
        self._raw: list[str] = []
        self._calls: list[ToolCall | InvalidCall] = []
        self._started_calls = 0
        self._just_after_call = self._cut_off = False
        self._resume(prompt.prefill, emit)
        if not strict:
            given = {name: shape.keys for name, shape in self._shapes.items()}
            self._declared = prompt.declared if tools is None else given

    def _resume(self, prefill: Iterable[str], emit: Emit) -> None:
        """Read the prefill in silence, and keep only the state it leads to."""
        self.feed(prefill)
        if self._state != self._label:
            self._settle(None)
        open_call, self.call = self.call, None
        if not self._in_thought:
            self._reasoning.start_part()
            if not (self._content.started or self._calls):
                self._state = self._start
        self._emit = emit
        self._reasoning.restart(emit)
        self._content.restart(emit)
        self._calls.clear()
        self._started_calls = 0
        self._just_after_call = False
        if open_call:
            if open_call.pieces[0] is not CALL:
                self._enter_call(marked=True).begin_under_shared_marker()
            self.feed(open_call.pieces)
        self._raw.clear()

    def feed(self, pieces: Iterable[str]) -> None:
        for piece in pieces:
            if self.ended:
                return
            self._raw.append(piece)
            if type(piece) is Marker:
                self._read_marker(piece)
            else:
                self._read_text(piece)
        if self.call:
            self.call.flush()

    def feed_token(self, text: str) -> None:
        """`feed` for one short piece of ordinary text, in a turn that has not ended."""
        self._raw.append(text)
        if self.call and self.call.read_in_string(text):
            return
        rest = self._state(text)
        if rest:
            self._read_text(rest)
        if self.call:
            self.call.flush()

    def pack(self) -> None:
        """Shrink what is kept of a long turn. For whoever feeds it in small pieces, to call now and then."""
        pack(self._raw, self._reasoning.sent, self._content.sent, self._fences.unread)
        if self.call:
            self.call.pack()

    def finish(self, from_ids: bool) -> Reply:
        """The output is over: settle what was held, and emit `Finish`, once."""
        if not self.final:
            self._end(by_marker=False)
            self.final = self._reply(self._finish_reason(from_ids), from_ids)
            self.ended = True
            self._emit(Finish(self.final, self._row))
        return self.final

    @property
    def reply(self) -> Reply:
        return self.final or self._reply(None, self.tokens > 0)

    def _reply(self, finish_reason: FinishReason | None, from_ids: bool) -> Reply:
        return Reply(
            self._reasoning.text or None,
            self._content.text,
            [call for call in self._calls if isinstance(call, ToolCall)],
            [call for call in self._calls if isinstance(call, InvalidCall)],
            finish_reason,
            "".join(self._raw),
            prompt_tokens=self._prompt_tokens,
            completion_tokens=self.tokens if from_ids else None,
        )

    def _finish_reason(self, from_ids: bool) -> FinishReason:
        # Text often comes with its end marker stripped. Ids don't.
        is_closed = self.ended and not self._ran_out
        if not is_closed and (self._in_thought or self._cut_off or (from_ids and not self._just_after_call)):
            return "length"
        return "tool_calls" if any(isinstance(call, ToolCall) for call in self._calls) else "stop"

    def _end(self, by_marker: bool) -> None:
        self._settle(None)
        if self._whole_answer:
            self._judge_whole_answer(self._whole_answer, is_whole=True, by_marker=by_marker)
            self._settle(None)
        while call := self.call:
            call.end(by_marker)
            self._cut_off = call.cut_off
            self._read_text(self._leave_call(call))
            self._settle(None)
        self._content.release()

    def end_with(self, spelling: str) -> None:
        """An end token that is none of Gemma's."""
        self._raw.append(spelling)
        self._end(by_marker=True)
        self.ended = True

    def _stop(self) -> None:
        self.ended = self.has_stopped = True

    def _read_text(self, text: str) -> None:
        if len(text) > _BLOCK:
            for start in range(0, len(text), _BLOCK):
                self._read_text(text[start : start + _BLOCK])
            return
        rest: str | None = text
        while rest and not self.has_stopped:
            rest = self._state(rest)

    def _read_marker(self, marker: Marker) -> None:
        if marker in ENDS_OUTPUT:
            self._end(by_marker=marker is not PAD)
            self.ended = True
            if marker is PAD:  # it only fills a batch, and a row must read the same as it would alone
                self._ran_out = not self.has_stopped
                self._raw.pop()
            return
        if self._held:
            self._settle(marker)
        if answer := self._whole_answer:
            if answer.takes(marker):
                return
            self._judge_whole_answer(answer, is_whole=False, by_marker=True)
            self._settle(marker)
        # The text after a call, once reread, may hold another call that lost its marker.
        while call := self.call:
            call.read_marker(marker)
            if not call.result:
                return
            self._read_text(self._leave_call(call))
            self._settle(marker)
        if marker is THOUGHT:
            self._reasoning.start_part()
            self._in_thought, self._state = True, self._label
        elif self._in_thought and (marker is THOUGHT_END or marker is CALL):
            self._in_thought = self._just_after_call = False
            self._state = self._blank
        if marker is CALL and not self._is_past_its_call():
            self._enter_call(marked=True)

    def _settle(self, marker: Marker | None) -> None:
        """Place the held text, now that a marker or the end shows that it won't grow."""
        if not self._held:
            return
        text = self._take_held()
        if self._in_thought:
            self._state = self._thought
        elif self._state == self._unopened and marker is THOUGHT_END:
            self._in_thought, self._state = True, self._more_labels
        elif self._state == self._unopened:
            self._state = self._blank
        elif self._state == self._start and text == LABEL and marker is THOUGHT_END:
            self._state, text = self._blank, ""
        elif self._state == self._in_block:
            self._leave_block(text)
            text = ""
        elif text in self._closing_tags:
            self._closing_tags, text = (), ""
        else:
            self._state, self._has_answered = self._mid_line, True
        self._read_text(text)
        self._settle(marker)

    def _take_held(self, more: str = "") -> str:
        text = "".join(self._held) + more
        self._held.clear()
        return text

    # Thoughts

    def _start(self, text: str) -> str | None:
        text = self._take_held(text)
        if text.startswith(_LABEL_LINE):
            self._state = self._unopened
            self._held.append(text.removeprefix(_LABEL_LINE))
        elif _LABEL_LINE.startswith(text):
            self._held.append(text)
        else:
            self._state = self._blank
            return text
        return None

    def _unopened(self, text: str) -> None:
        """After a label with no opener, only the next marker tells thought from answer."""
        self._held.append(text)

    def _label(self, text: str) -> str | None:
        return self._drop_label(LABEL, text)

    def _more_labels(self, text: str) -> str | None:
        return self._drop_label(_LABEL_LINE, text)

    def _drop_label(self, label: str, text: str) -> str | None:
        text = self._take_held(text).lstrip()
        if text.startswith(label):
            self._state = self._more_labels
            return text.removeprefix(label)
        if not label.startswith(text):
            self._state = self._thought
            return text
        if text:
            self._held.append(text)
        return None

    def _thought(self, text: str) -> None:
        self._reasoning.write(text)

    # The answer

    def _blank(self, text: str) -> str:
        """At the start, or after a thought or call: whitespace here doesn't count as indentation."""
        rest = text.lstrip()
        self._write(text.removesuffix(rest))
        if rest:
            self._state = self._line_start
        return rest

    def _line_start(self, text: str) -> str | None:
        if self._is_past_its_call():
            return None
        line = self._take_held(text)
        opening = Opening(line, self._declared) if self._declared is None or self._declared else None
        if opening and (opening.name or opening.possible) and not self._fences.is_open():
            if opening.possible:
                self._held.append(line)
                return None
            self._enter_call(marked=False).begin_unmarked(opening.text, opening.name)
            self._closing_tags = opening.closing_tags
            return line.removeprefix(opening.text)
        if self._declared and line[0] in "`<" and not self._fences.is_open():
            if closer := foreign.closer_of_block(line):
                self._block_closer, self._block_ending, self._state = closer, "", self._in_block
                return line
            if foreign.may_open_block(line):
                self._held.append(line)
                return None
        for tag in self._closing_tags:
            if line.startswith(tag):
                self._closing_tags, self._state = (), self._blank
                return line.removeprefix(tag)
        if any(tag.startswith(line) for tag in self._closing_tags):
            self._held.append(line)
            return None
        self._closing_tags, self._state = (), self._mid_line
        if self._declared and not (self._has_answered or self._calls or self._content.started):
            self._whole_answer, self._state = WholeAnswer(self._declared), self._in_whole_answer
        self._has_answered = True
        return line

    def _mid_line(self, text: str) -> str | None:
        if self._just_after_call and not text.isspace():
            self._just_after_call = False
        if "\n" in text and (line := _find_line_that_may_open_call(text)):
            self._write(text[: line.end()])
            self._state = self._line_start
            return text[line.end() :]
        self._write(text)
        return None

    def _write(self, text: str) -> None:
        self._fences.unread.append(text)
        self._content.write(text)

    def _in_block(self, text: str) -> str | None:
        recent, closer = self._block_ending + text, self._block_closer
        if closer not in recent:
            self._block_ending = recent[1 - len(closer) :]
            self._held.append(text)
            return None
        rest = recent.partition(closer)[2]
        self._leave_block(self._take_held(text.removesuffix(rest)))
        return rest

    def _leave_block(self, block: str) -> None:
        self._state = self._mid_line
        if call := foreign.read_block(block, self._declared or ()):
            self._report(call)
        else:
            self._just_after_call = False
            self._write(block)

    def _report(self, call: InvalidCall) -> None:
        self._calls.append(call)
        self._just_after_call = True
        self._emit(ToolCallError(None, call, self._row))

    def _in_whole_answer(self, text: str) -> None:
        assert self._whole_answer
        if not self._whole_answer.add(text):
            self._read_as_prose(self._whole_answer)

    def _judge_whole_answer(self, answer: WholeAnswer, is_whole: bool, by_marker: bool) -> None:
        verdict = answer.verdict(is_whole)
        if verdict == "call" and self._is_readable(answer, by_marker):
            self._whole_answer = None
            self._enter_call(marked=False).begin_unmarked(answer.opening, answer.name)
            self._reread(answer.arguments)
        elif verdict == "prose" or (verdict == "call" and not answer.is_plainly_an_attempt):
            self._read_as_prose(answer)
        else:
            self._whole_answer, self._state = None, self._blank
            self._report(InvalidCall("".join(answer.pieces).rstrip(), REASON, answer.name.removeprefix("call:")))
            self._just_after_call = by_marker or not is_whole

    def _is_readable(self, answer: WholeAnswer, by_marker: bool) -> bool:
        """Tried in silence, since the events of a call can't be taken back. In Python, a bare word is a variable."""
        trial = Turn(discard, Prompt(), None, CallRules())
        trial._shapes, trial._declared = self._shapes, {}
        trial._enter_call(marked=False).begin_unmarked(answer.opening, answer.name)
        trial._reread(answer.arguments)
        trial._end(by_marker)
        reply = trial.reply
        is_one_call = len(reply.tool_calls) == 1 and not (reply.invalid_calls or reply.content)
        return is_one_call and not {PARENTHESES, BARE_STRING} <= set(reply.tool_calls[0].repairs)

    def _read_as_prose(self, answer: WholeAnswer) -> None:
        self._whole_answer, self._state = None, self._mid_line
        self._reread(answer.pieces)

    def _reread(self, pieces: list[str]) -> None:
        for piece in pieces:
            if type(piece) is Marker:
                self._read_marker(piece)
            else:
                self._read_text(piece)

    # Calls

    def _is_past_its_call(self) -> bool:
        """Where only one call is allowed, the turn ends as soon as anything follows it."""
        if self._rules.only_one and self._calls:
            self._stop()
        return self.has_stopped

    def _enter_call(self, marked: bool) -> Call:
        self._content.release()
        self.call = Call(self._emit, self._row, self._started_calls, self._shapes, self._rules, marked)
        self._closing_tags = ()
        is_mid_line = self._state == self._mid_line and not self._rules.only_one
        self._state_after_call = self._mid_line if is_mid_line else self._blank
        self._state = self._in_call if marked else self._in_unmarked_call
        return self.call

    def _in_call(self, text: str) -> str | None:
        call = self.call
        assert call
        call.read(text)
        return self._leave_call(call) if call.result else None

    def _in_unmarked_call(self, text: str) -> str:
        return (self._in_call(text[:_UNMARKED_BLOCK]) or "") + text[_UNMARKED_BLOCK:]

    def _leave_call(self, call: Call) -> str:
        assert call.result
        self._calls.append(call.result)
        self._started_calls += call.name is not None
        self._just_after_call = True
        self.call, self._state = None, self._state_after_call
        if call.shares_marker and not self._is_past_its_call():
            self._enter_call(marked=True).begin_under_shared_marker()
        return call.leftover
