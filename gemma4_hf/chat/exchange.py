"""The loop that runs tools until the model answers."""

from dataclasses import replace
from typing import Protocol

from ..core.types import Kwargs, Message, Tokenizer
from ..decoding.prefix_cache.cache import PromptCache
from ..generation.event_stream import Control, Events
from ..generation.steps import Step, run_steps, with_answer
from ..parsing.events import Finish
from ..parsing.reply import Reply, ToolCall
from ..prompts.continuing import asks_for_thoughts, extended, result_ids
from ..prompts.history import read_history
from ..prompts.parts import as_dict
from ..tools.tool import Tool
from .context import Window
from .setup import Setup
from .toolbox import Approve, RepeatGuard, pending_calls, record_step


class _Chat(Protocol):
    """What the loop uses of a `Chat`."""

    messages: list[Message]
    approve: Approve | None
    _tokenizer: Tokenizer
    _cache: PromptCache | None
    _window: Window

    @property
    def tools(self) -> list[Tool]: ...
    @property
    def system(self) -> str | None: ...
    @property
    def pending(self) -> list[ToolCall]: ...
    def _setup_with(self, options: Kwargs) -> Setup: ...


class Exchange:
    """The steps that follow one `send()`."""

    def __init__(self, chat: _Chat, options: Kwargs) -> None:
        self._chat, self._options = chat, {name: value for name, value in options.items() if name != "approve"}
        self._own_approve = {name: value for name, value in options.items() if name == "approve"}
        self.control = Control()
        self._take_settings()

    def _take_settings(self) -> None:
        self.setup = self._chat._setup_with(self._options)
        self._tools, self._system = list(self._chat.tools), self._chat.system

    @property
    def _settings_have_changed(self) -> bool:
        return (self._tools, self._system) != (self._chat.tools, self._chat.system)

    @property
    def _approver(self) -> Approve | None:
        approve: Approve | None = self._own_approve.get("approve", self._chat.approve)
        return approve

    def _approve(self, call: ToolCall) -> object:
        return self._approver is None or self._approver(call)

    def check_can_go_on(self) -> None:
        last = read_history(self._chat.messages)[-1] if self._chat.messages else None
        if last is None or not (last.calls or last.role == "user"):
            raise ValueError("This chat has nothing to go on from: no call or message waits. Send a message.")
        if self._approver is None and any(record.needs_approval for record in pending_calls(self._chat.messages)):
            raise ValueError(
                "These calls wait for approval, but the chat has no approve. "
                "Assign one, as in chat.approve = lambda call: True, or send a message to refuse them."
            )

    def answer(self, question: Message) -> Events:
        messages = self._chat.messages
        waiting = [(record, dict(record.message)) for record in pending_calls(messages)]
        for record, _ in waiting:
            record.pass_over()
        messages.append(question)
        try:
            yield from self._steps(is_new=True)
        finally:
            if messages and messages[-1] is question:  # nothing came of it, so it can simply be sent again
                messages.pop()
                for record, before in waiting:
                    record.message |= before

    def go_on(self) -> Events:
        self.check_can_go_on()
        self._take_settings()
        if (yield from self.setup.toolbox.run(pending_calls(self._chat.messages), self._approve, self.control)):
            yield self._finish(Reply(tool_calls=self._chat.pending, finish_reason="paused"))
        elif not self.control.cancelled.is_set():
            yield from self._steps(is_new=as_dict(self._chat.messages[-1]).get("role") == "user")

    def _steps(self, is_new: bool) -> Events:
        chat, control, guard = self._chat, self.control, RepeatGuard()
        inputs, is_stuck = None, False
        for number in range(1, self.setup.max_steps + 1):
            if self._settings_have_changed:
                self._take_settings()
                inputs = None
            setup, is_first, is_last = self.setup, is_new and number == 1, number == self.setup.max_steps
            generation = setup.first_step if is_first else setup.without_calls if is_stuck else setup.later_steps
            inputs = inputs or setup.context.prompt(chat.messages, chat._window)
            seed_offset = sum(as_dict(message).get("role") == "assistant" for message in chat.messages)
            (step,) = yield from run_steps(generation, inputs, control, chat._cache, seed_offset)
            if not is_first:
                step = yield from with_answer(step, generation, control, chat._cache, seed_offset)
            reply = step.reply
            if reply.finish_reason == "cancelled":
                self._finish(reply)
                return
            if reply.finish_reason == "loop" or not (reply.tool_calls or reply.invalid_calls):
                chat.messages.append(replace(reply, tool_calls=[]).to_message())
                break
            messages, records = record_step(step, needs_approval=self._approver is not None)
            chat.messages += messages
            if not is_last:
                yield Finish(reply)
            if (yield from setup.toolbox.run(records, self._approve, control)):
                reply = setup.first_step.with_parsed(replace(reply, finish_reason="paused"))
                break
            if control.cancelled.is_set():
                return
            is_stuck = setup.options.stop_loops and guard.review(records)
            inputs = None if is_last else self._appended(step, messages)
        else:
            reply = setup.first_step.with_parsed(replace(reply, finish_reason="max_steps"))
        yield self._finish(reply)

    def _finish(self, reply: Reply) -> Finish:
        self.control.final = replace(reply, usage=self.control.usage)
        return Finish(self.control.final)

    def _appended(self, step: Step, messages: list[Message]) -> Kwargs | None:
        """The ids that the model really wrote, which rendering again would not reproduce, and then the results."""
        reply = step.reply
        # The model would copy its own malformed calls, so those are rendered afresh.
        is_clean = not reply.invalid_calls and not any(call.repairs for call in reply.tool_calls)
        has_media = any(isinstance(message["content"], list) for message in messages)
        if not is_clean or has_media or reply.finish_reason != "tool_calls":
            return None
        thinking = asks_for_thoughts(step.inputs["input_ids"][0, :16].tolist())
        inputs = extended(step.inputs, step.written + result_ids(self._chat._tokenizer, messages, thinking))
        return inputs if self.setup.context.holds(inputs) else None
