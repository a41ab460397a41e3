"""A guess at the next tokens, and the interface of whatever makes one."""

from collections.abc import Callable, Iterable
from itertools import takewhile
from typing import NamedTuple, Protocol

from ...parsing.markers import CALL, CALL_END, DELIMITER, MARKERS, THOUGHT, THOUGHT_END

LONGEST = 95  # tokens
HOPELESS = 0.06  # a chance at which no model's pass is cheap enough
# Nothing follows an end token, and a placeholder would be taken for media.
NEVER_GUESSED = frozenset(marker.id for marker in MARKERS.values()) - {
    marker.id for marker in (CALL, CALL_END, DELIMITER, THOUGHT, THOUGHT_END)
}


class Guess(NamedTuple):
    """What a source offers. The ids are asked for only if it is chosen, since a drafter has to run to give them."""

    chances: list[float]  # for each token, that all up to it are right
    ids: Callable[[int], list[int]]  # at most that many
    effort: float = 0.0  # of making each token, in forward passes

    @classmethod
    def of(cls, ids: list[int], chances: list[float]) -> "Guess":
        ids = guessable(ids[: min(len(chances), LONGEST)])
        return cls(chances[: len(ids)], lambda count: ids[:count])


class Source(Protocol):
    def guess(self) -> Guess: ...

    def take(self, written: list[int]) -> None:
        """Move on by what the model wrote, whether or not this source's guess was used."""


def guessable(ids: Iterable[int]) -> list[int]:
    return list(takewhile(lambda token_id: token_id not in NEVER_GUESSED, ids))
