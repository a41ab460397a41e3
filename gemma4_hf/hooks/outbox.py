"""The queue between `generate()` and a reader."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, Queue
from typing import Any

_POLL_SECONDS = 0.25
_NEW_RUN = object()


class QuickQueue(Queue[Any]):
    """The parent streamer's kind of queue, whose `put` takes its lock only if a reader is waiting."""

    def __init__(self) -> None:
        super().__init__()
        self._readers: list[None] = []  # a count that needs no lock

    def put(self, item: object, block: bool = True, timeout: float | None = None) -> None:
        self.unfinished_tasks += 1
        self.queue.append(item)
        if self._readers:
            with self.not_empty:
                self.not_empty.notify()

    def get(self, block: bool = True, timeout: float | None = None) -> Any:
        self._readers.append(None)
        try:
            return super().get(block, timeout)
        finally:
            self._readers.pop()


class Outbox:
    """Carries each run's items, then its end signal or the error that ended it."""

    def __init__(self, queue: Any) -> None:
        self.queue = queue
        self.end_signal: Any = None
        self.skip_end = False  # a reader left with only the end to come, which must not end the next run's reading
        self._is_half_read = False
        self._newer_runs = 0  # that began while an earlier one was half read
        self._is_running: Callable[[], bool] | None = None  # while a run is unfinished
        self._change = threading.Condition()

    def begin(self, is_running: Callable[[], bool]) -> None:
        """Start a run. What is left of earlier ones is dropped, unless a reader may be in the middle of it."""
        with self._change:
            self._is_running = is_running
            if self._is_half_read:
                self._newer_runs += 1
                self.queue.put(_NEW_RUN)
                self._change.notify_all()
                return
            self._newer_runs = 0
            with suppress(Empty):
                while True:
                    self.queue.get_nowait()

    def finish(self, error: BaseException | None = None) -> None:
        self.queue.put(error or self.end_signal)
        self._is_running = None

    def attach(self) -> None:
        """A new reader starts, and is given the latest run."""
        with self._change:
            if self._is_half_read and not (self._newer_runs or self._is_running):
                self._change.wait(_POLL_SECONDS)  # it may be for a run whose thread has only just been started
            with suppress(Empty):
                while self._newer_runs:
                    if self.queue.get_nowait() is _NEW_RUN:
                        self._newer_runs -= 1
                    self._is_half_read = self.skip_end = False
            self._newer_runs = 0

    def get(self, timeout: float | None) -> Any:
        """The next item, or None at the end."""
        while (item := self._wait(timeout)) is _NEW_RUN or (self.skip_end and item == self.end_signal):
            with self._change:
                if item is _NEW_RUN and self._newer_runs:
                    self._newer_runs -= 1
            self.skip_end = self._is_half_read = False
        is_over = isinstance(item, BaseException) or item == self.end_signal
        self._is_half_read = not is_over
        if isinstance(item, BaseException):
            raise item
        return None if is_over else item

    def _wait(self, timeout: float | None) -> Any:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            try:
                return self.queue.get(timeout=max(0, min(_POLL_SECONDS, deadline - time.monotonic())))
            except Empty:
                # generate() doesn't call end() when it raises.
                is_running = self._is_running
                if is_running and not is_running() and self.queue.empty() and self._is_running is is_running:
                    self._is_running = None
                    return RuntimeError(
                        "generate() failed in its thread; see that thread's error. stream() passes it on."
                    )
                if time.monotonic() >= deadline:
                    raise
