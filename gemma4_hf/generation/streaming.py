"""One turn, generated on a thread of its own."""

import threading
from collections.abc import Generator, Iterable, Mapping
from contextvars import copy_context
from dataclasses import replace
from queue import SimpleQueue
from typing import Any

import torch
from transformers import StoppingCriteria

from ..decoding import media
from ..decoding.cache import PromptCache, read_cache
from ..decoding.loop import Setting
from ..decoding.models import decodes_plainly, is_patched, setting, to_model
from ..decoding.passes import PIECE
from ..hooks.streamer import Gemma4Streamer
from ..parsing.endings import Endings
from ..parsing.events import Emit, Event, Finish
from ..parsing.reply import Reply
from ..prompts.history import Messages
from ..tools.hints import Model, Tokenizer
from . import out_of_memory
from .event_stream import Control, Events, EventStream
from .generation import Generation
from .options import Options, takes_options

_PIECE_OF_A_RETRY = 512


@takes_options
def stream(
    model: Model,
    tokenizer: Tokenizer,
    messages: Messages,
    *,
    images: Any = None,
    prompt_cache: PromptCache | bool | None = None,
    **generate_kwargs: Any,
) -> EventStream:
    """Run one turn. Read its events with `for` or `async for`, and then `.reply`.

    Leaving the loop, `close()` or the end of a `with` block stops the model within a step.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        messages: The history, as for `build_prompt`.
        images: A picture for each bare `{"type": "image"}` in the messages, in order.
        prompt_cache: A `PromptCache`, so that what earlier prompts share with this one isn't read again.
        tools: Functions or schemas. They are declared, not run: `Chat` runs them.
        thinking: Ask the model to think first.
        thinking_budget: The most tokens to spend on thinking.
        wrap_up: A sentence that ends a thought which the budget cuts.
        tool_choice: "auto", "none", "required", or one tool.
        parallel: Allow more than one call in a turn.
        response_schema: A JSON Schema, or a type such as a pydantic model, that the answer must fit.
            Its value is then `reply.parsed`.
        show_schema: Put the `response_schema` in the system prompt, so that the model knows what each field means.
        constrain: Constrained decoding of calls. With "check", a grammar removes noise but never overrules the model,
            and a call that doesn't fit its whole schema is an `InvalidCall`. "shape" does the same for names, keys,
            types and enums alone. True forces every call to fit, which can change its meaning. False turns it off.
        stop_loops: End a turn that repeats itself, with the finish reason "loop".
        drafts: Speculative decoding. True guesses as much as it measures to pay, and shares forward passes with turns
            that run at the same time. "always" guesses without timing anything, and False doesn't guess.
        processor_kwargs: For the processor, such as `max_soft_tokens` or `num_frames`.
        generate_kwargs: For `generate()`, such as `assistant_model` or `prefill_chunk_size`. Without
            a limit of yours, `max_new_tokens` is 4096.
    """
    generation = Generation(model, tokenizer, streaming_options(generate_kwargs))
    cache = read_cache(prompt_cache, model)
    inputs, control = generation.prompt(messages, images), Control()

    def events() -> Events:
        replies, _ = yield from run_turn(generation, inputs, control, cache)
        control.final = replies[0]
        yield from (Finish(reply, row) for row, reply in enumerate(replies))

    return EventStream(events(), control)


def streaming_options(given: Mapping[str, Any]) -> Options:
    if "streamer" in given:
        raise TypeError("This brings its own streamer. Read the events, or pass yours to model.generate().")
    return Options.read(given)


