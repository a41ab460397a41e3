"""The host's copy of each row's ids, which every processor and criterion asks.

Drafts go back and beams change places, so a row is known by its ids alone: the newest ones are copied from the device,
and the older ones are recognised by a checksum computed there. `generate()` hands all hooks of a step the same tensor,
and runs them on one thread, so a tracker for each thread makes one copy serve them all.
"""

import threading
import weakref
from collections.abc import Iterator
from copy import copy
from typing import TypeVar

import torch

from ..parsing.markers import BOS, RESPONSE_END, TURN
from ..parsing.vocabulary import common_length
from .place import Place

_Position = TypeVar("_Position", int, torch.Tensor)
_TAIL = 64  # ids that can be taken back or changed without copying the whole row again
LONGEST_DRAFT = 256


class Row:
    """A sequence from `offset` on, with the place in the turn after each id."""

    def __init__(self, offset: int) -> None:
        self.ids: list[int] = []
        self._offset = offset
        self._places = [Place(turn_start=offset)]

    @property
    def place(self) -> Place:
        return self._places[-1]

    @property
    def length(self) -> int:
        return self._offset + len(self.ids)

    def since(self, position: int) -> list[int]:
        return self.ids[max(position - self._offset, 0) :]

    def follow(self, position: int, ids: list[int]) -> None:
        """Make the row go on with these ids from that position."""
        agreed = common_length(self.since(position), ids)
        keep = position - self._offset + agreed
        del self.ids[keep:], self._places[keep + 1 :]
        for token_id in ids[agreed:]:
            self._places.append(self.place.after(token_id, self.length))
            self.ids.append(token_id)

    def fork(self) -> "Row":
        twin = copy(self)
        twin.ids, twin._places = self.ids.copy(), self._places.copy()
        return twin


class _Tracker(threading.local):
    def __init__(self) -> None:
        self._rows: list[Row] = []
        self._checksums: list[int] = []  # of each row's ids before the anchor
        self._anchor = 0
        self._weights: torch.Tensor | None = None
        self._latest: tuple[weakref.ref[torch.Tensor], int] | None = None

    def follow(self, input_ids: torch.Tensor) -> list[Row]:
        """The rows of these ids. They hold only until the next call."""
        edits = 0 if input_ids.is_inference() else input_ids._version
        if self._latest and self._latest[0]() is input_ids and self._latest[1] == edits:
            return self._rows
        self._latest, length = None, input_ids.shape[1]
        is_near = 0 <= length - self._anchor <= 2 * _TAIL + LONGEST_DRAFT
        if not (self._rows and is_near and self._follow_tails(input_ids)):
            self._load(input_ids)
        if length - self._anchor > 2 * _TAIL:
            self._move_anchor(length - _TAIL)
        self._latest = weakref.ref(input_ids), edits
        return self._rows

    def _follow_tails(self, input_ids: torch.Tensor) -> bool:
        copied = self._copy_to_host(input_ids, start=self._anchor)
        tails: dict[Row, list[int]] = {}
        for index, (checksum, *tail) in enumerate(copied):
            row = self._closest_row(index, checksum, tail)
            if row is None:
                return False
            tails[row.fork() if row in tails else row] = tail
        for row, tail in tails.items():
            row.follow(self._anchor, tail)
        self._rows, self._checksums = list(tails), [values[0] for values in copied]
        return True

    def _closest_row(self, index: int, checksum: int, tail: list[int]) -> Row | None:
        if self._checksums[index : index + 1] == [checksum] and self._rows[index].since(self._anchor) == tail[:-1]:
            return self._rows[index]
        related = (row for row, known in zip(self._rows, self._checksums, strict=True) if known == checksum)
        return max(related, key=lambda row: common_length(row.since(self._anchor), tail), default=None)

    def _load(self, input_ids: torch.Tensor) -> None:
        self._anchor = max(input_ids.shape[1] - _TAIL, 0)
        self._rows, self._checksums = [], []
        for checksum, *ids in self._copy_to_host(input_ids, start=0):
            # A drafted block may have run on into another turn, so look for a start before any such block.
            offset = _turn_start(ids, before=len(ids) - LONGEST_DRAFT)
            row = Row(offset)
            row.follow(offset, ids[offset:])
            self._rows.append(row)
            self._checksums.append(checksum)

    def _move_anchor(self, anchor: int) -> None:
        for index, row in enumerate(self._rows):
            passed = zip(range(self._anchor, anchor), row.since(self._anchor), strict=False)
            self._checksums[index] += sum(token_id * _weight(position) for position, token_id in passed)
        self._anchor = anchor

    def _copy_to_host(self, input_ids: torch.Tensor, start: int) -> list[list[int]]:
        """Each row's checksum and then its ids from `start` on, in one copy."""
        anchor = self._anchor
        if self._weights is None or len(self._weights) < anchor or self._weights.device != input_ids.device:
            self._weights = _weight(torch.arange(2 * anchor, device=input_ids.device))
        checksums = (input_ids[:, :anchor] * self._weights[:anchor]).sum(1, keepdim=True)
        return torch.cat([checksums, input_ids[:, start:]], 1).tolist()


follow = _Tracker().follow


def _turn_start(ids: list[int], before: int) -> int:
    return next((at for at in reversed(range(before)) if ids[at] in (TURN.id, RESPONSE_END.id, BOS.id)), 0)


def phases(ids: list[int], start: int) -> Iterator[str]:
    """The phase that each id from `start` on belongs to. A marker belongs to what it opens or closes."""
    place = Place()
    for position in range(_turn_start(ids, before=start), len(ids)):
        before, place = place, place.after(ids[position], position)
        if position >= start:
            yield before.phase if place.phase == "ready" else place.phase


def reasoning_tokens(ids: list[int], start: int) -> int:
    return sum(phase == "thought" for phase in phases(ids, start))


def _weight(position: _Position) -> _Position:
    """Scattered numbers below 2**24, the same on host and device, and small enough that no checksum overflows."""
    mixed = (position + 1) * 2_654_435_761 % 2_147_483_647
    return mixed * mixed % 16_777_213 + 1


def check_one_token_at_a_time(hook: object, scores: torch.Tensor) -> None:
    if scores.ndim != 2:
        raise ValueError(
            f"{type(hook).__name__} steers one token at a time, but these scores are {scores.ndim}-D, like "
            "DiffusionGemma's. Leave it out (in stream(): constrain=False and no thinking_budget)."
        )
