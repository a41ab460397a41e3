"""What `generate()` lacks in sampling: OpenAI's penalties, a seed for one request, and a draw that is safe on MPS."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle, islice
from math import inf
from typing import NamedTuple

import torch
import transformers
from transformers import LogitsProcessor

from ..parsing.markers import TURN_END

# In the order of generate(), each with the value that turns it off.
_WARPERS = {
    "temperature": (transformers.TemperatureLogitsWarper, 1.0),
    "top_h": (transformers.TopHLogitsWarper, 1.0),
    "top_k": (transformers.TopKLogitsWarper, 0),
    "top_p": (transformers.TopPLogitsWarper, 1.0),
    "min_p": (transformers.MinPLogitsWarper, 0.0),
    "typical_p": (transformers.TypicalLogitsWarper, 1.0),
    "epsilon_cutoff": (transformers.EpsilonLogitsWarper, 0.0),
    "eta_cutoff": (transformers.EtaLogitsWarper, 0.0),
}


class Penalties(NamedTuple):
    presence: float
    frequency: float
    biases: Mapping[int, float]


class PenaltiesLogitsProcessor(LogitsProcessor):
    """Counts what this turn has written. Markers go free, or a long call could not be closed."""

    def __init__(self, penalties: Penalties, prompt_length: int) -> None:
        self._presence, self._frequency, self._biases = penalties
        self._prompt_length = prompt_length

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        written = input_ids[:, self._prompt_length :]
        counts = torch.zeros_like(scores).scatter_add_(1, written, (written > TURN_END.id).to(scores.dtype))
        scores = scores - self._frequency * counts - self._presence * counts.clamp(max=1)
        scores[:, list(self._biases)] += scores.new_tensor(list(self._biases.values()))
        return scores


class SeededSampler(LogitsProcessor):
    """Draws each row's token from a generator of its own, so no other row or thread can change it. It goes last."""

    def __init__(self, seeds: Sequence[int], setting: Callable[[str], float | None]) -> None:
        self._seeds = [int(seed) for seed in seeds]
        asked = ((kind, off, setting(name)) for name, (kind, off) in _WARPERS.items())
        self._warpers = [kind(type(off)(value)) for kind, off, value in asked if value not in (None, off)]
        self._generators: list[torch.Generator] = []

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        if not self._generators:
            seeds = islice(cycle(self._seeds), len(scores))
            self._generators = [torch.Generator(scores.device).manual_seed(seed % 2**63) for seed in seeds]
        for warper in self._warpers:
            scores = warper(input_ids, scores)
        rows = zip(scores.softmax(-1), self._generators, strict=True)
        drawn = torch.stack([draw(chances, generator) for chances, generator in rows])
        return torch.full_like(scores, -inf).scatter_(1, drawn, 0.0)


class Sampler(LogitsProcessor):
    """Leaves only the token that it draws, so that greedy search writes a sample. It goes last."""

    def __init__(self, keeps_scores: bool) -> None:
        self.scores: list[torch.Tensor] | None = [] if keeps_scores else None

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        if self.scores is not None:
            self.scores.append(scores)
        return torch.full_like(scores, -inf).scatter_(1, draw(scores.softmax(-1)), 0.0)


def draw(chances: torch.Tensor, generator: torch.Generator | None = None) -> torch.Tensor:
    """`torch.multinomial`, which on MPS now and then returns a token of probability zero. That one is drawn again."""
    tokens = torch.multinomial(chances, 1, generator=generator)
    is_possible = chances.gather(-1, tokens) > 0
    if is_possible.all():
        return tokens
    noise = torch.empty_like(chances).exponential_(generator=generator).clamp_(min=torch.finfo(chances.dtype).tiny)
    return torch.where(is_possible, tokens, (chances / noise).argmax(-1, keepdim=True))
