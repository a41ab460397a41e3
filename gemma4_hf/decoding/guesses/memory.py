"""What the sources of guesses carry from one turn to the next. It holds only token ids and counts, on the host."""

import threading
from collections.abc import Hashable

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int32]
BREAK = -1  # stands between two texts, and matches nothing
_MOST_TOKENS = 1 << 17  # half a megabyte
_PRIOR_TRIALS = 8  # how many trials an expectation counts for, before there are any
_MOST_TRIALS = 400  # past which older ones fade


class Tally:
    """How often each kind of guess has come true, which soon outweighs what its source expected."""

    def __init__(self) -> None:
        self._counts: dict[Hashable, tuple[float, float]] = {}

    def chance(self, kind: Hashable, expected: float) -> float:
        right, trials = self._counts.get(kind, (0, 0))
        return (right + _PRIOR_TRIALS * expected) / (trials + _PRIOR_TRIALS)

    def count(self, kind: Hashable, was_right: bool) -> None:
        right, trials = self._counts.get(kind, (0, 0))
        fading = 1 if trials < _MOST_TRIALS else 1 - 1 / _MOST_TRIALS
        self._counts[kind] = fading * right + was_right, fading * trials + 1


class Memory:
    """The latest turns that a model wrote. Threads may share it: `ids` is replaced, and never changed."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self.clear()

    def clear(self) -> None:
        with self._lock:
            self.ids: Ids = np.empty(0, np.int32)
            self.tally = Tally()

    def add(self, ids: Ids) -> None:
        with self._lock:
            self.ids = np.concatenate([self.ids, ids, [BREAK]], dtype=np.int32)[-_MOST_TOKENS:].copy()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy starts empty, since a lock can't be copied."""
        return Memory, ()
