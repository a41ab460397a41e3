"""Letting requests onto the model in order, as many at a time as their KV caches allow."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial

from ..core.threads import reset_after_fork, start_thread
from ..core.types import Model
from ..decoding.memory import free_bytes

MOST_AT_ONCE = 16
_FREE_SHARE = 0.5  # the rest is for the prompt cache, and for the passes themselves
_POLL_SECONDS = 0.05


class Admission:
    def __init__(self, model: Model) -> None:
        self._model = model
        reset_after_fork(self)

    def _reset_threads(self) -> None:
        self._change = threading.Condition()
        self._waiting: set[int] = set()
        self._running: dict[int, int] = {}  # the bytes that each may come to need
        self._room = 0.0

    @contextmanager
    def room_for(self, number: int, size: int, cancelled: threading.Event) -> Iterator[None]:
        """Wait behind those with lower numbers. A request always gets to run once it would be alone."""
        try:
            with self._change:
                self._waiting.add(number)
                while not (cancelled.is_set() or (number == min(self._waiting) and self._fits(size))):
                    self._change.wait(_POLL_SECONDS)
                self._waiting.remove(number)
                self._running[number] = size
                self._change.notify_all()
            yield
        finally:
            with self._change:
                self._waiting.discard(number)
                self._running.pop(number, None)
                self._change.notify_all()

    def _fits(self, size: int) -> bool:
        if not self._running:  # only now does the free memory leave out no cache that is still to grow
            self._room = _FREE_SHARE * free_bytes(self._model)
        return not self._running or sum(self._running.values()) + size <= self._room


class Workers:
    """Threads for requests, which exist only while there is work. A waiting request costs no thread."""

    def __init__(self, most: int) -> None:
        self._most = most
        reset_after_fork(self)

    def _reset_threads(self) -> None:
        self._lock = threading.Lock()
        self._jobs: deque[tuple[Callable[[], None], threading.Event]] = deque()
        self._running: set[threading.Event] = set()
        self._threads = 0

    def submit(self, job: Callable[[], None], cancelled: threading.Event) -> None:
        with self._lock:
            self._jobs = deque(pair for pair in self._jobs if not pair[1].is_set())  # their readers have left
            self._jobs.append((partial(copy_context().run, job), cancelled))
            if self._threads == self._most:
                return
            self._threads += 1
        start_thread(self._work, "gemma4-requests", self.cancel_all)

    def cancel_all(self) -> None:
        with self._lock:
            for cancelled in (*self._running, *(cancelled for _, cancelled in self._jobs)):
                cancelled.set()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._jobs:
                    self._threads -= 1
                    return
                job, cancelled = self._jobs.popleft()
                self._running.add(cancelled)
            job()
            with self._lock:
                self._running.discard(cancelled)
