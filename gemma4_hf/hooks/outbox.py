"""The queue between `generate()` and a reader."""

import threading
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

_POLL_SECONDS = 0.25


class Outbox:
    """Carries one run's items, then None or the error that ended the run."""

    def __init__(self) -> None:
        self.queue: SimpleQueue[Any] = SimpleQueue()
        self._is_being_read = False
        self._skip_end = False
        self._writer: threading.Thread | None = None  # while a run is unfinished

    def begin(self) -> None:
        """Start a run. What is left of earlier ones is dropped, unless a reader is in the middle of it."""
        self._writer = threading.current_thread()
        with suppress(Empty):
            while not self._is_being_read:
                if self.queue.get_nowait() is None:
                    self._skip_end = False

    def finish(self, error: BaseException | None = None) -> None:
        self.queue.put(error)
        self._writer = None

    def leave(self, has_all: bool) -> None:
        """A reader has stopped early. If only the end was left, it must not end the next run's reading."""
        self._is_being_read, self._skip_end = False, has_all

    def get(self, timeout: float | None) -> Any:
        item = self._wait(timeout)
        if item is None and self._skip_end:
            self._skip_end = False
            item = self._wait(timeout)
        self._is_being_read = item is not None and not isinstance(item, BaseException)
        if isinstance(item, BaseException):
            raise item
        return item

    def _wait(self, timeout: float | None) -> Any:
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            try:
                return self.queue.get(timeout=max(0, min(_POLL_SECONDS, deadline - time.monotonic())))
            except Empty:
                # generate() doesn't call end() when it raises.
                writer = self._writer
                if writer and not writer.is_alive() and self.queue.empty():
                    self._writer = None
                    return RuntimeError(
                        "generate() failed in its thread; see that thread's error. stream() passes it on."
                    )
                if time.monotonic() >= deadline:
                    raise
