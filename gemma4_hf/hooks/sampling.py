"""The parts of OpenAI's sampling that `generate()` lacks: its penalties, and a seed for one request."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any

import torch
from transformers import LogitsProcessor

from ..parsing.markers import TURN_END
from .caller import prompt_length


class PenaltiesLogitsProcessor(LogitsProcessor):
    """Counts what this turn has written. Markers go free, or a long call could not be closed."""

    def __init__(self, presence: float, frequency: float, biases: Mapping[int, float]) -> None:
        self._presence, self._frequency, self._biases = presence, frequency, biases

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        written = input_ids[:, prompt_length() :]
        counts = torch.zeros_like(scores).scatter_add_(1, written, (written > TURN_END.id).to(scores.dtype))
        scores = scores - self._frequency * counts - self._presence * counts.clamp(max=1)
        scores[:, list(self._biases)] += scores.new_tensor(list(self._biases.values()))
        return scores


class SeededSampler(LogitsProcessor):
    """Draws each row's token from a generator of its own, so no other row or thread can change it. It goes last."""

    def __init__(self, seeds: Sequence[int], warpers: Sequence[Any]) -> None:
        self._seeds, self._warpers = seeds, warpers
        self._generators: list[torch.Generator] = []

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        if not self._generators:
            self._generators = [torch.Generator(scores.device).manual_seed(seed % 2**63) for seed in self._seeds]
        for warper in self._warpers:
            scores = warper(input_ids, scores)
        rows = zip(scores.softmax(-1), self._generators, strict=True)
        drawn = torch.stack([torch.multinomial(chances, 1, generator=generator) for chances, generator in rows])
        return torch.full_like(scores, -inf).scatter_(1, drawn, 0.0)
