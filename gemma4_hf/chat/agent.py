"""The loop that runs tools until the model answers."""

import threading
import weakref
from collections.abc import Generator, Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any

from ..core.json_values import plain_json
from ..core.types import Message, Model, Tokenizer
from ..decoding.prefix_cache.cache import ConversationCache, PromptCache, read_cache
from ..generation.event_stream import Control, Events, EventStream
from ..generation.options import with_our_names
from ..generation.steps import Step, recorded, run_steps, with_answer
from ..parsing.events import Event, Finish
from ..parsing.reply import InvalidCall, Reply, ToolCall
from ..parsing.vocabulary import text_tokenizer
from ..prompts.continuing import extended, past_turn_ids, result_ids
from ..prompts.history import read_history
from ..prompts.media.capture import capture
from ..prompts.parts import read_parts
from ..tools.tool import ToolSpecs, read_tools
from .results import as_text
from .running import running_loop
from .setup import Setup
from .toolbox import NOT_RUN, Approve, RecordedCall, RepeatGuard


class Chat:
    """A conversation in which the model's calls are run. `messages` is plain JSON: save it, and assign it to go on.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        tools: Plain or async functions, `Tool`s, or LangChain or smolagents tools.
        system: The system prompt.
        max_steps: The most model turns for one message. If none answers, the finish reason is "max_steps".
        approve: Called with each valid `ToolCall`, which runs only if this returns true, "y" or "yes". Any other
            string refuses, and the model is given it as the reason. By default all calls run.
        max_result_tokens: A longer result is cut for the model, with a note. `ToolResult` keeps all of it.
        max_context_tokens: Past this, the oldest turns are left out of the prompt. By default, the model's context.
        tool_timeout: Seconds after which a call becomes an error. With one, tools run on threads.
        concurrent_tools: Run one step's calls together, on threads. Results keep the order of the calls.
        prompt_cache: A `PromptCache` to share with other chats, or False for none. By default it keeps its own.
        stream_options: Those of `stream()`, but `constrain` is "shape" by default.
            A forced `tool_choice` holds for the first step of each message.
    """

    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        *,
        tools: ToolSpecs | None = None,
        system: str | None = None,
        max_steps: int = 10,
        approve: Approve | None = None,
        max_result_tokens: int = 25_000,
        max_context_tokens: int | None = None,
        tool_timeout: float | None = None,
        concurrent_tools: bool = False,
        prompt_cache: PromptCache | bool | None = None,
        **stream_options: Any,
    ) -> None:
        if "messages" in stream_options:
            raise TypeError("To go on from saved messages, assign them: chat.messages = saved.")
        self.messages: list[Message] = [{"role": "system", "content": system}] if system else []
        self._model, self._tokenizer = model, tokenizer
        self._made_with = {
            **stream_options,
            "tools": read_tools(tools),
            "max_steps": max_steps,
            "approve": approve,
            "max_result_tokens": max_result_tokens,
            "max_context_tokens": max_context_tokens,
            "tool_timeout": tool_timeout,
            "concurrent_tools": concurrent_tools,
        }
        self._setup = Setup(model, tokenizer, **self._made_with)
        self._cache = read_cache(prompt_cache, model, default=ConversationCache)
        self._busy = threading.Lock()
        self._latest_stream: weakref.ref[EventStream] | None = None
        self._tool_loop: object = None
        self._control = Control()

    def send(self, content: Any, **options: Any) -> Reply:
        """Send a message, run the tools that the model calls, and return its last reply.

        Args:
            content: Text, or a list of text, image and audio parts.
            options: For this message alone, in place of the chat's own, such as `thinking` or `response_schema`.
        """
        return self.stream(content, **options).reply

    async def asend(self, content: Any, **options: Any) -> Reply:
        """Like `send`, without blocking the event loop. Async tools run on it, and cancelling stops the model."""
        async with self.stream(content, **options) as events:
            async for _ in events:
                pass
            return events.reply

    def stream(self, content: Any, **options: Any) -> EventStream:
        """Like `send`, as events: for each step those of `stream()`, and then a `ToolResult` for each call.

        If an earlier message is still being answered, its stream ends with a `Finish` that says "cancelled".
        """
        if not isinstance(content, str | list | tuple):
            raise TypeError(f"Send a string or a list of parts, not {type(content).__name__}.")
        setup = self._setup_with(options) if options else self._setup
        read_history([{"role": "user", "content": content}])
        question = {"role": "user", "content": self._captured(content, setup)}
        if self._latest_stream and (unfinished := self._latest_stream()):
            unfinished._interrupt()
        read_history([*self.messages, question])
        control = Control()
        events = EventStream(self._exchange(question, setup, control), control)
        self._latest_stream = weakref.ref(events)
        return events

    def _setup_with(self, options: dict[str, Any]) -> Setup:
        if fixed := options.keys() & {"system", "prompt_cache", "messages", "images"}:
            raise TypeError(f"{min(fixed)} can't be set for one message. Pass it to Chat(), or put it in the message.")
        return Setup(self._model, self._tokenizer, **self._made_with | with_our_names(options))

    def export(self) -> list[Message]:
        """A copy of `messages` that stock chat templates render: each tool's result is text."""
        messages = deepcopy(self.messages)
        for message in messages:
            content: Any = message.get("content")
            if message.get("role") == "tool" and not isinstance(content, list):
                is_wrapped = (
                    isinstance(content, dict) and list(content) == ["value"] and isinstance(content["value"], list)
                )
                message["content"] = as_text(content["value"] if is_wrapped else content)
        return messages

    def _captured(self, content: Any, setup: Setup) -> Any:
        """Media as they are now, since a file may be overwritten or deleted."""
        if isinstance(content, str) or text_tokenizer(self._tokenizer) is self._tokenizer:
            return plain_json(content)
        settings = setup.options.processor_kwargs or {}
        parts = (part for given in content for part in read_parts([given]))
        return [part if part["type"] == "text" else capture(part, settings) for part in parts]

    def _exchange(self, question: Message, setup: Setup, control: Control) -> Events:
        if self._busy.locked() and self._tool_loop and self._tool_loop is running_loop():
            raise RuntimeError("The last turn is still ending on this event loop. Use `async for` with chat.stream().")
        with self._busy:
            self._control.wait()
            self._control, self._tool_loop = control, control.loop
            self.messages.append(question)
            start = len(self.messages)
            try:
                yield from self._steps(setup, control)
            finally:
                if self.messages[-1] is question:  # nothing came of it, so it can simply be sent again
                    self.messages.pop()
                if isinstance(self._cache, ConversationCache):
                    control.after_worker = partial(_settle, self._cache, self._tokenizer, self.messages[start:])
            control.wait()

    def _steps(self, setup: Setup, control: Control) -> Events:
        generation, inputs, guard = setup.first_step, setup.context.prompt(self.messages), RepeatGuard()
        for number in range(1, setup.max_steps + 1):
            (step,) = yield from run_steps(generation, inputs, control, self._cache, number - 1)
            if number > 1:
                step = yield from with_answer(step, generation, control, self._cache, number - 1)
            reply = step.reply
            if reply.finish_reason == "cancelled":
                control.final = reply
                return
            if reply.finish_reason == "loop" or not (reply.tool_calls or reply.invalid_calls):
                self.messages.append(replace(reply, tool_calls=[]).to_message())
                break
            step_start, is_last = len(self.messages), number == setup.max_steps
            records = yield from self._run_calls(setup, reply, control, is_last)
            if control.cancelled.is_set():
                return
            is_stuck = setup.options.stop_loops and guard.review(records)
            if not is_last:
                generation = setup.without_calls if is_stuck else setup.later_steps
                inputs = self._next_inputs(setup, step, self.messages[step_start:])
        else:
            reply = setup.first_step.with_parsed(replace(reply, finish_reason="max_steps"))
        control.final = reply
        yield Finish(reply)

    def _run_calls(
        self, setup: Setup, reply: Reply, control: Control, is_last: bool
    ) -> Generator[Event, None, list[RecordedCall]]:
        said, *answers = recorded(reply, {"error": NOT_RUN})
        calls: list[ToolCall | InvalidCall] = [*reply.tool_calls, *reply.invalid_calls]
        self.messages += [said, *answers]
        if not is_last:
            yield Finish(reply)
        records = list(map(RecordedCall, calls, answers))
        yield from setup.toolbox.run(records, control)
        return records

    def _next_inputs(self, setup: Setup, step: Step, messages: list[Message]) -> Mapping[str, Any]:
        """Append the results to the ids that the model really wrote, which rendering again would not reproduce."""
        reply = step.reply
        # The model would copy its own malformed calls, so those are rendered afresh.
        is_clean = not reply.invalid_calls and not any(call.repairs for call in reply.tool_calls)
        has_media = any(isinstance(message["content"], list) for message in messages)
        if is_clean and not has_media and reply.finish_reason == "tool_calls":
            inputs = extended(step.inputs, step.written + result_ids(self._tokenizer, messages, setup.options.thinking))
            if setup.context.holds(inputs):
                return inputs
        return setup.context.prompt(self.messages)


def _settle(cache: ConversationCache, tokenizer: Tokenizer, steps: list[Message]) -> None:
    cache.settle(past_turn_ids(tokenizer, steps))
