"""Stopping criteria that know the format. They keep no state, and read nothing back from the device."""

from typing import Any

import torch
from transformers import StoppingCriteria

from ..parsing.markers import CALL, CALL_END, EOS, RESPONSE, TURN_END
from .caller import prompt_length
from .checks import check_count
from .turn_scan import TurnScanner

_LONGEST_DRAFT = 256


class TurnEndCriteria(StoppingCriteria):
    """Stops a row at `<eos>`, `<turn|>` or `<|tool_response>`, whatever the checkpoint's config says."""

    def __call__(self, input_ids: torch.Tensor, scores: Any = None, **kwargs: Any) -> torch.Tensor:
        # A drafted block may run on past its end token, while the prompt's end tokens must not count.
        length, prompt = input_ids.shape[1], prompt_length()
        count = 1 if prompt is None else min(max(length - prompt, 1), _LONGEST_DRAFT)
        new = input_ids[:, -count:]
        return ((new == EOS.id) | (new == TURN_END.id) | (new == RESPONSE.id)).any(1)


class MaxToolCallsCriteria(StoppingCriteria):
    """Stops a row when the turn's `limit`-th call closes."""

    def __init__(self, limit: int) -> None:
        self._limit = check_count("limit", limit, minimum=1)
        self._scanner = TurnScanner(CALL_END, slots=256 + 2 * self._limit)

    def __call__(self, input_ids: torch.Tensor, scores: Any = None, **kwargs: Any) -> torch.Tensor:
        markers = self._scanner.scan(input_ids)
        closes = (markers.ids[:, 1:] == CALL_END.id) & (markers.latest[:, :-1] == CALL.id)
        return closes.sum(1) >= self._limit
