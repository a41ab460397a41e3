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
        self._jobs: deque[Callable[[], None]] = deque()
        self._unfinished: set[threading.Event] = set()
        self._threads = 0

    @property
    def load(self) -> int:
        """The requests that are running or waiting, and still wanted."""
        return sum(not cancelled.is_set() for cancelled in self._unfinished.copy())

    def submit(self, job: Callable[[], None], cancelled: threading.Event) -> None:
        with self._lock:
            self._unfinished.add(cancelled)
            self._jobs.append(partial(copy_context().run, self._run, job, cancelled))
            if self._threads == self._most:
                return
            self._threads += 1
        start_thread(self._work, "gemma4-requests", self.cancel_all)

    def cancel_all(self) -> None:
        for cancelled in self._unfinished.copy():
            cancelled.set()

    def _work(self) -> None:
        while True:
            with self._lock:
                if not self._jobs:
                    self._threads -= 1
                    return
                job = self._jobs.popleft()
            job()

    def _run(self, job: Callable[[], None], cancelled: threading.Event) -> None:
        try:
            job()
        finally:
            self._unfinished.discard(cancelled)
