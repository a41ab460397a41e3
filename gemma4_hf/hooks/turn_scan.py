"""Where each row stands in its turn, worked out from `input_ids` on their device.

Nothing here reads a tensor's values on the host, or depends on an earlier call. So it never stalls a GPU, and drafts,
beams and a second `generate()` need no special care.
"""

from typing import NamedTuple

import torch

from ..parsing.markers import BOUNDARIES, CALL, DELIMITER, TURN_END, Marker

_MARKER_BIT = 32
_NEVER = 1 << 62


class TurnMarkers(NamedTuple):
    """The latest markers of each row, oldest first. All are (batch, slots)."""

    ids: torch.Tensor  # -1 in a slot that is empty, before this turn, or inside a string
    positions: torch.Tensor
    latest: torch.Tensor  # the last id that is not -1, at or before each slot


class TurnScanner:
    def __init__(self, *markers: Marker, slots: int = 256) -> None:
        self._markers = (*markers, CALL, *BOUNDARIES)
        self._slots = slots
        self._tables: dict[torch.device, tuple[torch.Tensor, torch.Tensor]] = {}

    def scan(self, input_ids: torch.Tensor) -> TurnMarkers:
        weights, is_boundary = self._tables_on(input_ids.device)
        batch, length = input_ids.shape
        low_ids = input_ids.clamp(0, len(weights) - 1)
        # One running sum counts markers in its high bits and string delimiters in its low ones.
        totals = weights.index_select(0, low_ids.reshape(-1)).view(batch, length).cumsum(1)
        count = min(self._slots, length)
        slots = torch.arange(count, device=input_ids.device)
        ranks = (totals[:, -1:] >> _MARKER_BIT).sub_(count - 1) + slots
        positions = torch.searchsorted(totals, ranks * (1 << _MARKER_BIT))
        ids = low_ids.gather(1, positions)
        turn_start = ((slots + 1) * (is_boundary.take(ids) | (ranks < 1))).amax(1, keepdim=True)
        ids.masked_fill_(slots < turn_start, -1)
        # Delimiters count only from the first call on: a stray one in a thought opens nothing.
        totals = totals.gather(1, positions)
        at_first_call = totals.masked_fill(ids != CALL.id, _NEVER).amin(1, keepdim=True)
        ids.masked_fill_(totals.sub_(at_first_call).clamp_(min=0).bitwise_and_(1).bool(), -1)
        return TurnMarkers(ids, positions, ids.gather(1, (slots * (ids >= 0)).cummax(1).values))

    def is_boundary(self, ids: torch.Tensor) -> torch.Tensor:
        table = self._tables_on(ids.device)[1]
        return table[ids.clamp(0, len(table) - 1)]

    def _tables_on(self, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
        if device not in self._tables:
            weights = {DELIMITER.id: 1} | {marker.id: 1 << _MARKER_BIT for marker in self._markers}
            boundaries = {marker.id for marker in BOUNDARIES}
            ids = range(TURN_END.id + 2)  # the last entry stands for every ordinary token
            self._tables[device] = (
                torch.tensor([weights.get(token_id, 0) for token_id in ids]).to(device),
                torch.tensor([token_id in boundaries for token_id in ids]).to(device),
            )
        return self._tables[device]
