"""Checking a step's calls and running them. Whatever goes wrong becomes an error that the model can act on.

Each call has its `tool` message from the start, and that is true at every moment, wherever a pause, an interrupt or a
save falls. Until the call is started or refused, the message is marked `pending`. So no call can run twice.
"""

import json
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import takewhile, tee

from ..core.log import log
from ..core.types import Json, Message
from ..generation.event_stream import Control
from ..generation.steps import Step, recorded, refusal_of
from ..parsing.events import ToolResult
from ..parsing.reply import InvalidCall, ToolCall
from ..prompts.history import read_history
from ..prompts.parts import as_dict
from ..tools.checking import Binder, no_such_tool
from ..tools.tool import Tool
from .results import ResultReader
from .running import Abandoned, Job, Loop, SideLoop, resolve

Approve = Callable[[ToolCall], object]
_NOT_RUN = "The turn was interrupted, and this call was not run."
_INTERRUPTED = "The turn was interrupted during this call, so it may or may not have taken effect."
_WAITING = "This call has not been run, since it waits for the user's approval."
_REFUSED = "The user did not approve this call, so it was not run. Do not repeat it."
_APPROVAL = "approval"  # as `pending`: whichever chat takes the call up must have an `approve`
_TIMES = 3
_NOTE = "This same call has now given this same result {} times in a row. Don't repeat it: try another way, or answer."


class Pause(Exception):
    """Raise this from `approve` to decide later. The message ends with the finish reason "paused"."""


@dataclass
class RecordedCall:
    """A call, and the `tool` message that answers it."""

    call: ToolCall | InvalidCall
    message: Message
    job: Job | None = None
    refusal: str | None = None

    @property
    def needs_approval(self) -> bool:
        return bool(self.message.get("pending") == _APPROVAL)

    def answer(self, content: Json) -> None:
        self.message.pop("pending", None)
        self.message.pop("repairs", None)
        self.message["content"] = content

    def pass_over(self) -> None:
        """The user has sent a new message instead."""
        self.answer({"error": _REFUSED if self.message["content"] == {"error": _WAITING} else _NOT_RUN})


def record_step(step: Step, needs_approval: bool) -> tuple[list[Message], list[RecordedCall]]:
    """The messages for a step none of whose calls has run yet."""
    said, *answers = recorded(step, {"error": _NOT_RUN})
    for call, answer in zip(step.calls, answers, strict=True):
        if isinstance(call, ToolCall):
            answer["pending"] = _APPROVAL if needs_approval else True
            answer |= {"repairs": list(call.repairs)} if call.repairs else {}
    return [said, *answers], list(map(RecordedCall, step.calls, answers))


def pending_calls(messages: list[Message]) -> list[RecordedCall]:
    """Those of the last step."""
    answers = list(takewhile(lambda message: as_dict(message).get("role") == "tool", reversed(messages)))
    waiting = {answer.get("tool_call_id"): answer for answer in answers if as_dict(answer).get("pending")}
    if not waiting:
        return []
    return [
        RecordedCall(ToolCall(call.id, call.name, call.arguments, tuple(answer.get("repairs", ()))), answer)
        for call in read_history(messages[-len(answers) - 1 :])[-1].calls
        if call.id and (answer := waiting.get(call.id))
    ]


