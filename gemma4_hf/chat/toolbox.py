"""Checking a call and running its function. Whatever goes wrong becomes an error that the model can act on."""

import asyncio
import inspect
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from typing import Any

from ..generation.event_stream import Control
from ..parsing.events import ToolResult
from ..parsing.reply import InvalidCall, ToolCall
from ..prompts.storage import plain_json
from ..tools.checking import find_problems
from ..tools.tool import Tool

Approve = Callable[[ToolCall], Any]
NOT_RUN = "The turn was interrupted, and this call was not run."
INTERRUPTED = "The turn was interrupted during this call, so it may or may not have taken effect."


class Toolbox:
    def __init__(self, tools: list[Tool], approve: Approve | None) -> None:
        if schema := next((tool for tool in tools if tool.function is None), None):
            raise TypeError(
                f"Chat runs its tools, but {schema.name!r} is only a schema. Pass the function, or use stream()."
            )
        self._tools = {tool.name: tool for tool in tools}
        self._approve = approve

    def refusal(self, call: ToolCall | InvalidCall, control: Control) -> ToolResult | None:
        """The error for a call that must not run."""
        if isinstance(call, InvalidCall):
            return ToolResult(call, error=f"This call was not run, because {call.reason}.")
        if error := self._objection(call):
            return ToolResult(call, error=error)
        if self._approve and not _resolve(self._approve(call), control):
            return ToolResult(call, error="The user did not approve this call, so it was not run. Do not repeat it.")
        return ToolResult(call, error=NOT_RUN) if control.cancelled.is_set() else None

    def run(self, call: ToolCall, control: Control) -> ToolResult:
        function = self._tools[call.name].function
        assert function
        try:
            result = _resolve(function(**deepcopy(call.arguments)), control)
        except Exception as failure:
            return ToolResult(call, error=f"{call.name} raised {type(failure).__name__}: {failure}")
        return ToolResult(call, result)

    def _objection(self, call: ToolCall) -> str | None:
        if call.name not in self._tools:
            return f"There is no tool named {call.name}. The tools are: {', '.join(self._tools) or 'none'}."
        problems = find_problems(self._tools[call.name], call.arguments)
        return f"{call.name} was not run. Correct its arguments: {'; '.join(problems)}." if problems else None


def tool_message(call_id: str, name: str, outcome: ToolResult) -> dict[str, Any]:
    try:
        content = plain_json(outcome.result if outcome.error is None else {"error": outcome.error})
    except (TypeError, ValueError, RecursionError):  # the tool has run, so something of its result must be kept
        content = repr(outcome.result)
    # A bare list could be taken for content parts. The templates render this the same.
    return {
        "role": "tool",
        "tool_call_id": call_id,
        "name": name,
        "content": {"value": content} if isinstance(content, list) else content,
    }


def _resolve(value: Any, control: Control) -> Any:
    """Wait for an async function: on an async reader's own loop if there is one, since its clients belong to that."""
    if not inspect.isawaitable(value):
        return value
    if control.loop:
        return asyncio.run_coroutine_threadsafe(_wait_for(value), control.loop).result()
    if running_loop() is None:
        return asyncio.run(_wait_for(value))
    with ThreadPoolExecutor(1) as executor:  # a notebook's loop is running, but we are blocking it
        return executor.submit(asyncio.run, _wait_for(value)).result()


async def _wait_for(value: Awaitable[Any]) -> Any:
    return await value


def running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None
