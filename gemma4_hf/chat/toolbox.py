"""Checking a step's calls and running them. Whatever goes wrong becomes an error that the model can act on."""

from collections.abc import Callable, Generator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import tee
from typing import Any

from ..generation.event_stream import Control
from ..parsing.events import ToolResult
from ..parsing.reply import InvalidCall, ToolCall
from ..tools.checking import Binder
from ..tools.tool import Tool
from .refusals import refusal_of
from .results import ResultReader
from .running import Abandoned, Job, Loop, SideLoop, resolve

Approve = Callable[[ToolCall], Any]
NOT_RUN = "The turn was interrupted, and this call was not run."
_INTERRUPTED = "The turn was interrupted during this call, so it may or may not have taken effect."


@dataclass
class Slot:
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

    def run(self, slots: list[Slot], control: Control) -> Generator[ToolResult, None, None]:
        """Answer each slot, and yield the results in call order."""
        with ExitStack() as stack:
            loop = control.loop or (stack.enter_context(SideLoop()) if self._uses_threads else None)
            stack.callback(self._settle, slots)
            for group in [slots] if self._together else [[slot] for slot in slots]:
                for slot in group:
                    self._admit(slot, control, loop)
                for slot in group:
                    self._start(slot, control)
                for slot in group:
                    yield self._answer(slot, control)

    def _admit(self, slot: Slot, control: Control, loop: Loop | None) -> None:
        call = slot.call
        if isinstance(call, InvalidCall):
            slot.refusal = refusal_of(call)
            return
        if call.name not in self._binders:
            slot.refusal = f"There is no tool named {call.name}. The tools are: {', '.join(self._binders) or 'none'}."
            return
        try:
            work = self._binders[call.name].bind(call.arguments)
        except ValueError as problems:
            slot.refusal = f"{call.name} was not run. Correct its arguments: {problems}."
            return
        slot.refusal = _refusal(resolve(self._approve(call), control.loop)) if self._approve else None
        if not slot.refusal:
            slot.job = Job(work, self._reader.max_tokens, loop)

    def _start(self, slot: Slot, control: Control) -> None:
        if slot.job and control.cancelled.is_set():
            slot.job, slot.refusal = None, NOT_RUN
        if slot.job:
            slot.message["content"] = {"error": _INTERRUPTED}
            if self._uses_threads:
                slot.job.start()

    def _answer(self, slot: Slot, control: Control) -> ToolResult:
        job, name, error = slot.job, slot.call.name, slot.refusal
        try:
            if job:
                result = job.result(self._timeout, control.cancelled) if self._uses_threads else job.run()
                shown, result = tee(result) if hasattr(result, "__next__") else (result, result)
                slot.message["content"] = self._content(shown)
                return ToolResult(slot.call, result)
        except Abandoned:
            timed_out = f"{name} timed out after {self._timeout} seconds. It may or may not have taken effect."
            error = _INTERRUPTED if control.cancelled.is_set() else timed_out
        except Exception as failure:
            error = f"{name} raised {type(failure).__name__}: {failure}"
        slot.message["content"] = self._reader.content({"error": error})
        return ToolResult(slot.call, error=error)

    def _content(self, result: Any) -> Any:
        try:
            return self._reader.content(result)
        except Exception as failure:  # the tool has run, and the model must not think otherwise
            return f"The tool ran, but its result can't be shown ({type(failure).__name__})."

    @staticmethod
    def _settle(slots: list[Slot]) -> None:
        for slot in slots:
            if slot.job:
                slot.job.abandon()


def _refusal(answer: Any) -> str | None:
    """A string is what a person typed, so only a yes approves."""
    said = answer.strip() if isinstance(answer, str) else ""
    if said.lower() in ("y", "yes") if isinstance(answer, str) else answer:
        return None
    return "The user did not approve this call, so it was not run. Do not repeat it." + f" They said: {said}" * bool(
        said
    )
