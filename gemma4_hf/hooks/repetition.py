"""The guard against loops."""

from typing import Any

import torch
from transformers import StoppingCriteria

from ..parsing.markers import CALL, THOUGHT, THOUGHT_END, TURN_END
from .token_ids import FIRST_BYTE, FIRST_CHARACTER
from .turn_scan import TurnScanner

_LONGEST_UNIT = 256
_REPEATS = 4
_SPAN_IN_THOUGHT = 192
_SPAN_ELSEWHERE = 320
# Tables and arrays rightly repeat. They are told by being spelt mostly in single characters, as digits always are.
_DATA_SHARE = 0.6
_DATA_REPEATS = 128
_LONGEST_SPAN = 2048


class RepetitionCriteria(StoppingCriteria):
    """Stops a row whose turn repeats the same tokens over and over: a word, a sentence, a thought or a call."""

    def __init__(self) -> None:
        self._scanner = TurnScanner(THOUGHT, THOUGHT_END)

    def __call__(self, input_ids: torch.Tensor, scores: Any = None, **kwargs: Any) -> torch.Tensor:
        if input_ids.shape[1] <= _SPAN_IN_THOUGHT:
            return torch.zeros(len(input_ids), dtype=torch.bool, device=input_ids.device)
        recent = input_ids[:, -_LONGEST_SPAN - _LONGEST_UNIT :].flip(1)  # newest first
        ages = torch.arange(recent.shape[1], device=recent.device)
        unit = _shortest_period(recent)
        earlier = ages + unit
        repeats = (recent == recent.gather(1, earlier.clamp(max=len(ages) - 1))) & (earlier < len(ages))
        span = torch.where(repeats & ~self._scanner.is_boundary(recent), len(ages), ages).amin(1, keepdim=True) + unit

        thinking = self._scanner.scan(input_ids).latest[:, -1:] == THOUGHT.id
        needed = torch.maximum(torch.where(thinking, _SPAN_IN_THOUGHT, _SPAN_ELSEWHERE), _REPEATS * unit)
        needed_for_data = torch.maximum(needed, (_DATA_REPEATS * unit).clamp(max=_LONGEST_SPAN))
        return (span >= torch.where(_is_data(recent[:, :_LONGEST_UNIT], unit), needed_for_data, needed))[:, 0]


def _shortest_period(recent: torch.Tensor) -> torch.Tensor:
    """The least shift under which the newest tokens match older ones, or the longest shift if there is none."""
    width = _SPAN_IN_THOUGHT // 2
    newest = recent[:, : width + _LONGEST_UNIT].int()
    shifted = newest[:, 1:].unfold(1, width, 1)
    differs = (shifted ^ newest[:, None, :width]).amax(2) != 0
    shifts = torch.arange(1, shifted.shape[1] + 1, device=recent.device)
    return torch.where(differs, _LONGEST_UNIT, shifts).amin(1, keepdim=True)


def _is_data(newest: torch.Tensor, unit: torch.Tensor) -> torch.Tensor:
    in_unit = torch.arange(newest.shape[1], device=newest.device) < unit
    is_character = (newest >= FIRST_CHARACTER) | ((newest > TURN_END.id) & (newest < FIRST_BYTE))
    has_structure = (in_unit & ((newest == CALL.id) | (newest == THOUGHT.id))).any(1, keepdim=True)
    return ((in_unit & is_character).sum(1, keepdim=True) >= _DATA_SHARE * unit) & ~has_structure
