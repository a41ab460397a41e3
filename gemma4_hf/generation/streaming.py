"""One turn, generated on a thread of its own."""

import threading
from collections.abc import Generator, Mapping
from dataclasses import replace
from queue import SimpleQueue
from typing import Any

import torch
from transformers import StoppingCriteria

from ..hooks.streamer import Gemma4Streamer
from ..parsing.events import Event, Finish
from ..parsing.reply import Reply
from ..prompts.history import Messages
from .event_stream import Control, Events, EventStream
from .generation import Generation, mark_loop
from .models import to_model
from .options import Options, takes_options


@takes_options
def stream(model: Any, tokenizer: Any, messages: Messages, **generate_kwargs: Any) -> EventStream:
    """Run one turn. Read its events with `for` or `async for`, and then `.reply`.

    Leaving the loop, `close()` or the end of a `with` block stops the model within a step.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        messages: The history, as for `build_prompt`.
        tools: Functions or schemas. They are declared, not run: `Chat` runs them.
        thinking: Ask the model to think first.
        thinking_budget: The most tokens to spend on thinking.
        wrap_up: A sentence that ends a thought which the budget cuts.
        tool_choice: "auto", "none", "required", or one tool.
        parallel: Allow more than one call in a turn.
        response_schema: A JSON Schema or pydantic model that the answer must fit.
        constrain: Hold calls to the tools' schemas with a grammar: True for all of each schema, "shape" for names,
            keys, types and enums alone, or False.
        stop_loops: End a turn that repeats itself, with the finish reason "loop".
        generate_kwargs: For `generate()`. Without a limit of yours, `max_new_tokens` is 4096.
    """
    generation = Generation(model, tokenizer, streaming_options(generate_kwargs))
    inputs, control = generation.prompt(messages), Control()

    def events() -> Events:
        replies, _ = yield from run_turn(generation, inputs, control)
        control.final = replies[0]
        yield from (Finish(reply, row) for row, reply in enumerate(replies))

    return EventStream(events(), control)


def streaming_options(given: Mapping[str, Any]) -> Options:
    if "streamer" in given:
        raise TypeError("This brings its own streamer. Read the events, or pass yours to model.generate().")
    return Options.read(given)


def run_turn(
    generation: Generation, inputs: Mapping[str, Any], control: Control
) -> Generator[Event, None, tuple[list[Reply], torch.Tensor]]:
    """Yield all events but `Finish`, and return the replies and the sequences."""
    model, options = generation.model, generation.options
    queue: SimpleQueue[Any] = SimpleQueue()  # events, and then the output of generate() or its error
    streamer = Gemma4Streamer(generation.tokenizer, tools=options.tools_to_parse, on_event=queue.put)
    control.reply = lambda: next(iter(streamer.replies), Reply())
    arguments = generation.arguments(_Cancellation(control))

    def generate() -> None:
        try:
            queue.put(model.generate(**to_model(inputs, model), **arguments, streamer=streamer))
        except BaseException as error:
            queue.put(error)

    thread = threading.Thread(target=generate, name="gemma4-generate", daemon=True)
    thread.start()
    try:
        while isinstance(item := queue.get(), Event):
            if not isinstance(item, Finish):
                yield item
    except (GeneratorExit, KeyboardInterrupt):
        control.cancelled.set()
        raise
    finally:
        if thread is not threading.current_thread():  # the garbage collector may close us from anywhere
            thread.join()
    if isinstance(item, BaseException):
        raise item
    sequences, start = getattr(item, "sequences", item), inputs["input_ids"].shape[1]
    if control.cancelled.is_set():
        return [replace(reply, finish_reason="cancelled") for reply in streamer.replies], sequences
    rows = zip(streamer.replies, sequences, strict=True)
    return [mark_loop(reply, options, ids, start) for reply, ids in rows], sequences


class _Cancellation(StoppingCriteria):
    def __init__(self, control: Control) -> None:
        self._cancelled = control.cancelled

    def __call__(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        return torch.full((len(input_ids),), self._cancelled.is_set(), device=input_ids.device)
