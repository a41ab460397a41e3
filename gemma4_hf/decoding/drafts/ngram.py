"""Drafting that text goes on as it did before, in this conversation or in turns that the model wrote earlier.

Each earlier place where the latest token stood votes for the token that followed it there. A place counts for more
the further back its text agrees with ours:

    … turn on the kitchen light … turn off the fan … turn on the ▌
                                  "fan" has a vote, and "kitchen" a much heavier one

The winner is added to the draft, and the vote is held again for the next token. How likely a winner is to be right is
counted as the model writes, for each kind of win, so the constants here matter mostly at the start.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .proposer import BREAK, HOPELESS, LONGEST, NEVER_DRAFTED, Draft, DraftHistory, Ids

# Tuned on the real conversations that docs/performance.md describes.
_WEIGHT_POWER = 4  # a vote's weight is the length of its match to this power
_DOUBT = 4.0  # the weight of "none of these", times the longest match to one power less
_OWN_WEIGHT = 2.0  # of what the model wrote, beside what it was told

_LONGEST_MATCH = 48  # past which a match weighs no more
_MOST_VOTERS = 256
_LEAD_IN = 16  # tokens of its prompt that are remembered with a turn


class Matches(NamedTuple):
    """The places where the text so far has stood before."""

    ends: NDArray[np.intp]  # each is the position of the token that followed
    lengths: NDArray[np.intp]


class _Win(NamedTuple):
    token_id: int
    kind: tuple[int, ...]
    expected: float


class NgramProposer:
    def __init__(self, prompt: Ids, history: DraftHistory) -> None:
        self._history, self._tally = history, history.tally
        self._text: Ids = np.concatenate([history.ids, prompt], dtype=np.int32)
        self._prompt_start, self._turn_start = len(self._text) - len(prompt), len(self._text)
        self._length = len(self._text)
        self._wins: list[_Win] = []

    def propose(self) -> Draft:
        self._wins, chances = self._chain(self._search([]), 1.0)
        return Draft.of([win.token_id for win in self._wins], chances)

    def after(self, ids: list[int], chance: float) -> tuple[list[int], list[float]]:
        """How the text would go on from another proposer's draft, which has that chance."""
        wins, chances = self._chain(self._search(ids), chance)
        return [win.token_id for win in wins], chances

    def take(self, written: list[int]) -> None:
        for win, token_id in zip(self._wins, written, strict=False):
            self._tally.count(win.kind, win.token_id == token_id)
            if win.token_id != token_id:
                break
        self._wins = []
        if self._length + len(written) > len(self._text):
            self._text = np.concatenate([self._text, np.full(max(len(written), 1024), BREAK, np.int32)])
        self._text[self._length : self._length + len(written)] = written
        self._length += len(written)

    def remember(self) -> None:
        self._history.add(self._text[max(self._turn_start - _LEAD_IN, self._prompt_start) : self._length])

    def _search(self, drafted: list[int]) -> Matches:
        """The longest matches of the text and these tokens after it, and of equally long ones the latest."""
        text = self._text
        recent = text[max(self._length - _LONGEST_MATCH, 0) : self._length].tolist() + drafted
        ends = np.flatnonzero(text[: self._length - 1] == recent[-1]) + 1
        lengths = np.ones_like(ends)
        agreeing = np.arange(len(ends))
        for back in range(2, min(len(recent), _LONGEST_MATCH) + 1):
            agreeing = agreeing[text[np.maximum(ends[agreeing] - back, 0)] == recent[-back]]
            if not len(agreeing):
                break
            lengths[agreeing] = back
        return _strongest(Matches(ends, lengths))

    def _chain(self, matches: Matches, chance: float) -> tuple[list[_Win], list[float]]:
        """The last win may have no chance beside it: it is too unlikely to check, but can still be counted."""
        wins: list[_Win] = []
        chances: list[float] = []
        while len(matches.ends) and len(wins) < LONGEST:
            win, matches = self._vote(matches)
            wins.append(win)
            chance *= self._tally.chance(win.kind, win.expected)
            if chance < HOPELESS or win.token_id == BREAK or win.token_id in NEVER_DRAFTED:
                break
            chances.append(chance)
        return wins, chances

    def _vote(self, matches: Matches) -> tuple[_Win, Matches]:
        ends, lengths = matches
        followers = self._text[ends]
        is_own = (ends < self._prompt_start) | (ends >= self._turn_start)
        weights = np.minimum(lengths, _LONGEST_MATCH) ** _WEIGHT_POWER * np.where(is_own, _OWN_WEIGHT, 1.0)
        tokens, ballots = np.unique(followers, return_inverse=True)
        totals = np.bincount(ballots, weights)
        winner = int(totals.argmax())
        won = ballots == winner
        longest, share = min(int(lengths[won].max()), _LONGEST_MATCH), float(totals[winner] / totals.sum())
        expected = float(totals[winner] / (totals.sum() + _DOUBT * longest ** (_WEIGHT_POWER - 1)))
        is_remembered = bool(ends[won][0] < self._prompt_start)
        kind = longest.bit_length(), round(4 * share), min(int(won.sum()), 4).bit_length(), is_remembered
        won &= ends + 1 < self._length
        return _Win(int(tokens[winner]), kind, expected), Matches(ends[won] + 1, lengths[won] + 1)


def _strongest(matches: Matches) -> Matches:
    if len(matches.ends) <= _MOST_VOTERS:
        return matches
    kept = np.sort(np.argsort(matches.lengths, kind="stable")[-_MOST_VOTERS:])
    return Matches(matches.ends[kept], matches.lengths[kept])