class Toolbox:
    def __init__(self, tools: list[Tool], reader: ResultReader, timeout: float | None, together: bool) -> None:
        if schema := next((tool for tool in tools if tool.function is None), None):
            raise TypeError(
                f"Chat runs its tools, but {schema.name!r} is only a schema. Pass the function, pair the two with "
                "Tool(name, description, parameters, function), or use stream()."
            )
        if timeout is not None and not (isinstance(timeout, int | float) and timeout > 0):
            raise ValueError(f"tool_timeout must be a number of seconds above 0, or None, not {timeout!r}.")
        self._binders = {tool.name: Binder(tool) for tool in tools}
        self._reader = reader
        self._timeout = timeout
        self._together = together
        self._uses_threads = together or timeout is not None

    def run(self, records: list[RecordedCall], approve: Approve, control: Control) -> Generator[ToolResult, None, bool]:
        """Answer each call, and yield the results in call order. True if `approve` paused."""
        with ExitStack() as stack:
            loop = control.loop or (stack.enter_context(SideLoop()) if self._uses_threads else None)
            stack.callback(self._settle, records)
            for first in [0] if self._together else range(len(records)):
                group = records if self._together else [records[first]]
                try:
                    for record in group:
                        self._admit(record, approve, control, loop)
                except Pause:
                    yield from self._pause(records[first:], control)
                    return True
                for record in group:
                    self._start(record, control)
                for record in group:
                    yield self._answer(record, control)
        return False

    def _pause(self, records: list[RecordedCall], control: Control) -> list[ToolResult]:
        """The later calls wait too, since they may depend on this one."""
        for record in records:
            record.job = None
            if isinstance(record.call, InvalidCall):
                record.refusal = refusal_of(record.call)
            elif not record.refusal:
                record.message |= {"content": {"error": _WAITING}, "pending": _APPROVAL}
        return [self._answer(record, control) for record in records if record.refusal]

    def _admit(self, record: RecordedCall, approve: Approve, control: Control, loop: Loop | None) -> None:
        call = record.call
        if isinstance(call, InvalidCall):
            record.refusal = refusal_of(call)
            return
        if call.name not in self._binders:
            record.refusal = f"{call.name} was not run, because {no_such_tool(call.name, self._binders)}."
            return
        try:
            work = self._binders[call.name].bind(call.arguments)
        except ValueError as problems:
            record.refusal = f"{call.name} was not run. Correct its arguments: {problems}."
            return
        record.refusal = _refusal(resolve(approve(call), control.loop))
        if not record.refusal:
            record.job = Job(work, self._reader.max_tokens, loop)

    def _start(self, record: RecordedCall, control: Control) -> None:
        if record.job and control.cancelled.is_set():
            record.job, record.refusal = None, _NOT_RUN
        if record.job:
            record.answer({"error": _INTERRUPTED})
            if self._uses_threads:
                record.job.start()

    def _answer(self, record: RecordedCall, control: Control) -> ToolResult:
        job, name, error = record.job, record.call.name, record.refusal
        try:
            if job:
                result = job.result(self._timeout, control.cancelled) if self._uses_threads else job.run()
                shown, result = tee(result) if isinstance(result, Iterator) else (result, result)
                record.answer(self._content(shown))
                log.debug("%s returned %r", name, record.message["content"])
                return ToolResult(record.call, result)
        except Abandoned:
            timed_out = f"{name} timed out after {self._timeout} seconds. It may or may not have taken effect."
            error = _INTERRUPTED if control.cancelled.is_set() else timed_out
        except Exception as failure:
            log.debug("%s raised:", name, exc_info=True)
            error = f"{name} raised {type(failure).__name__}: {failure}"
        log.debug("The model is told: %r", error)
        if error != _NOT_RUN:  # that one still waits
            record.answer(self._reader.content({"error": error}))
        return ToolResult(record.call, error=error)

    def _content(self, result: object) -> Json:
        try:
            return self._reader.content(result)
        except Exception as failure:  # the tool has run, and the model must not think otherwise
            log.debug("A result can't be shown:", exc_info=True)
            return f"The tool ran, but its result can't be shown ({type(failure).__name__})."

    @staticmethod
    def _settle(records: list[RecordedCall]) -> None:
        for record in records:
            if record.job:
                record.job.abandon()


def _refusal(answer: object) -> str | None:
    """A string is what a person typed, so only a yes approves."""
    said = answer.strip() if isinstance(answer, str) else ""
    if said.lower() in ("y", "yes") if isinstance(answer, str) else answer:
        return None
    return f"{_REFUSED} They said: {said}" if said else _REFUSED


class RepeatGuard:
    """Follows the steps of one turn. Polling whose result changes, or a retry after other work, is left alone."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[Json, int]] = {}  # each call's result, and how often in a row it came

    def review(self, records: list[RecordedCall]) -> bool:
        """Add a note to each fruitless call's result. True if the model has had one before, and still goes on."""
        keys = [_identity(record) for record in records]
        was_told = any(self._latest.get(key, (None, 0))[1] >= _TIMES for key in keys)
        has_news = False
        for key, record in zip(keys, records, strict=True):
            content = record.message["content"]
            earlier, times = self._latest.get(key, (None, 0))
            is_same = key in self._latest and content == earlier
            has_news |= not is_same
            times = times + 1 if is_same else 1
            self._latest[key] = content, times
            if times >= _TIMES:
                record.message["content"] = _with_note(content, _NOTE.format(times))
        if has_news:
            self._latest |= {key: (content, 0) for key, (content, _) in self._latest.items() if key not in keys}
        return was_told and not has_news


def _identity(record: RecordedCall) -> str:
    call = record.call
    return json.dumps([call.name, call.arguments], sort_keys=True) if isinstance(call, ToolCall) else call.raw


def _with_note(content: Json, note: str) -> Json:
    if isinstance(content, list):
        return [*content, {"type": "text", "text": note}]
    return {**(content if isinstance(content, dict) and "note" not in content else {"value": content}), "note": note}