def run_turn(
    generation: Generation,
    inputs: Mapping[str, Any],
    control: Control,
    cache: PromptCache | None,
    processors: Iterable[Any] = (),
) -> Generator[Event, None, tuple[list[Reply], torch.Tensor]]:
    """Yield all events but `Finish`, and return the replies and the sequences."""
    queue: SimpleQueue[Any] = SimpleQueue()  # events, and then the output of generate() or its error
    turn = _Turn(generation, inputs, control, processors, queue.put)

    def generate() -> None:
        try:
            with control.modes.applied():
                queue.put(turn.run(cache))
        except BaseException as error:
            queue.put(error)

    thread = threading.Thread(target=copy_context().run, args=(generate,), name="gemma4-generate", daemon=True)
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
        cancelled = (replace(reply, finish_reason="cancelled") for reply in turn.streamer.replies)
        return list(map(generation.with_parsed, cancelled)), sequences
    rows = zip(turn.streamer.replies, sequences, strict=True)
    return [generation.completed(reply, ids, start) for reply, ids in rows], sequences


class _Turn:
    """The one call of `generate()`, and a second if the first runs out of memory before anything is streamed."""

    def __init__(
        self, generation: Generation, inputs: Mapping[str, Any], control: Control, processors: Iterable[Any], emit: Emit
    ) -> None:
        self._generation, self._inputs, self._is_cancelled = generation, inputs, control.cancelled.is_set
        self._arguments = generation.arguments(processors, [_Cancellation(control)])
        self.streamer = streamer = _Streamer(generation, emit)
        control.reply = lambda: next(iter(streamer.replies), Reply())

    def run(self, cache: PromptCache | None) -> Any:
        arguments, may_retry = self._arguments, not self._arguments.keys() & {"cache", "past_key_values"}
        while True:
            try:
                return self._generate(arguments, cache if may_retry else None)
            except RuntimeError as error:
                if not out_of_memory.is_out_of_memory(error):
                    raise
                if cache:
                    cache._drop_states()
                out_of_memory.release(error)
                if not may_retry or self.streamer.has_streamed:
                    raise torch.OutOfMemoryError(f"{out_of_memory.ADVICE} torch said: {error}") from error
            may_retry, self.streamer.next_tokens_are_prompt = False, True
            arguments = self._with_smaller_pieces(arguments)

    def _with_smaller_pieces(self, arguments: dict[str, Any]) -> dict[str, Any]:
        model = self._generation.model
        if not (self._generation.loop and decodes_plainly(model, arguments)) or is_patched(model):
            return arguments
        piece = setting(model, arguments, "prefill_chunk_size") or PIECE
        return {**arguments, "prefill_chunk_size": min(piece, _PIECE_OF_A_RETRY)}

    def _generate(self, arguments: Mapping[str, Any], cache: PromptCache | None) -> Any:
        model, loop = self._generation.model, self._generation.loop
        inputs = to_model(self._inputs, model)
        if loop:
            is_ours = decodes_plainly(model, arguments) and not is_patched(model)
            withheld = {name: inputs.pop(name) for name in inputs.keys() & media.NAMES} if is_ours else {}
            turn = Setting(cache if is_ours else None, withheld, self._is_cancelled)
            arguments = {**arguments, "custom_generate": loop._for(turn)}
        return model.generate(**inputs, **arguments, streamer=self.streamer)


class _Streamer(Gemma4Streamer):
    def __init__(self, generation: Generation, on_event: Emit) -> None:
        has_streamed = self._has_streamed = threading.Event()

        def emit(event: Event) -> None:
            has_streamed.set()
            on_event(event)

        super().__init__(generation.tokenizer, tools=generation.options.tools_to_parse, on_event=emit)
        self._known_endings, self._rules = generation.endings, generation.rules

    @property
    def has_streamed(self) -> bool:
        return self._has_streamed.is_set()

    def _endings(self) -> Endings:
        return self._known_endings


class _Cancellation(StoppingCriteria):
    def __init__(self, control: Control) -> None:
        self._cancelled = control.cancelled

    def __call__(self, input_ids: torch.Tensor, scores: Any, **kwargs: Any) -> torch.Tensor:
        return torch.full((len(input_ids),), self._cancelled.is_set(), device=input_ids.device)
