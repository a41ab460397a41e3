"""The host's copy of each row's ids, kept in step with the device by one small copy a step.

Drafts go back and beams change places, so a row is known by its ids alone: the newest ones are copied, and the older
ones are recognised by a checksum computed on the device.
"""

from copy import copy
from typing import TypeVar

import torch
from llguidance import LLMatcher

from ...parsing.markers import BOS, RESPONSE_END, TURN
from .engine import Engine
from .policy import Place

_Position = TypeVar("_Position", int, torch.Tensor)
_TAIL = 64  # ids that can be taken back or changed without copying the whole row again


class Row:
    """A sequence from `offset` on, with the place in the turn before each id and after the last."""

    def __init__(self, engine: Engine, offset: int) -> None:
        self.offset = offset
        self.ids: list[int] = []
        self.places = [Place()]
        self._engine = engine
        self._matcher: LLMatcher | None = None
        self._matching: tuple[LLMatcher, int] | None = None  # its grammar, and the index where it began
        self._matched = 0  # the index up to which it has consumed the ids

    def follow(self, position: int, ids: list[int]) -> None:
        """Make the row go on with these ids from that position."""
        start = position - self.offset
        keep = start + self.agreement(position, ids)
        del self.ids[keep:], self.places[keep + 1 :]
        if self._matcher and self._matching and keep < self._matched:
            if keep < self._matching[1] or not self._matcher.rollback(self._matched - keep):
                self._matching = None
            self._matched = keep
        for token_id in ids[keep - start :]:
            self.places.append(
                self.places[-1].after(token_id, self.offset + len(self.ids), self._engine.spelling(token_id))
            )
            self.ids.append(token_id)

    def agreement(self, position: int, ids: list[int]) -> int:
        known = self.ids[position - self.offset :]
        if ids[: len(known)] == known:
            return len(known)
        return next((index for index, (old, new) in enumerate(zip(known, ids, strict=False)) if old != new), len(ids))

    def matcher(self, grammar: LLMatcher) -> LLMatcher | None:
        """The grammar, advanced over the call or answer so far. None if that breaks it, as a draft or prefill may."""
        place = self.places[-1]
        start = len(self.ids) if place.phase == "ready" else place.start - self.offset
        if self._matcher is None or self._matching != (grammar, start):
            self._matcher, self._matching, self._matched = grammar.deep_copy(), (grammar, start), start
        # One illegal id is enough to stop at, however many follow.
        while self._matched < len(self.ids):
            if not self._matcher.try_consume_tokens([self.ids[self._matched]]):
                return None
            self._matched += 1
        return self._matcher

    def fork(self) -> "Row":
        twin = copy(self)
        twin.ids, twin.places = self.ids.copy(), self.places.copy()
        twin._matcher = self._matcher and self._matcher.deep_copy()
        return twin


class Rows:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._rows: list[Row] = []
        self._checksums: list[int] = []  # of each row's ids before the anchor
        self._anchor = 0
        self._weights: torch.Tensor | None = None

    def follow(self, input_ids: torch.Tensor) -> list[Row]:
        length = input_ids.shape[1]
        if not (self._rows and 0 <= length - self._anchor <= 4 * _TAIL and self._follow_tails(input_ids)):
            self._load(input_ids)
        if length - self._anchor > 2 * _TAIL:
            self._move_anchor(length - _TAIL)
        return self._rows

    def _follow_tails(self, input_ids: torch.Tensor) -> bool:
        anchor = self._anchor
        copied = self._copy_to_host(input_ids, start=anchor)
        known: dict[int, list[Row]] = {}
        for checksum, row in zip(self._checksums, self._rows, strict=True):
            known.setdefault(checksum, []).append(row)
        rows: dict[Row, list[int]] = {}
        for index, (checksum, *tail) in enumerate(copied):
            if checksum not in known:
                return False
            row = self._rows[index] if self._checksums[index : index + 1] == [checksum] else known[checksum][0]
            if row.agreement(anchor, tail) < len(tail) - 1:
                row = max(known[checksum], key=lambda row: row.agreement(anchor, tail))
            rows[row.fork() if row in rows else row] = tail
        for row, tail in rows.items():
            row.follow(anchor, tail)
        self._rows, self._checksums = list(rows), [values[0] for values in copied]
        return True

    def _load(self, input_ids: torch.Tensor) -> None:
        self._anchor = anchor = max(input_ids.shape[1] - _TAIL, 0)
        self._rows, self._checksums = [], []
        for checksum, *ids in self._copy_to_host(input_ids, start=0):
            offset = next((at for at in reversed(range(anchor)) if ids[at] in (TURN.id, RESPONSE_END.id, BOS.id)), 0)
            self._rows.append(Row(self._engine, offset))
            self._rows[-1].follow(offset, ids[offset:])
            self._checksums.append(checksum)

    def _move_anchor(self, anchor: int) -> None:
        for index, row in enumerate(self._rows):
            self._checksums[index] += sum(row.ids[at - row.offset] * _weight(at) for at in range(self._anchor, anchor))
        self._anchor = anchor

    def _copy_to_host(self, input_ids: torch.Tensor, start: int) -> list[list[int]]:
        """Each row's checksum and then its ids from `start` on, in one copy."""
        anchor = self._anchor
        if self._weights is None or len(self._weights) < anchor or self._weights.device != input_ids.device:
            self._weights = _weight(torch.arange(2 * anchor, device=input_ids.device))
        checksums = (input_ids[:, :anchor] * self._weights[:anchor]).sum(1, keepdim=True)
        return torch.cat([checksums, input_ids[:, start:]], 1).tolist()


def _weight(position: _Position) -> _Position:
    """Scattered numbers below 2**24, the same on host and device, and small enough that no checksum overflows."""
    mixed = (position + 1) * 2_654_435_761 % 2_147_483_647
    return mixed * mixed % 16_777_213 + 1
