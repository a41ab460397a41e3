"""Applying masks to scores, on their device. A row is never left with nothing to sample."""

from math import inf, log

import numpy as np
import torch

from ..parsing.markers import THOUGHT_END, TURN_END

_ROUNDING = 1e-5
Mask = np.ndarray[tuple[int, ...], np.dtype[np.uint8]]  # a bit for each token, lowest first


def set_bits(mask: Mask, ids: tuple[int, ...] | list[int], allowed: bool) -> None:
    for token_id in ids:
        if token_id >> 3 < len(mask):
            bit = 1 << (token_id & 7)
            mask[token_id >> 3] = mask[token_id >> 3] & (0xFF ^ bit) | (bit if allowed else 0)


def allows_all(mask: Mask, ids: tuple[int, ...]) -> bool:
    return all(token_id >> 3 < len(mask) and mask[token_id >> 3] >> (token_id & 7) & 1 for token_id in ids)


def yield_to(scores: torch.Tensor, masked: torch.Tensor, places: torch.Tensor | slice, odds: float) -> None:
    """In one row, unmask any of these tokens that is so many times as likely as the best allowed one."""
    wanted = scores[places]
    masked[places] = torch.where(wanted >= masked.amax() + (log(odds) - _ROUNDING), wanted, masked[places])


class Masker:
    def __init__(self) -> None:
        self._ceilings: dict[tuple[torch.device, torch.dtype], torch.Tensor] = {}
        self._latest: tuple[object, torch.Tensor] | None = None
        self._indexes: dict[tuple[torch.device, tuple[int, ...]], torch.Tensor] = {}

    def apply(self, scores: torch.Tensor, masks: Mask) -> torch.Tensor:
        # Inside a string the mask seldom changes, and then nothing needs to go to the device.
        key = masks.tobytes(), scores.shape, scores.device, scores.dtype
        if self._latest is None or self._latest[0] != key:
            packed = torch.from_numpy(masks).to(scores.device)
            ceiling = self._ceilings_for(scores).index_select(0, packed.view(-1).int())
            self._latest = key, ceiling.view(len(masks), -1)[:, : scores.shape[1]]
        scores, ceiling = scores.detach(), self._latest[1]
        masked = torch.minimum(scores, ceiling)
        # Where earlier bans left nothing that the mask allows, the mask wins.
        best = masked.amax(1, keepdim=True)
        floor = torch.full_like(best, -inf).masked_fill_(best.isneginf(), 0.0)
        return torch.clamp(scores, floor, ceiling, out=masked)

    def index(self, device: torch.device, ids: tuple[int, ...]) -> torch.Tensor:
        if (device, ids) not in self._indexes:
            self._indexes[device, ids] = torch.tensor(ids, dtype=torch.long).to(device)
        return self._indexes[device, ids]

    def ban(self, scores: torch.Tensor, ids: tuple[int, ...]) -> torch.Tensor:
        """The same few bans for every row need no mask."""
        masked = scores.index_fill(1, self.index(scores.device, ids), -inf)
        way_out = THOUGHT_END.id if TURN_END.id in ids else TURN_END.id
        masked[:, way_out].masked_fill_(masked.amax(1).isneginf(), 0.0)
        return masked

    def _ceilings_for(self, scores: torch.Tensor) -> torch.Tensor:
        """For each byte of a mask, the highest scores that its eight tokens may keep."""
        key = scores.device, scores.dtype
        if key not in self._ceilings:
            bits = torch.arange(256, device=scores.device)[:, None] >> torch.arange(8, device=scores.device)
            self._ceilings[key] = torch.where(bits & 1 == 1, inf, -inf).to(scores.dtype)
        return self._ceilings[key]
