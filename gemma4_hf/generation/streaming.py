"""One turn, generated on a thread of its own."""

import threading
from collections.abc import Callable, Generator, Iterable
from queue import SimpleQueue
from typing import Any, NamedTuple

import torch
from transformers import LogitsProcessor

from ..core import internals
from ..core.log import log, log_once
from ..core.model_lock import lock_of
from ..core.models import decodes_plainly, is_patched, to_model
from ..core.threads import release_openmp_threads, start_thread
from ..core.types import Kwargs, Messages, Model, Tokenizer
from ..decoding import media, memory
from ..decoding.loop import running
from ..decoding.prefix_cache.cache import PromptCache, read_cache
from ..hooks.streamer import Gemma4Streamer
from ..parsing.endings import Endings
from ..parsing.events import Emit, Event, Finish, ScoredDelta
from ..parsing.markers import PAD
from ..parsing.reply import Reply, Usage
from .event_stream import Control, Events, EventStream
from .generate_call import GenerateCall
from .generation import Generation
from .options import Options, takes_options


class TurnOutput(NamedTuple):
    replies: list[Reply]
    sequences: torch.Tensor  # on the host


@takes_options
def stream(
    model: Model,
    tokenizer: Tokenizer,
    messages: Messages,
    *,
    images: object = None,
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
        prompt_cache: A `PromptCache`, so that what earlier prompts share with this one isn't prefilled again.
        tools: Functions or schemas. They are declared, not run: `Chat` runs them.
        thinking: Ask the model to think first.
        thinking_budget: The most tokens to spend on thinking.
        wrap_up: A sentence that ends a thought which the budget cuts.
        tool_choice: "auto", "none", "required", or one tool.
        parallel: Allow more than one call in a turn.
        response_schema: A JSON Schema, or a type such as a pydantic model, that the answer must fit.
            Its value is then `reply.parsed`.
        show_schema: Put the `response_schema` in the system prompt, so that the model knows what each field means.
        constrain: With "check", a call that doesn't fit its whole schema is an `InvalidCall`. "shape" checks only
            names, keys, types and enums. Neither masks anything inside a call. True forces every call to fit, by
            constrained decoding, which can change its meaning. False does neither.
        stop_loops: End a turn that repeats itself, with the finish reason "loop".
        drafts: Speculative decoding. True drafts as much as it measures to pay, and shares forward passes with turns
            that run at the same time. "always" drafts without timing anything, and False doesn't draft.
        seed: Makes sampling repeatable, whatever other threads do.
        logprobs: True, or how many alternatives to give too. `reply.logprobs` then has each written token's
            log-probability under the model, before any processor.
        processor_kwargs: For the processor, such as `max_soft_tokens` or `num_frames`.
        generate_kwargs: For `generate()`, such as `assistant_model` or `prefill_chunk_size`. Without
            a limit of yours, `max_new_tokens` is 4096. A `temperature` of 0 is greedy.
    """
    generation = Generation(model, tokenizer, streaming_options(generate_kwargs))
    cache = read_cache(prompt_cache, model)
    inputs, control = generation.prompt(messages, images), Control()

    def events() -> Events:
        replies, _ = yield from run_turn(generation, inputs, control, cache)
        control.final = replies[0]
        yield from (Finish(reply, row) for row, reply in enumerate(replies))

    return EventStream(events(), control)


def streaming_options(given: Kwargs) -> Options:
    if "streamer" in given:
        raise TypeError("This brings its own streamer. Read the events, or pass yours to model.generate().")
    return Options.read(given)


def run_turn(
    generation: Generation,
    inputs: Kwargs,
    control: Control,
    cache: PromptCache | None,
    processors: Iterable[LogitsProcessor] = (),
    seed_offset: int = 0,
) -> Generator[Event, None, TurnOutput]:
    """Yield all events but `Finish`."""
    queue: SimpleQueue[Event | TurnOutput | BaseException] = SimpleQueue()
    start, seeds = inputs["input_ids"].shape[1], generation.seeds(seed_offset)
    call = GenerateCall(generation, start, processors, seeds, control.cancelled)
    streamer = _Streamer(generation, queue.put, call if control.wants_tokens else None)
    control.reply = lambda: next(iter(streamer.replies), Reply())

    def generate() -> None:
        try:
            with control.modes.applied(), running(generation.model):
                output = _generate_or_retry(generation, call, inputs, streamer, cache)
                sequences = internals.sequences_of(output).cpu()
                rows = enumerate(zip(streamer.replies, sequences, strict=True))
                replies = [call.completed(reply, ids, row) for row, (reply, ids) in rows]
            control.usage += replies[0].usage or Usage()
            queue.put(TurnOutput(replies, sequences))
        except BaseException as error:
            queue.put(error)

    lock = lock_of(generation.model)

    def next_item() -> Event | TurnOutput | BaseException:
        with lock.released():  # the reader may itself be a hook of another turn
            return queue.get()

    log.debug("A turn begins, on a prompt of %d tokens.", start)
    if generation.model.device.type == "cpu" and torch.get_num_threads() > 1:
        release_openmp_threads()
    thread = control.worker = start_thread(generate, "gemma4-generate", control.cancelled.set)
    try:
        while isinstance(item := next_item(), Event):
            if not isinstance(item, Finish):
                yield item
    except GeneratorExit:  # perhaps from a finalizer, which must not wait. `close()` does
        control.cancelled.set()
        raise
    except KeyboardInterrupt:
        control.cancelled.set()
        thread.join()
        raise
    thread.join()
    if isinstance(item, BaseException):
        raise item
    return item


def _generate_or_retry(
    generation: Generation, call: GenerateCall, inputs: Kwargs, streamer: "_Streamer", cache: PromptCache | None
) -> internals.Output:
    """A second try, if the first runs out of memory before anything is streamed. The loop has tried smaller chunks."""
    model, given = generation.model, generation.options.generate
    is_ours = bool(generation.loop) and decodes_plainly(model, given) and not is_patched(model)
    if is_patched(model):
        log_once(model, "The prompt cache is off, because another library has replaced generate().")
    may_retry = not given.keys() & {"cache", "past_key_values"}
    prompt_cache = cache if is_ours and may_retry else None
    while True:
        moved = to_model(inputs, model)
        withheld = {name: moved.pop(name) for name in moved.keys() & media.NAMES} if is_ours else {}
        try:
            arguments = call.arguments({"streamer": streamer}, prompt_cache, withheld)
            output: internals.Output = model.generate(**moved, **arguments)
            return output
        except RuntimeError as error:
            if not memory.is_out_of_memory(error):
                raise
            if cache:
                cache._make_room()
            memory.release(error)
            if not may_retry or streamer.has_streamed:
                raise torch.OutOfMemoryError(f"{memory.advice_for(model)} torch said: {error}") from error
        log_once(model, "The model ran out of memory, so the turn is tried once more.")
        may_retry, streamer.next_tokens_are_prompt = False, True


class _Streamer(Gemma4Streamer):
    """It is told what `Gemma4Streamer` has to find on the call stack."""

    def __init__(self, generation: Generation, on_event: Emit, scored: GenerateCall | None) -> None:
        has_streamed = self._has_streamed = threading.Event()

        def emit(event: Event) -> None:
            has_streamed.set()
            on_event(event)

        super().__init__(generation.tokenizer, tools=generation.options.tools_to_parse, on_event=emit)
        self._known_endings, self._rules = generation.endings, generation.rules
        self._scored, self._emit, self._position = scored, on_event, 0

    def put(self, value: torch.Tensor) -> None:
        """With `scored`, each token's log-probability goes ahead of its events, in a delta with no text."""
        if self._scored and self._scored.recorder and not self.next_tokens_are_prompt:
            for row, token_id in enumerate(value.tolist()):
                if token_id != PAD.id:
                    self._emit(ScoredDelta("", row, (self._scored.recorder.settle(row, self._position, token_id),)))
        self._position = 0 if self.next_tokens_are_prompt else self._position + 1
        super().put(value)

    @property
    def has_streamed(self) -> bool:
        return self._has_streamed.is_set()

    def _endings(self) -> Endings:
        return self._known_endings

    def _watch_caller(self) -> Callable[[], bool]:
        return threading.current_thread().is_alive
