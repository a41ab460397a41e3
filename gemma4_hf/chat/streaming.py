"""One turn, generated on a thread of its own."""

import threading
from collections.abc import Generator, Mapping
from dataclasses import replace
from queue import SimpleQueue
from typing import Any

import torch
from transformers import StoppingCriteria

from ..hooks.repetition import RepetitionCriteria
from ..hooks.streamer import Gemma4Streamer
from ..hooks.tool_calls import ToolChoice
from ..parsing.events import Event, Finish
from ..parsing.reply import Reply
from ..parsing.tools import Tool, ToolSpecs, read_tools
from ..parsing.vocabulary import text_tokenizer
from .event_stream import Control, Events, EventStream
from .history import Messages
from .prompt import build_prompt
from .steering import processors_for, to_model, tools_to_parse, with_hooks, with_token_limit


def stream(
    model: Any,
    tokenizer: Any,
    messages: Messages,
    *,
    tools: ToolSpecs | None = None,
    thinking: bool = False,
    thinking_budget: int | None = None,
    tool_choice: ToolChoice = "auto",
    response_schema: Any = None,
    constrain: bool = True,
    stop_loops: bool = True,
    **generate_kwargs: Any,
) -> EventStream:
    """Run one turn. Read its events with `for` or `async for`, and then `.reply`.

    Leaving the loop, `close()` or the end of a `with` block stops the model within a step.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        messages: The history, as for `build_prompt`.
        tools: Functions or schemas. They are declared, not run: `Chat` runs them.
        thinking: Ask the model to think first.
        thinking_budget: The most tokens to spend on thinking.
        tool_choice: "auto", "none", "required", or one tool.
        response_schema: A JSON Schema or pydantic model that the answer must fit.
        constrain: Hold calls to the tools' schemas with a grammar.
        stop_loops: End a turn that repeats itself, with the finish reason "loop".
        generate_kwargs: For `generate()`. Without a limit of yours, `max_new_tokens` is 4096.
    """
    declared = read_tools(tools)
    generation = Generation(
        model,
        tokenizer,
        declared,
        thinking_budget,
        tool_choice,
        response_schema,
        constrain,
        stop_loops,
        **generate_kwargs,
    )
    inputs, control = build_prompt(tokenizer, messages, tools=declared, thinking=thinking), Control()

    def events() -> Events:
        replies, _ = yield from generation.run(inputs, control)
        control.final = replies[0]
        yield from (Finish(reply, row) for row, reply in enumerate(replies))

    return EventStream(events(), control)


class Generation:
    """`generate()` with its hooks, ready to run on any prompt."""

    def __init__(
        self,
        model: Any,
        tokenizer: Any,
        tools: list[Tool] | None,
        /,
        thinking_budget: int | None = None,
        tool_choice: ToolChoice = "auto",
        response_schema: Any = None,
        constrain: bool = True,
        stop_loops: bool = True,
        **options: Any,
    ) -> None:
        if not hasattr(model, "generate"):
            raise TypeError(
                f"Expected a loaded model, not {type(model).__name__}. Pass the model first, then its tokenizer."
            )
        if "streamer" in options:
            raise TypeError("This brings its own streamer. Read the events, or pass yours to model.generate().")
        self._model = model
        self._tokenizer = tokenizer
        if options.get("stop_strings"):
            options["tokenizer"] = text_tokenizer(tokenizer)
        self._tools = tools_to_parse(tools, tool_choice)
        self._processors = processors_for(tokenizer, tools, thinking_budget, tool_choice, response_schema, constrain)
        self._guard = [RepetitionCriteria()] if stop_loops else []
        self._options = with_token_limit(options)

    def run(
        self, inputs: Mapping[str, Any], control: Control
    ) -> Generator[Event, None, tuple[list[Reply], torch.Tensor]]:
        """Yield all events but `Finish`, and return the replies and the sequences."""
        queue: SimpleQueue[Event | BaseException | None] = SimpleQueue()
        streamer = Gemma4Streamer(self._tokenizer, tools=self._tools, on_event=queue.put)
        control.reply = lambda: next(iter(streamer.replies), Reply())
        options = with_hooks(self._model, self._options, self._processors, [*self._guard, _Cancellation(control)])
        outputs: list[Any] = []

        def generate() -> None:
            try:
                outputs.append(self._model.generate(**to_model(inputs, self._model), **options, streamer=streamer))
                queue.put(None)
            except BaseException as error:
                queue.put(error)

        thread = threading.Thread(target=generate, name="gemma4-generate", daemon=True)
        thread.start()
        try:
            while (item := queue.get()) is not None:
                if isinstance(item, BaseException):
                    raise item
                if not isinstance(item, Finish):
                    yield item
        except (GeneratorExit, KeyboardInterrupt):
            control.cancelled.set()
            raise
        finally:
            if thread is not threading.current_thread():  # the garbage collector may close us from anywhere
                thread.join()
        sequences = getattr(outputs[0], "sequences", outputs[0])
        start = inputs["input_ids"].shape[1]
        replies = [
            self._explain(reply, ids, start, control) for reply, ids in zip(streamer.replies, sequences, strict=True)
        ]
        return replies, sequences

    def _explain(self, reply: Reply, ids: torch.Tensor, start: int, control: Control) -> Reply:
        if control.cancelled.is_set():
            return replace(reply, finish_reason="cancelled")
        return mark_loop(reply, ids, start) if self._guard else reply


def mark_loop(reply: Reply, ids: torch.Tensor, start: int) -> Reply:
    """Ask the guard again, since hooks may run a step that is then discarded, and so can't keep a verdict."""
    written = ids[None, : start + (reply.completion_tokens or 0)]
    return replace(reply, finish_reason="loop") if RepetitionCriteria()(written).item() else reply


class _Cancellation(StoppingCriteria):
    def __init__(self, control: Control) -> None:
        self._cancelled = control.cancelled

    def __call__(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        return torch.full((len(input_ids),), self._cancelled.is_set(), device=input_ids.device)
