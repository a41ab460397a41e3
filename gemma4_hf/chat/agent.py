"""The loop that runs tools until the model answers."""

import threading
import weakref
from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

import torch

from ..generation.cache import CacheKeeper, has_media
from ..generation.event_stream import Control, Events, EventStream
from ..generation.generation import Generation
from ..generation.models import setting
from ..generation.streaming import run_turn, streaming_options
from ..hooks.checks import check_count
from ..parsing.calls.call import new_call_id
from ..parsing.events import Finish, ToolResult
from ..parsing.markers import CALL_END, END_IDS
from ..parsing.reply import InvalidCall, Reply, ToolCall
from ..prompts.build import build_prompt
from ..prompts.history import read_history
from ..prompts.storage import plain_json
from ..tools.tool import ToolSpecs
from .toolbox import INTERRUPTED, NOT_RUN, Approve, Toolbox, running_loop, tool_message

Message = dict[str, Any]


class Chat:
    """A conversation in which the model's calls are run. `messages` is plain JSON: save it, and assign it to go on.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        tools: Plain or async functions, with type hints and docstrings.
        system: The system prompt.
        max_steps: The most model turns for one message. If none answers, the finish reason is "max_steps".
        approve: Called with each valid `ToolCall`, which runs only if this returns true. By default all run.
        stream_options: Those of `stream()`, but `constrain` is "shape" by default.
            A forced `tool_choice` holds for the first step of each message.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        *,
        tools: ToolSpecs | None = None,
        system: str | None = None,
        max_steps: int = 10,
        approve: Approve | None = None,
        **stream_options: Any,
    ) -> None:
        if "messages" in stream_options:
            raise TypeError("To go on from saved messages, assign them: chat.messages = saved.")
        self.messages: list[Message] = [{"role": "system", "content": system}] if system else []
        self._tokenizer = tokenizer
        options = streaming_options({"tools": tools, "constrain": "shape", **stream_options})
        self._toolbox = Toolbox(options.tools or [], approve)
        self._max_steps = check_count("max_steps", max_steps, minimum=1)
        self._thinking = options.thinking
        self._first_step = self._later_steps = Generation(model, tokenizer, options)
        if options.must_call:  # or the model could never answer
            self._later_steps = Generation(model, tokenizer, replace(options, tool_choice="auto"))
        if (setting(model, stream_options, "num_return_sequences") or 1) > 1:
            raise ValueError("A Chat follows one sequence. Leave out num_return_sequences, or use stream().")
        self._caches = CacheKeeper(model, stream_options)
        self._busy = threading.Lock()
        self._latest_stream: weakref.ref[EventStream] | None = None
        self._tool_loop: object = None

    def send(self, content: Any) -> Reply:
        """Send text, or a list of text, image and audio parts, and return the model's last reply."""
        return self.stream(content).reply

    def stream(self, content: Any) -> EventStream:
        """Like `send`, as events: for each step those of `stream()`, and then a `ToolResult` for each call."""
        if not isinstance(content, str | list | tuple):
            raise TypeError(f"Send a string or a list of parts, not {type(content).__name__}.")
        if self._latest_stream and (unfinished := self._latest_stream()):
            unfinished.close()
        question = {"role": "user", "content": plain_json(content)}
        read_history([*self.messages, question])
        control = Control()
        events = EventStream(self._exchange(question, control), control)
        self._latest_stream = weakref.ref(events)
        return events

    def _exchange(self, question: Message, control: Control) -> Events:
        if self._busy.locked() and self._tool_loop and self._tool_loop is running_loop():
            raise RuntimeError("The last turn is still ending on this event loop. Use `async for` with chat.stream().")
        with self._busy:
            self._tool_loop = control.loop
            self.messages.append(question)
            try:
                yield from self._steps(control)
            finally:
                if self.messages[-1] is question:  # nothing came of it, so it can simply be sent again
                    self.messages.pop()

    def _steps(self, control: Control) -> Events:
        inputs = self._first_step.prompt(self.messages)
        for step in range(1, self._max_steps + 1):
            cached = self._caches.with_cache(inputs)
            generation = self._later_steps if step > 1 else self._first_step
            (reply,), sequences = yield from run_turn(generation, cached, control)
            if reply.finish_reason == "cancelled":
                return
            sequence = sequences[0].tolist()
            self._caches.keep(cached, sequence)
            if reply.finish_reason == "loop" or not (reply.tool_calls or reply.invalid_calls):
                self.messages.append(replace(reply, tool_calls=[]).to_message())
                break
            step_start = len(self.messages)
            yield from self._run_calls(reply, control, is_last=step == self._max_steps)
            if control.cancelled.is_set():
                return
            inputs = self._extend(inputs, sequence, reply, self.messages[step_start:])
        else:
            reply = replace(reply, finish_reason="max_steps")
        control.final = reply
        yield Finish(reply)

    def _run_calls(self, reply: Reply, control: Control, is_last: bool) -> Events:
        # An error needs a call to answer, so each invalid one is recorded with no arguments.
        stand_ins = [ToolCall(new_call_id(), call.name or "unknown", {}) for call in reply.invalid_calls]
        recorded = [*reply.tool_calls, *stand_ins]
        calls: list[ToolCall | InvalidCall] = [*reply.tool_calls, *reply.invalid_calls]
        # Each call has an answer from the start, so the history is whole wherever an interrupt falls.
        answers = [tool_message(call.id, call.name, ToolResult(call, error=NOT_RUN)) for call in recorded]
        self.messages += [replace(reply, tool_calls=recorded).to_message(), *answers]
        if not is_last:
            yield Finish(reply)
        for call, answer in zip(calls, answers, strict=True):
            outcome = self._toolbox.refusal(call, control)
            if outcome is None:
                assert isinstance(call, ToolCall)
                answer["content"] = {"error": INTERRUPTED}
                outcome = self._toolbox.run(call, control)
            answer.update(tool_message(answer["tool_call_id"], answer["name"], outcome))
            yield outcome

    def _extend(
        self, inputs: Mapping[str, Any], sequence: list[int], reply: Reply, step: list[Message]
    ) -> Mapping[str, Any]:
        """Append the results to the ids that the model really wrote, which rendering again would not reproduce."""
        start = inputs["input_ids"].shape[1]
        written = list(takewhile(lambda token_id: token_id not in END_IDS, sequence[start:]))
        # The model would copy its own malformed calls, so those are rendered afresh.
        is_clean = not reply.invalid_calls and not any(call.repairs for call in reply.tool_calls)
        if has_media(inputs) or not is_clean or reply.finish_reason != "tool_calls":
            return self._first_step.prompt(self.messages)
        stub = build_prompt(self._tokenizer, [{"role": "user", "content": "."}, *step], thinking=self._thinking)
        rendered = stub["input_ids"][0].tolist()
        results = rendered[len(rendered) - rendered[::-1].index(CALL_END.id) :]
        ids = torch.tensor([sequence[:start] + written + results])
        return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
