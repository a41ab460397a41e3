"""Stopping criteria that know the format."""

from typing import Any

import torch
from transformers import StoppingCriteria

from .caller import prompt_length
from .checks import check_count
from .tracker import LONGEST_DRAFT, Row, follow


class RowCriteria(StoppingCriteria):
    """A criterion that judges each row by itself, on the host."""

    def __call__(self, input_ids: torch.Tensor, scores: Any = None, **kwargs: Any) -> torch.Tensor:
        return torch.tensor(list(map(self._stops, follow(input_ids))), dtype=torch.bool, device=input_ids.device)

    def _stops(self, row: Row) -> bool:
        raise NotImplementedError


class TurnEndCriteria(RowCriteria):
    """Stops a row at `<eos>`, `<turn|>` or `<|tool_response>`, whatever the checkpoint's config says."""

    def _stops(self, row: Row) -> bool:
        # A drafted block may run on past its end token, while the prompt's end tokens must not count.
        end = row.place.latest_end
        if end < max(row.length - LONGEST_DRAFT, 0):
            return False
        prompt = prompt_length()
        return end == row.length - 1 or (prompt is not None and end >= prompt)


class MaxToolCallsCriteria(RowCriteria):
    """Stops a row when the turn's `limit`-th call closes."""

    def __init__(self, limit: int) -> None:
        self._limit = check_count("limit", limit, minimum=1)

    def _stops(self, row: Row) -> bool:
        return row.place.calls >= self._limit
