"""Events for `for` and `async for` alike, from work that stops when its reader leaves."""

import asyncio
import threading
from collections.abc import Awaitable, Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass, field, replace

from ..decoding.modes import Modes
from ..parsing.events import Event, Finish
from ..parsing.reply import FinishReason, Reply, Usage

Events = Generator[Event, None, None]


@dataclass
class Control:
    """What the work and its stream share. The work holds no reference to the stream, so dropping that cancels."""

    cancelled: threading.Event = field(default_factory=threading.Event)
    reply: Callable[[], Reply] = Reply  # the reply so far
    final: Reply | None = None
    loop: asyncio.AbstractEventLoop | None = None  # an async reader's
    modes: Modes = field(default_factory=Modes.of_this_thread)
    usage: Usage = field(default_factory=Usage)  # of the turns that are over
    wants_tokens: bool = False  # as `ScoredDelta`s
    worker: threading.Thread | None = None  # the latest turn's
    after_worker: Callable[[], object] | None = None  # a clean-up that may have to wait for a lock

    def wait(self) -> None:
        """Until the model has stopped. Never from a finalizer: that may run inside the very pass that it waits for."""
        if self.worker and self.worker is not threading.current_thread():
            self.worker.join()
        clean_up, self.after_worker = self.after_worker, None
        if clean_up:
            clean_up()


class EventStream:
    """Iterate for events, then read `reply`. Leaving the loop, `close()` or the end of a `with` block cancels."""

    def __init__(self, events: Events, control: Control) -> None:
        self._events = events
        self._control = control
        self._started = self._over = False
        self._is_interrupted = self._has_finished = False
        self._executor: ThreadPoolExecutor | None = None
        self._pending: Future[Event | None] | None = None

    @property
    def reply(self) -> Reply:
        """The reply so far. If nobody has read any events, this first runs to the end."""
        if not self._started and not self._over:
            for _ in self:
                pass
        control = self._control
        if control.final:
            return control.final
        finish_reason: FinishReason | None = "cancelled" if control.cancelled.is_set() else None
        return replace(control.reply(), finish_reason=finish_reason, usage=control.usage)

    def close(self) -> None:
        """Stop generating, within a step."""
        if self._cancel():
            self._control.wait()

    def _cancel(self) -> bool:
        """Without waiting for anything. False if a reader on another thread is still inside the work."""
        if not self._over:
            self._over = True
            self._control.cancelled.set()
            if self._executor:
                self._executor.shutdown(wait=False)
        if self._pending and not self._pending.done():  # it may be waiting for this thread's event loop
            events = self._events
            self._pending.add_done_callback(lambda _: events.close())
            return False
        try:
            self._events.close()
        except ValueError:  # that reader will see the flag
            return False
        return True

    def _interrupt(self) -> None:
        """Close it on behalf of someone other than its reader, who is then still owed a `Finish`."""
        self._is_interrupted |= not self._over
        self.close()

    def _delivered(self, event: Event | None) -> Event | None:
        if event is None:
            self.close()
            if not self._is_interrupted or self._has_finished:
                return None
            self._control.final = replace(self.reply, finish_reason="cancelled")
            event = Finish(self._control.final)
        self._has_finished = isinstance(event, Finish) and event.reply is self._control.final
        return event

    def __next__(self) -> Event:
        self._start()
        if (event := self._delivered(None if self._over else self._step())) is None:
            raise StopIteration
        return event

    async def __anext__(self) -> Event:
        if (event := self._delivered(None if self._over else await self._step_on_thread())) is None:
            raise StopAsyncIteration
        return event

    async def _step_on_thread(self) -> Event | None:
        self._start()
        self._control.loop = asyncio.get_running_loop()
        self._executor = self._executor or ThreadPoolExecutor(1, thread_name_prefix="gemma4-events")
        # If this wait is cancelled, as by a timeout, the step goes on and the next wait gets its event.
        self._pending = self._pending or self._executor.submit(copy_context().run, self._step)
        event = await asyncio.shield(asyncio.wrap_future(self._pending))
        self._pending = None
        return event

    def _start(self) -> None:
        """torch's modes are those around the first read, or else those around the stream's making."""
        if not self._started and not (modes := Modes.of_this_thread()).are_default:
            self._control.modes = modes
        self._started = True

    def _step(self) -> Event | None:
        return next(self._events, None)

    def __iter__(self) -> "_Reader":
        return _Reader(self)

    def __aiter__(self) -> "_Reader":
        return _Reader(self)

    def __enter__(self) -> "EventStream":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    async def __aenter__(self) -> "EventStream":
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def aclose(self) -> None:
        self.close()

    def __del__(self) -> None:
        self._cancel()


class _Reader:
    """A loop's own handle, which Python drops the moment the loop is left, even if a variable holds the stream."""

    def __init__(self, stream: EventStream) -> None:
        self._stream = stream

    def __iter__(self) -> "_Reader":
        return self

    def __aiter__(self) -> "_Reader":
        return self

    def __next__(self) -> Event:
        return next(self._stream)

    def __anext__(self) -> Awaitable[Event]:
        return self._stream.__anext__()  # not a coroutine of ours, whose traceback would keep this alive

    def close(self) -> None:
        self._stream.close()

    def __del__(self) -> None:
        self._stream._cancel()
