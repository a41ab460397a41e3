"""Letting requests onto the model in order, as many at a time as their KV caches allow."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from ...decoding.sizes import free_bytes
from ...tools.hints import Model

MOST_AT_ONCE = 16
_FREE_SHARE = 0.5  # the rest is for the prompt cache, and for the passes themselves
_POLL_SECONDS = 0.05


class Admission:
    def __init__(self, model: Model) -> None:
        self._model = model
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
