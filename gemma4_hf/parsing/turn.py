"""The state machine for one turn: which text is thought, which is answer, and where calls begin.

A turn is always in one `State`. A marker, or what some text turns out to be, is a `Cue`, and `TRANSITIONS` says where
each cue leads. The usual way through is:

    START --<|channel>--> LABEL --thought--> MORE_LABELS --text--> THOUGHT --<channel|>--> START
    START --text--> ANSWER --<|tool_call>--> CALL --<tool_call|>--> ANSWER --<|tool_response>--> ENDED

Each state has a reader, which takes text and returns what it leaves for the next state. The answer's text goes on to
`Answer`, which watches it for calls with no marker, and a call's text to `Call`. Text whose meaning is open is held
until more text or a marker settles it, and so the reply never depends on how the output was cut into chunks.
"""

from collections.abc import Callable, Iterable
from enum import Enum, auto

from ..tools.shapes import Shape
from ..tools.tool import Tool
from .answer import Answer
from .calls.call import Call, CallRules, Calls
from .channel import Channel, pack
from .endings import StoppingChannel
from .events import ContentDelta, Emit, Finish, ReasoningDelta
from .markers import CALL, ENDS_OUTPUT, LABEL, PAD, RESPONSE, THOUGHT, THOUGHT_END, Marker
from .prompt import Prompt
from .reply import FinishReason, InvalidCall, Reply, ToolCall


class State(Enum):
    START = auto()  # at the start or after a thought, where a label may come with no opener
    UNOPENED = auto()  # after such a label, where only the next marker tells thought from answer
    STRAY_CLOSER = auto()  # after a <channel|> that closed nothing, and may stand for an opener
    LABEL = auto()  # after <|channel>
    MORE_LABELS = auto()  # after the label, which a model may repeat
    THOUGHT = auto()
    ANSWER = auto()
    CALL = auto()
    # The turn is over:
    ENDED = auto()  # by an end marker, or right after a call
    STOPPED = auto()  # at a stop string, or at what follows the only call allowed
    RAN_OUT = auto()  # in the answer, with no end marker
    CUT_OFF = auto()  # in a thought or a call, with no end marker


class Cue(Enum):
    OPENER = auto()  # <|channel>
    CLOSER = auto()  # <channel|>
    LABEL = auto()  # the word `thought`
    TEXT = auto()  # any other text
    CLOSER_AHEAD = auto()  # the text that was held is followed by <channel|>
    CALL_BEGINS = auto()
    CALL_ENDS = auto()
    END = auto()  # an end marker, or the output is over right after a call
    STOP = auto()
    NO_MORE = auto()  # the output is over otherwise


_OVER = {Cue.END: State.ENDED, Cue.STOP: State.STOPPED}
_ANYWHERE = {**_OVER, Cue.OPENER: State.LABEL, Cue.CALL_BEGINS: State.CALL}
_IN_THOUGHT = {**_ANYWHERE, Cue.CLOSER: State.START, Cue.NO_MORE: State.CUT_OFF}
_OUTSIDE_THOUGHT = {**_ANYWHERE, Cue.CLOSER: State.STRAY_CLOSER, Cue.NO_MORE: State.RAN_OUT}

