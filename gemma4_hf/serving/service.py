"""Running requests: in order, and as many at a time as their KV caches allow. No reader can hold up the others."""

import asyncio
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import count
from queue import Empty, SimpleQueue
from typing import Any

from ..core.log import log
from ..core.models import context_of
from ..core.types import Kwargs, Messages, Model, Tokenizer
from ..decoding.prefix_cache.cache import PromptCache, read_cache
from ..generation.event_stream import Control
from ..generation.generation import Generation
from ..generation.options import with_sampling
from ..generation.steps import passed_through, run_steps
from ..generation.streaming import streaming_options
from ..parsing.events import Event, Finish
from ..parsing.vocabulary import text_tokenizer
from .admission import MOST_AT_ONCE, Admission, Workers
from .limits import check_messages, check_request
from .request import Request, blaming
from .retries import Choice, Retry
from .thoughts import ThoughtStore

_MOST_UNKNOWN, _LONGEST_NAME = 256, 64  # or requests could fill the log
Render = Callable[[Iterator[Event]], Iterable[Any]]


class Ticket:
    """A request's output, for a reader on a plain thread. None is the end."""

    def __init__(self) -> None:
        self.control = Control()
        self._items: Any = SimpleQueue()

    def put(self, item: Any) -> None:
        self._items.put(item)

    def get(self, timeout: float | None = None) -> Any:
        try:
            return _raising(self._items.get(timeout=timeout))
        except BaseException as error:
            self.cancel()
            raise TimeoutError if isinstance(error, Empty) else error  # noqa: B904

    def cancel(self) -> None:
        self.control.cancelled.set()


class AsyncTicket(Ticket):
    def __init__(self) -> None:
        super().__init__()
        self._items, self._loop = asyncio.Queue(), asyncio.get_running_loop()

    def put(self, item: Any) -> None:
        try:
            self._loop.call_soon_threadsafe(self._items.put_nowait, item)
        except RuntimeError:  # the loop has closed
            self.cancel()

    async def get(self, timeout: float | None = None) -> Any:
        try:
            return _raising(await asyncio.wait_for(self._items.get(), timeout))
        except BaseException as error:
            self.cancel()
            raise TimeoutError if isinstance(error, asyncio.TimeoutError) else error  # noqa: B904

    async def poll(self, seconds: float) -> Any:
        """The next item, or False if none comes in time. The request goes on."""
        if not self._items.empty():
            return _raising(self._items.get_nowait())
        # Not wait_for, which may lose an item that comes just as the time is up.
        alarm = self._loop.call_later(seconds, self._items.put_nowait, False)
        try:
            return _raising(await self._items.get())
        finally:
            alarm.cancel()


def _raising(item: Any) -> Any:
    if isinstance(item, BaseException):
        raise item
    return item


class Service:
    def __init__(self, model: Model, tokenizer: Tokenizer, options: Kwargs, is_remote: bool = False) -> None:
        """With `is_remote`, requests come from other programs, and are held to `limits`."""
        self._model, self._tokenizer, self._is_remote = model, tokenizer, is_remote
        self._defaults = with_sampling({"constrain": "shape", **options}, {})
        self._cache = read_cache(self._defaults.pop("prompt_cache", None), model, default=PromptCache)
        generation = Generation(model, tokenizer, streaming_options(self._defaults))  # so that a mistake is raised here
        self._thoughts = ThoughtStore()
        self._admission = Admission(model) if generation.shares_passes else None
        self._workers = Workers(MOST_AT_ONCE if self._admission else 1)
        self._numbers = count()
        self._unknown: set[str] = set()

    def submit(self, request: Request, render: Render, ticket: Ticket) -> None:
        """The ticket gets True once the request is known to be good, and then what `render` makes of its events."""
        if self._is_remote:
            check_request(request)
        self._note_unknown(request.model_extra or {})
        self._workers.submit(
            partial(self._serve, request, render, ticket, next(self._numbers)), ticket.control.cancelled
        )

    def _note_unknown(self, fields: Iterable[str]) -> None:
        for name in (name[:_LONGEST_NAME] for name in fields):
            if name not in self._unknown and len(self._unknown) < _MOST_UNKNOWN:
                self._unknown.add(name)
                log.warning("The request field %r is unknown, and is ignored.", name)

    def _serve(self, request: Request, render: Render, ticket: Ticket, number: int) -> None:
        try:
            if not ticket.control.cancelled.is_set():
                with blaming("tools" if request.tools else "response_format"):
                    generation = self._generation(request)
                with blaming("messages"):
                    messages = list(map(self._thoughts.put_back, request.messages))
                    if self._is_remote:
                        has_processor = text_tokenizer(self._tokenizer) is not self._tokenizer
                        check_messages(messages, context_of(self._model), has_processor)
                    inputs = generation.prompt(messages, continue_last=request.continue_final_message)
                if request.asks_for_no_limit and not generation.setting("max_new_tokens"):
                    room = max(context_of(self._model) - inputs["input_ids"].shape[1], 1)
                    request = request.model_copy(update={"max_completion_tokens": room})
                    generation = self._generation(request)
                ticket.put(True)
                with self._room_for(number, generation, inputs, ticket.control):
                    for item in render(self._events(request, messages, generation, inputs, ticket.control)):
                        ticket.put(item)
            ticket.put(None)
        except BaseException as error:
            ticket.put(error)

    def _generation(self, request: Request) -> Generation:
        options, penalties = request.options(self._model, self._defaults), request.penalties(self._model)
        return Generation(self._model, self._tokenizer, options, checks_calls=True, penalties=penalties)

    def _room_for(
        self, number: int, generation: Generation, inputs: Kwargs, control: Control
    ) -> AbstractContextManager[None]:
        if not self._admission:
            return nullcontext()
        return self._admission.room_for(number, generation.most_bytes(inputs), control.cancelled)

    def _events(
        self, request: Request, messages: Messages, generation: Generation, inputs: Kwargs, control: Control
    ) -> Iterator[Event]:
        if control.cancelled.is_set():  # while it waited for room
            return
        control.wants_tokens = generation.options.alternatives is not None
        choices = [Choice(row, has_logprobs=control.wants_tokens) for row in range(request.n)]
        first = run_steps(generation, inputs, control, self._cache)
        steps = yield from passed_through(first, lambda event: choices[event.row].shown(event))
        single = generation if request.n == 1 else self._generation(request.model_copy(update={"n": 1}))
        for row, (choice, step) in enumerate(zip(choices, steps, strict=False)):
            reply = yield from choice.finish(step, messages, Retry(single, control, self._cache, 1 + row))
            self._thoughts.keep(reply)
            yield Finish(reply, row)
