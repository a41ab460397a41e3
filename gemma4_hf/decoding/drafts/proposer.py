"""A draft of the next tokens, and the interface of whatever makes one."""

from collections.abc import Callable, Hashable, Iterable
from itertools import takewhile
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ...core.threads import ForkSafeLock
from ...parsing.markers import CALL, CALL_END, DELIMITER, MARKERS, THOUGHT, THOUGHT_END

LONGEST = 95  # tokens
HOPELESS = 0.06  # a chance at which no model's pass is cheap enough
# Nothing follows an end token, and a placeholder would be taken for media.
NEVER_DRAFTED = frozenset(marker.id for marker in MARKERS.values()) - {
    marker.id for marker in (CALL, CALL_END, DELIMITER, THOUGHT, THOUGHT_END)
}


class Draft(NamedTuple):
    """What a proposer offers. The ids are asked for only if it is chosen, since a drafter has to run to give them."""

    chances: list[float]  # for each token, that all up to it are right
    ids: Callable[[int], list[int]]  # at most that many
    effort: float = 0.0  # of making each token, in forward passes

    @classmethod
    def of(cls, ids: list[int], chances: list[float]) -> "Draft":
        ids = draftable(ids[: min(len(chances), LONGEST)])
        return cls(chances[: len(ids)], lambda count: ids[:count])


class Proposer(Protocol):
    def propose(self) -> Draft: ...

    def take(self, written: list[int]) -> None:
        """Move on by what the model wrote, whether or not this proposer's draft was used."""


def draftable(ids: Iterable[int]) -> list[int]:
    return list(takewhile(lambda token_id: token_id not in NEVER_DRAFTED, ids))


# A token that is sure to be wrong, for where two cost less than one. Its effort keeps noise from choosing it.
FILLER = Draft([0.0], lambda _: [DELIMITER.id], effort=0.05)

Ids = NDArray[np.int32]
BREAK = -1  # stands between two texts, and matches nothing
_MOST_TOKENS = 1 << 17  # half a megabyte
_PRIOR_TRIALS = 8  # how many trials an expectation counts for, before there are any
_MOST_TRIALS = 400  # past which older ones fade


class Tally:
    """How often each kind of draft has come true, which soon outweighs what its proposer expected."""

    def __init__(self) -> None:
        self._counts: dict[Hashable, tuple[float, float]] = {}

    def chance(self, kind: Hashable, expected: float) -> float:
        right, trials = self._counts.get(kind, (0, 0))
        return (right + _PRIOR_TRIALS * expected) / (trials + _PRIOR_TRIALS)

    def count(self, kind: Hashable, was_right: bool) -> None:
        right, trials = self._counts.get(kind, (0, 0))
        fading = 1 if trials < _MOST_TRIALS else 1 - 1 / _MOST_TRIALS
        self._counts[kind] = fading * right + was_right, fading * trials + 1


class DraftHistory:
    """The latest turns that a model wrote. Threads may share it: `ids` is replaced, and never changed."""

    def __init__(self) -> None:
        self._lock = ForkSafeLock()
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
        return DraftHistory, ()