# Nothing leads out of a state that isn't listed: the turn is over.
TRANSITIONS: dict[State, dict[Cue, State]] = {
    State.START: {**_OUTSIDE_THOUGHT, Cue.LABEL: State.UNOPENED, Cue.TEXT: State.ANSWER},
    State.UNOPENED: {**_OVER, Cue.CLOSER_AHEAD: State.MORE_LABELS, Cue.TEXT: State.ANSWER},
    State.STRAY_CLOSER: {**_OUTSIDE_THOUGHT, Cue.LABEL: State.MORE_LABELS, Cue.TEXT: State.ANSWER},
    State.LABEL: {**_IN_THOUGHT, Cue.LABEL: State.MORE_LABELS, Cue.TEXT: State.THOUGHT},
    State.MORE_LABELS: {**_IN_THOUGHT, Cue.LABEL: State.MORE_LABELS, Cue.TEXT: State.THOUGHT},
    State.THOUGHT: _IN_THOUGHT,
    State.ANSWER: _OUTSIDE_THOUGHT,
    State.CALL: {**_OVER, Cue.CALL_ENDS: State.ANSWER, Cue.NO_MORE: State.CUT_OFF},
}
_THINKING = (State.LABEL, State.MORE_LABELS, State.THOUGHT)
_LABEL_LINE = LABEL + "\n"
# Readers slice off what they have read, which stays linear only if the text is short.
_LONGEST_CHUNK = 16_384
# A call with no marker may end anywhere, and whatever it was given past its end is read again.
_LONGEST_UNMARKED_CHUNK = 64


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
        self.final: Reply | None = None
        self.tokens = 0  # counted by whoever feeds ids
        self._state = State.START
        self._reader = _READERS[State.START]
        self._held: list[str] = []  # what may be a label, and what follows one that had no opener
        self._raw: list[str] = []
        self._emit, self._row, self._prompt_tokens = emit, row, prompt.tokens
        shapes = _shapes_of(prompt, tools, rules)
        content = Channel(ContentDelta, discard, row)
        if stop_strings:
            content = StoppingChannel(discard, row, stop_strings, lambda: self._move(Cue.STOP))
        self._reasoning = Channel(ReasoningDelta, discard, row)
        self._calls = Calls(discard, row, shapes or {}, rules)
        self._answer = Answer(content, self._calls)
        self._resume(prompt.prefill)
        if not rules.strict:
            self._answer.declared = shapes

    def _resume(self, prefill: Iterable[str]) -> None:
        """Read the prefill in silence, and keep only the state it leads to."""
        self.feed(prefill)
        while self._is_holding and self._state is not State.LABEL:  # a label that is begun may still be finished
            self._settle(None, by_marker=False)
        open_call, content = self._calls.current, self._answer.content
        if self._state not in _THINKING:
            self._reasoning.start_part()
        if self._state is State.ANSWER and not (content.started or self._calls.results):
            self._enter(State.START)
        for part in (self._reasoning, content, self._calls):
            part.restart(self._emit)
        self._answer.is_after_call = False
        if open_call:
            self._move(Cue.CALL_ENDS)
            if open_call.pieces[:1] != [CALL]:
                self._begin_call(shares_marker=True)
            self.feed(open_call.pieces)
        self._raw.clear()

    def feed(self, pieces: Iterable[str]) -> None:
        for piece in pieces:
            if self.ended:
                return
            if piece is not PAD:  # it only fills a batch, and a row must read the same as it would alone
                self._raw.append(piece)
            self._read(piece)
        if self._calls.current:
            self._calls.current.flush()

    def feed_token(self, text: str) -> None:
        """`feed` for one short piece of ordinary text, in a turn that has not ended."""
        self._raw.append(text)
        calls = self._calls
        if calls.current and calls.current.read_in_string(text):
            return
        if rest := self._reader(self, text):
            self._read(rest)
        if calls.current:
            calls.current.flush()

    def end_with(self, spelling: str) -> None:
        """An end token that is none of Gemma's."""
        self._raw.append(spelling)
        self._end(by_marker=True)

    def finish(self, from_ids: bool) -> Reply:
        """The output is over: settle what was held, and emit `Finish`, once."""
        if not self.final:
            self._end(by_marker=False)
            self.final = self._reply(self._finish_reason(from_ids), from_ids)
            self._emit(Finish(self.final, self._row))
        return self.final

    def pack(self) -> None:
        """Shrink what is kept of a long turn. For whoever feeds it in small pieces, to call now and then."""
        pack(self._raw, self._reasoning.sent, self._answer.content.sent, self._answer.written.unread)
        if self._calls.current:
            self._calls.current.pack()

    @property
    def has_stopped(self) -> bool:
        return self._state is State.STOPPED

    @property
    def reply(self) -> Reply:
        return self.final or self._reply(None, self.tokens > 0)

    def _reply(self, finish_reason: FinishReason | None, from_ids: bool) -> Reply:
        return Reply(
            self._reasoning.text or None,
            self._answer.content.text,
            [call for call in self._calls.results if isinstance(call, ToolCall)],
            [call for call in self._calls.results if isinstance(call, InvalidCall)],
            finish_reason,
            "".join(self._raw),
            prompt_tokens=self._prompt_tokens,
            completion_tokens=self.tokens if from_ids else None,
        )

    def _finish_reason(self, from_ids: bool) -> FinishReason:
        # Text often comes with its end marker stripped. Ids don't.
        if self._state is State.CUT_OFF or (self._state is State.RAN_OUT and from_ids):
            return "length"
        return "tool_calls" if any(isinstance(call, ToolCall) for call in self._calls.results) else "stop"

    # Moving between states

    def _move(self, cue: Cue) -> None:
        if not self.ended:
            self._enter(TRANSITIONS[self._state][cue])

    def _enter(self, state: State) -> None:
        if self._state in _THINKING and state not in _THINKING:
            self._answer.after_thought()
        self._state, self._reader = state, _READERS.get(state, Turn._ignore)
        self.ended = state not in TRANSITIONS

    def _read(self, piece: str) -> None:
        if type(piece) is Marker:
            return self._read_marker(piece)
        for start in range(0, len(piece), _LONGEST_CHUNK):
            rest: str | None = piece[start : start + _LONGEST_CHUNK]
            while rest:
                rest = self._reader(self, rest)

    def _read_marker(self, marker: Marker) -> None:
        if marker in ENDS_OUTPUT:
            return self._end(by_marker=marker is not PAD, wants_result=marker is RESPONSE)
        # What was held, or came after a call, may turn out to hold another call, which then gets the marker.
        while not self.ended:
            if call := self._calls.current:
                call.read_marker(marker)
                if not call.result:
                    return
                self._leave_call(call)
                self._read(call.leftover)
            elif self._answer.takes(marker):
                return
            elif self._is_holding:
                self._settle(marker, by_marker=True)
            else:
                return self._follow_marker(marker)

    def _follow_marker(self, marker: Marker) -> None:
        if marker is THOUGHT:
            self._reasoning.start_part()
            self._move(Cue.OPENER)
        elif marker is THOUGHT_END:
            self._move(Cue.CLOSER)
        elif marker is CALL:
            self._begin_call()
        elif self._state not in _THINKING:
            self._answer.note_stray(marker)

    def _end(self, by_marker: bool, wants_result: bool = False) -> None:
        while not self.ended:
            if call := self._calls.current:
                call.end(by_marker)
                if call.cut_off and not by_marker:
                    self._move(Cue.NO_MORE)
                self._leave_call(call)
                self._read(call.leftover)
            elif self._is_holding:
                self._settle(None, by_marker)
            else:
                is_thinking = self._state in _THINKING
                if wants_result and not is_thinking:
                    self._answer.report_call_at_end()
                self._move(Cue.END if by_marker or (self._answer.is_after_call and not is_thinking) else Cue.NO_MORE)
        self._answer.content.release()

    @property
    def _is_holding(self) -> bool:
        return bool(self._held) or self._answer.is_holding

    def _settle(self, marker: Marker | None, by_marker: bool) -> None:
        """Place some held text, now that a marker or the end shows that it won't grow."""
        if self._held:
            self._settle_label(self._take_held(), marker)
        else:
            for piece in self._answer.settle(at_end=marker is None, by_marker=by_marker):
                self._read(piece)

    def _settle_label(self, text: str, marker: Marker | None) -> None:
        if self._state is State.UNOPENED and marker is THOUGHT_END:
            self._reasoning.start_part()
            self._move(Cue.CLOSER_AHEAD)
        elif self._state in _THINKING or not (text == LABEL and marker is THOUGHT_END):
            is_first = not (self._reasoning.sent or self._answer.content.started)
            if self._state is State.UNOPENED and is_first:  # later on, it may be the answer's own first word
                text = text.removeprefix(_LABEL_LINE)
            self._move(Cue.TEXT)
        else:
            return  # the label of an empty thought
        self._read(text)

    def _take_held(self, more: str = "") -> str:
        text = "".join(self._held) + more
        self._held.clear()
        return text

    # Calls

    def _begin_call(self, shares_marker: bool = False) -> None:
        if self._calls.results and self._calls.rules.only_one:
            return self._move(Cue.STOP)
        self._move(Cue.CALL_BEGINS)
        self._answer.before_call()
        self._calls.current = self._calls.new(marked=True)
        if shares_marker:
            self._calls.current.begin_under_shared_marker()

    def _leave_call(self, call: Call) -> None:
        self._calls.current = None
        self._move(Cue.CALL_ENDS)
        self._answer.after_call(call)
        if call.shares_marker:
            self._begin_call(shares_marker=True)

    # The readers

    def _read_possible_label(self, text: str) -> str | None:
        text = self._take_held(text)
        if self._state in _THINKING:
            text = text.lstrip()
        label = LABEL if self._state is State.LABEL else _LABEL_LINE
        if text.startswith(label):
            if self._state is State.STRAY_CLOSER:
                self._reasoning.start_part()
            self._move(Cue.LABEL)
            return text if self._state is State.UNOPENED else text.removeprefix(label)
        if not label.startswith(text):
            self._move(Cue.TEXT)
            return text
        if text:
            self._held.append(text)
        return None

    def _read_unopened(self, text: str) -> None:
        self._held.append(text)

    def _read_thought(self, text: str) -> None:
        self._reasoning.write(text)

    def _read_answer(self, text: str) -> str | None:
        calls = self._calls
        if calls.results and calls.rules.only_one and not text.isspace():
            self._move(Cue.STOP)
            return None
        rest = self._answer.read(text)
        if calls.current:
            self._move(Cue.CALL_BEGINS)
        return rest

    def _read_call(self, text: str) -> str:
        call, rest = self._calls.current, ""
        assert call
        if not call.marked:
            text, rest = text[:_LONGEST_UNMARKED_CHUNK], text[_LONGEST_UNMARKED_CHUNK:]
        call.read(text)
        if not call.result:
            return rest
        self._leave_call(call)
        return call.leftover + rest

    def _ignore(self, text: str) -> None:
        """The turn is over."""


_READERS: dict[State, Callable[[Turn, str], str | None]] = {
    State.START: Turn._read_possible_label,
    State.UNOPENED: Turn._read_unopened,
    State.STRAY_CLOSER: Turn._read_possible_label,
    State.LABEL: Turn._read_possible_label,
    State.MORE_LABELS: Turn._read_possible_label,
    State.THOUGHT: Turn._read_thought,
    State.ANSWER: Turn._read_answer,
    State.CALL: Turn._read_call,
}


def _shapes_of(prompt: Prompt, tools: list[Tool] | None, rules: CallRules) -> dict[str, Shape] | None:
    """None if the tools are unknown. A template shows only part of a schema, so no value is fitted to the prompt's."""
    if tools is not None:
        return {tool.name: Shape([tool.parameters], tool.parameters, typed=not rules.strict) for tool in tools}
    if prompt.declared is not None:
        return {name: Shape([schema], schema, typed=False) for name, schema in prompt.declared.items()}
    return None
