"""`Chat`: a conversation, with its settings and its cache. `exchange` has the loop that answers one message."""

import threading
import warnings
import weakref
from collections.abc import Sequence
from copy import deepcopy
from itertools import takewhile
from typing import Any

from ..core.json_values import plain_json
from ..core.types import Json, Kwargs, Message, Model, Tokenizer
from ..decoding.prefix_cache.cache import ConversationCache, PromptCache, read_cache
from ..generation.event_stream import Control, Events, EventStream
from ..generation.options import NAMES, with_our_names
from ..parsing.reply import Reply, ToolCall, Usage
from ..parsing.vocabulary import text_tokenizer
from ..prompts.continuing import past_turn_ids
from ..prompts.history import read_history
from ..prompts.media.capture import capture
from ..prompts.parts import as_dict, read_parts, text_of
from ..tools.tool import Tool, ToolSpecs, read_tools
from .context import Window
from .exchange import Exchange
from .results import as_text
from .running import running_loop
from .setup import Setup
from .toolbox import Approve, pending_calls

Content = str | Sequence[object]


class Chat:
    """A conversation in which the model's calls are run. `messages` is plain JSON: save it, and assign it to go on.

    `approve`, `tools` and `system` may be assigned at any time.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        tools: Plain or async functions, `Tool`s, or LangChain or smolagents tools.
        system: The system prompt.
        max_steps: The most model turns for one message. If none answers, the finish reason is "max_steps".
        approve: Called with each valid `ToolCall`, which runs only if this returns true, "y" or "yes". Any other
            string refuses, and the model is given it as the reason. It may raise `Pause`. By default all calls run.
        max_result_tokens: A longer result is cut for the model, with a note. `ToolResult` keeps all of it.
        max_context_tokens: Past this, the oldest exchanges, results and thoughts are left out of the prompt. By
            default, the model's context.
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
        self.approve = approve
        self._options = {
            **stream_options,
            "max_steps": max_steps,
            "max_result_tokens": max_result_tokens,
            "max_context_tokens": max_context_tokens,
            "tool_timeout": tool_timeout,
            "concurrent_tools": concurrent_tools,
        }
        self.tools = tools
        self._cache = read_cache(prompt_cache, model, default=ConversationCache)
        self._window = Window()
        self._busy = threading.Lock()
        self._latest_stream: weakref.ref[EventStream] | None = None
        self._control, self._earlier_usage = Control(), Usage()

    def __setattr__(self, name: str, value: object) -> None:
        if type(self) is Chat and name != "tools" and (name in NAMES or name in vars(self).get("_options", ())):
            warnings.warn(f"Assigning {name} changes nothing. Pass it to Chat(), or to send().", stacklevel=2)
        super().__setattr__(name, value)

    @property
    def tools(self) -> list[Tool]:
        """The tools. A change takes effect from the next step."""
        return self._tools

    @tools.setter
    def tools(self, specs: ToolSpecs | None) -> None:
        tools = read_tools(specs)
        self._setup = Setup(self._model, self._tokenizer, **self._options, tools=tools)
        self._tools = list(tools or ())

    @property
    def system(self) -> str | None:
        """The system prompt, which is the first of `messages`. A change takes effect from the next step."""
        first = as_dict(self.messages[0]) if self.messages else {}
        return text_of(read_parts(first.get("content"))) if first.get("role") in ("system", "developer") else None

    @system.setter
    def system(self, text: str | None) -> None:
        if not isinstance(text, str | None):
            raise TypeError(f"system must be text or None, not {type(text).__name__}.")
        self.messages[: 0 if self.system is None else 1] = [{"role": "system", "content": text}] if text else []

    @property
    def pending(self) -> list[ToolCall]:
        """The calls that wait, after a pause or an interrupt. `send()` with no content takes them up."""
        return [record.call for record in pending_calls(self.messages) if isinstance(record.call, ToolCall)]

    @property
    def usage(self) -> Usage:
        """The running total of all that this object has spent, in the fields of `Reply.usage`."""
        return self._earlier_usage + self._control.usage

    def send(self, content: Content | None = None, **options: Any) -> Reply:
        """Send a message, run the tools that the model calls, and return its last reply, with the `usage` of all steps.

        Args:
            content: Text, or a list of text, image and audio parts. With none, the chat goes on from where it stands:
                after a pause, after `max_steps`, or from messages that were saved then.
            options: For this call alone, in place of the chat's own, such as `thinking` or `response_schema`.
        """
        return self.stream(content, **options).reply

    async def asend(self, content: Content | None = None, **options: Any) -> Reply:
        """Like `send`, without blocking the event loop. Async tools run on it, and cancelling stops the model."""
        async with self.stream(content, **options) as events:
            async for _ in events:
                pass
            return events.reply

    def stream(self, content: Content | None = None, **options: Any) -> EventStream:
        """Like `send`, as events: for each step those of `stream()`, and then a `ToolResult` for each call.

        If an earlier message is still being answered, its stream ends with a `Finish` that says "cancelled".
        """
        if not isinstance(content, str | list | tuple | None):
            raise TypeError(f"Send a string or a list of parts, not {type(content).__name__}.")
        if fixed := options.keys() & {"system", "prompt_cache", "messages", "images"}:
            raise TypeError(f"{min(fixed)} can't be set for one message. Pass it to Chat(), or put it in the message.")
        exchange = Exchange(self, with_our_names(options))
        question = None if content is None else self._question(content, exchange.setup)
        if self._latest_stream and (unfinished := self._latest_stream()):
            unfinished._interrupt()
        if question:
            read_history([*self.messages, question])
        else:
            exchange.check_can_go_on()
        events = EventStream(self._run(exchange, question), exchange.control)
        self._latest_stream = weakref.ref(events)
        return events

    def export(self) -> list[Message]:
        """A copy of `messages` that stock chat templates render: each tool's result is text."""
        messages = deepcopy(self.messages)
        for message in messages:
            content: Json = message.get("content")
            if message.get("role") == "tool" and not isinstance(content, list):
                is_wrapped = (
                    isinstance(content, dict) and list(content) == ["value"] and isinstance(content["value"], list)
                )
                message["content"] = as_text(content["value"] if is_wrapped else content)
        return messages

    def _question(self, content: Content, setup: Setup) -> Message:
        """With its media as they are now, since a file may be overwritten or deleted."""
        read_history([{"role": "user", "content": content}])
        if isinstance(content, str) or text_tokenizer(self._tokenizer) is self._tokenizer:
            return {"role": "user", "content": plain_json(content)}
        settings = setup.options.processor_kwargs or {}
        parts = (part for given in content for part in read_parts([given]))
        return {"role": "user", "content": [one if one["type"] == "text" else capture(one, settings) for one in parts]}

    def _setup_with(self, options: Kwargs) -> Setup:
        if self._tools != (self._setup.options.tools or []):  # the list was edited in place
            self.tools = self._tools
        if not options:
            return self._setup
        return Setup(self._model, self._tokenizer, **{**self._options, "tools": self._setup.options.tools, **options})

    def _run(self, exchange: Exchange, question: Message | None) -> Events:
        if self._busy.locked() and self._control.loop and self._control.loop is running_loop():
            raise RuntimeError("The last turn is still ending on this event loop. Use `async for` with chat.stream().")
        with self._busy:
            self._control.wait()
            self._earlier_usage, self._control = self.usage, exchange.control
            try:
                yield from exchange.answer(question) if question else exchange.go_on()
            finally:
                self._control.after_worker = self._settle_cache
            self._control.wait()

    def _settle_cache(self) -> None:
        """A chat that has paused goes on from all that is cached, thoughts included."""
        if isinstance(self._cache, ConversationCache) and self.messages and not self.pending:
            history = read_history(self.messages)
            steps = list(takewhile(lambda entry: entry.role == "assistant", reversed(history)))
            self._cache.settle(past_turn_ids(self._tokenizer, steps[::-1]))
