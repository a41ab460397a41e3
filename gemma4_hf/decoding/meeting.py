"""Where the threads of several turns meet, so that one forward pass serves them all.

There is no scheduler thread. Each turn brings its next step and waits, and whichever thread finds that nobody else is
worth waiting for runs the pass for all who are there, and hands out the results. One pass runs at a time.

Between two steps a turn is *away*, in its own processors and streamer, and it may stay there for ever. So the others
wait for it only briefly, and only if it was on time last time. A turn that is alone never waits.

Work that can't be shared, such as a piece of a prompt, takes turns with the shared passes.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from time import perf_counter
from typing import Generic, TypeVar

Step = TypeVar("Step")
Result = TypeVar("Result")
_Any = TypeVar("_Any")

_LEAST_PATIENCE = 0.008  # seconds: more than Python may leave a thread without the GIL
_PATIENCE = 0.5  # of a pass


@dataclass(eq=False)
class Seat(Generic[Step, Result]):
    step: Step | None = None
    result: Result | None = None
    is_served: bool = False
    is_punctual: bool = True
    missed: float | None = None  # when the wait began, for the first pass that left without this one


class Meeting(Generic[Step, Result]):
    def __init__(self, run: Callable[[list[Step]], list[Result]]) -> None:
        self._run = run
        self._change = threading.Condition()
        self._ready: list[Seat[Step, Result]] = []
        self._away: set[Seat[Step, Result]] = set()
        self._soloists: deque[Seat[Step, Result]] = deque()
        self._is_busy = self._was_solo = False
        self._wait_began = 0.0  # at the latest arrival, or the end of the latest shared pass
        self._patience = _LEAST_PATIENCE
        self.seats = 0

    @contextmanager
    def seat(self) -> Iterator[Seat[Step, Result]]:
        seat: Seat[Step, Result] = Seat()
        with self._change:
            self.seats += 1
        try:
            yield seat
        finally:
            with self._change:
                self.seats -= 1
                self._away.discard(seat)
                for line in (self._ready, self._soloists):  # it is in one only if it was interrupted
                    if seat in line:
                        line.remove(seat)
                seat.is_punctual = False
                self._change.notify_all()

    def alone(self, seat: Seat[Step, Result], work: Callable[[], _Any]) -> _Any:
        with self._change:
            self._away.discard(seat)
            self._soloists.append(seat)
            while self._is_busy or self._soloists[0] is not seat or (self._was_solo and self._ready):
                self._change.wait()
            self._soloists.popleft()
            self._is_busy = self._was_solo = True
        try:
            return work()
        finally:
            with self._change:
                self._is_busy = False
                self._change.notify_all()

    def together(self, seat: Seat[Step, Result], step: Step) -> Result | None:
        """The step's result. None if it was in a shared pass that failed, perhaps by another's fault."""
        with self._change:
            self._arrive(seat, step)
            while not seat.is_served and (wait := self._time_to_wait()) != 0:
                self._change.wait(wait)
            group = [] if seat.is_served else self._take_group()
        if group:
            self._serve(group)
        result, seat.step, seat.result = seat.result, None, None
        return result

    def _arrive(self, seat: Seat[Step, Result], step: Step) -> None:
        self._wait_began = now = perf_counter()
        seat.is_punctual = seat.missed is None or now - seat.missed < self._patience
        seat.step, seat.is_served, seat.missed = step, False, None
        self._away.discard(seat)
        self._ready.append(seat)

    def _time_to_wait(self) -> float | None:
        """None is until something changes."""
        if self._is_busy or (self._soloists and not self._was_solo):
            return None
        if not any(seat.is_punctual and seat.missed is None for seat in self._away):
            return 0
        return max(self._wait_began + self._patience - perf_counter(), 0)

    def _take_group(self) -> list[Seat[Step, Result]]:
        group, self._ready = self._ready, []
        self._is_busy, self._was_solo = True, False
        for seat in self._away:
            seat.missed = seat.missed or self._wait_began
        return group

    def _serve(self, group: list[Seat[Step, Result]]) -> None:
        started, results = perf_counter(), []
        try:
            results = self._run([seat.step for seat in group])  # type: ignore[misc]
        except Exception:
            if len(group) == 1:
                raise
        finally:
            with self._change:
                for index, seat in enumerate(group):
                    seat.result, seat.is_served = results[index] if results else None, True
                self._away.update(group)
                self._is_busy = False
                # Those who came during this pass wait for its turns. Otherwise the two groups would alternate for ever.
                self._wait_began = perf_counter()
                self._patience = max(_PATIENCE * (self._wait_began - started), _LEAST_PATIENCE)
                self._change.notify_all()
