"""Checking a step's calls and running them. Whatever goes wrong becomes an error that the model can act on."""

import json
from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import tee
from typing import Any

from ..generation.event_stream import Control
from ..generation.steps import refusal_of
from ..parsing.events import ToolResult
from ..parsing.reply import InvalidCall, ToolCall
from ..tools.checking import Binder, no_such_tool
from ..tools.tool import Tool
from .results import ResultReader
from .running import Abandoned, Job, Loop, SideLoop, resolve

Approve = Callable[[ToolCall], Any]
NOT_RUN = "The turn was interrupted, and this call was not run."
_INTERRUPTED = "The turn was interrupted during this call, so it may or may not have taken effect."
_TIMES = 3
_NOTE = "This same call has now given this same result {} times in a row. Don't repeat it: try another way, or answer."


@dataclass
class RecordedCall:
    """A call, and the `tool` message that answers it. That is true at every moment, wherever an interrupt falls."""

    call: ToolCall | InvalidCall
    message: dict[str, Any]
    job: Job | None = None
    refusal: str | None = None


class Toolbox:
    def __init__(
        self, tools: list[Tool], approve: Approve | None, reader: ResultReader, timeout: float | None, together: bool
    ) -> None:
        if schema := next((tool for tool in tools if tool.function is None), None):
            raise TypeError(
                f"Chat runs its tools, but {schema.name!r} is only a schema. Pass the function, pair the two with "
                "Tool(name, description, parameters, function), or use stream()."
            )
        if timeout is not None and not (isinstance(timeout, int | float) and timeout > 0):
            raise ValueError(f"tool_timeout must be a number of seconds above 0, or None, not {timeout!r}.")
        self._binders = {tool.name: Binder(tool) for tool in tools}
        self._approve = approve
        self._reader = reader
        self._timeout = timeout
        self._together = together
        self._uses_threads = together or timeout is not None

    def run(self, records: list[RecordedCall], control: Control) -> Generator[ToolResult, None, None]:
        """Answer each record, and yield the results in call order."""
        with ExitStack() as stack:
            loop = control.loop or (stack.enter_context(SideLoop()) if self._uses_threads else None)
            stack.callback(self._settle, records)
            for group in [records] if self._together else [[record] for record in records]:
                for record in group:
                    self._admit(record, control, loop)
                for record in group:
                    self._start(record, control)
                for record in group:
                    yield self._answer(record, control)

    def _admit(self, record: RecordedCall, control: Control, loop: Loop | None) -> None:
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
        record.refusal = _refusal(resolve(self._approve(call), control.loop)) if self._approve else None
        if not record.refusal:
            record.job = Job(work, self._reader.max_tokens, loop)

    def _start(self, record: RecordedCall, control: Control) -> None:
        if record.job and control.cancelled.is_set():
            record.job, record.refusal = None, NOT_RUN
        if record.job:
            record.message["content"] = {"error": _INTERRUPTED}
            if self._uses_threads:
                record.job.start()

    def _answer(self, record: RecordedCall, control: Control) -> ToolResult:
        job, name, error = record.job, record.call.name, record.refusal
        try:
            if job:
                result = job.result(self._timeout, control.cancelled) if self._uses_threads else job.run()
                shown, result = tee(result) if hasattr(result, "__next__") else (result, result)
                record.message["content"] = self._content(shown)
                return ToolResult(record.call, result)
        except Abandoned:
            timed_out = f"{name} timed out after {self._timeout} seconds. It may or may not have taken effect."
            error = _INTERRUPTED if control.cancelled.is_set() else timed_out
        except Exception as failure:
            error = f"{name} raised {type(failure).__name__}: {failure}"
        record.message["content"] = self._reader.content({"error": error})
        return ToolResult(record.call, error=error)

    def _content(self, result: Any) -> Any:
        try:
            return self._reader.content(result)
        except Exception as failure:  # the tool has run, and the model must not think otherwise
            return f"The tool ran, but its result can't be shown ({type(failure).__name__})."

    @staticmethod
    def _settle(records: list[RecordedCall]) -> None:
        for record in records:
            if record.job:
                record.job.abandon()


def _refusal(answer: Any) -> str | None:
    """A string is what a person typed, so only a yes approves."""
    said = answer.strip() if isinstance(answer, str) else ""
    if said.lower() in ("y", "yes") if isinstance(answer, str) else answer:
        return None
    return "The user did not approve this call, so it was not run. Do not repeat it." + f" They said: {said}" * bool(
        said
    )


class RepeatGuard:
    """Follows the steps of one turn. Polling whose result changes, or a retry after other work, is left alone."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[Any, int]] = {}  # each call's result, and how often in a row it came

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


def _with_note(content: Any, note: str) -> Any:
    if isinstance(content, list):
        return [*content, {"type": "text", "text": note}]
    return {**(content if isinstance(content, dict) and "note" not in content else {"value": content}), "note": note}
