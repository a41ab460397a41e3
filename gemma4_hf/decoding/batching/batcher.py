"""Batching the decoding steps of several turns' threads, so that one forward pass serves them all.

There is no scheduler thread. Each turn has a slot, brings its next step and waits. Whichever thread finds that nobody
else is worth waiting for runs the pass for all who are there, and hands out the results. One pass runs at a time.

Between two steps a turn is *away*, in its own processors and streamer, and it may stay there for ever. So the others
wait for it only briefly, and only if it was on time last time. A turn that is alone never waits.

Work that can't be batched, such as a chunk of a prompt, is *exclusive*, and takes turns with the shared passes.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Generic, TypeVar, cast

from ...core.threads import reset_after_fork

Work = TypeVar("Work")
Result = TypeVar("Result")

_LEAST_PATIENCE = 0.008  # seconds: more than Python may leave a thread without the GIL
_PATIENCE = 0.5  # of a pass


@dataclass(eq=False)
class Slot(Generic[Work, Result]):
    step: Work | None = None
    result: Result | None = None
    is_served: bool = False
    is_punctual: bool = True
    missed: float | None = None  # when the wait began, for the first pass that left without this one


class Batcher(Generic[Work, Result]):
    def __init__(self, run: Callable[[list[Work]], list[Result]], on_failure: Callable[[Exception], object]) -> None:
        self._run, self._on_failure = run, on_failure
        reset_after_fork(self)

    def _reset_threads(self) -> None:
        self._change = threading.Condition()
        self._ready: list[Slot[Work, Result]] = []
        self._away: set[Slot[Work, Result]] = set()
        self._exclusive: deque[Slot[Work, Result]] = deque()
        self._is_busy = self._was_exclusive = False
        self._wait_began = 0.0  # at the latest arrival, or the end of the latest shared pass
        self._patience = _LEAST_PATIENCE
        self.slots = 0

    @contextmanager
    def slot(self) -> Iterator[Slot[Work, Result]]:
        slot: Slot[Work, Result] = Slot()
        with self._change:
            self.slots += 1
        try:
            yield slot
        finally:
            with self._change:
                self.slots -= 1
                self._away.discard(slot)
                for line in (self._ready, self._exclusive):  # it is in one only if it was interrupted
                    if slot in line:
                        line.remove(slot)
                slot.is_punctual = False
                self._change.notify_all()

    @contextmanager
    def alone(self, slot: Slot[Work, Result]) -> Iterator[None]:
        with self._change:
            self._away.discard(slot)
            self._exclusive.append(slot)
            while self._is_busy or self._exclusive[0] is not slot or (self._was_exclusive and self._ready):
                self._change.wait()
            self._exclusive.popleft()
            self._is_busy = self._was_exclusive = True
        try:
            yield
        finally:
            with self._change:
                self._is_busy = False
                self._change.notify_all()

    def together(self, slot: Slot[Work, Result], step: Work) -> Result | None:
        """The step's result. None if it was in a shared pass that failed, perhaps by another's fault."""
        with self._change:
            self._arrive(slot, step)
            while not slot.is_served and (wait := self._time_to_wait()) != 0:
                self._change.wait(wait)
            group = [] if slot.is_served else self._take_group()
        if group:
            self._serve(group)
        result, slot.step, slot.result = slot.result, None, None
        return result

    def _arrive(self, slot: Slot[Work, Result], step: Work) -> None:
        self._wait_began = now = perf_counter()
        slot.is_punctual = slot.missed is None or now - slot.missed < self._patience
        slot.step, slot.is_served, slot.missed = step, False, None
        self._away.discard(slot)
        self._ready.append(slot)

    def _time_to_wait(self) -> float | None:
        """None is until something changes."""
        if self._is_busy or (self._exclusive and not self._was_exclusive):
            return None
        if not any(slot.is_punctual and slot.missed is None for slot in self._away):
            return 0
        return max(self._wait_began + self._patience - perf_counter(), 0)

    def _take_group(self) -> list[Slot[Work, Result]]:
        group, self._ready = self._ready, []
        self._is_busy, self._was_exclusive = True, False
        for slot in self._away:
            slot.missed = slot.missed or self._wait_began
        return group

    def _serve(self, group: list[Slot[Work, Result]]) -> None:
        started, results = perf_counter(), []
        try:
            results = self._run([cast(Work, slot.step) for slot in group])
        except Exception as error:
            if len(group) == 1:
                raise
            self._on_failure(error)
        finally:
            with self._change:
                for index, slot in enumerate(group):
                    slot.result, slot.is_served = results[index] if results else None, True
                self._away.update(group)
                self._is_busy = False
                # Those who came during this pass wait for its turns. Otherwise the two groups would alternate for ever.
                self._wait_began = perf_counter()
                self._patience = max(_PATIENCE * (self._wait_began - started), _LEAST_PATIENCE)
                self._change.notify_all()
