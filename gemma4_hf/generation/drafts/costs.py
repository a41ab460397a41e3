"""What a block costs beside a single token, and so how much of a guess is worth checking."""

from collections import deque
from itertools import accumulate
from statistics import median, median_low
from typing import Any
from weakref import WeakKeyDictionary

import torch

from ..models import input_device

_FOR_EACH_TOKEN = 0.13  # of a pass, where there is no clock
_CAUTION = 1.25
_REMEMBERED = 1000  # passes, after which a size that was found too dear is tried again


class Costs:
    """With no clock, every guessed token costs the same."""

    def extra(self, guessed: int) -> float:
        """In passes of one token."""
        return _FOR_EACH_TOKEN * guessed

    def record(self, guessed: int, seconds: float) -> None:
        pass

    def worth_checking(self, chances: list[float], trust: float) -> int:
        """Each token that is right saves a pass."""
        gains = [trust * saved - self.extra(count) for count, saved in enumerate(accumulate(chances), 1)]
        best = max(gains, default=0)
        return gains.index(best) + 1 if best > 0 else 0


class MeasuredCosts(Costs):
    """Blocks are grouped by the next power of two. Their cost is no straight line: it often jumps at two tokens."""

    def __init__(self) -> None:
        self._singles: deque[float] = deque(maxlen=5)
        self._samples: dict[int, deque[float]] = {}  # extra passes, for a full block of the group
        self._last_seen: dict[int, int] = {}
        self._passes = 0
        self._extras = [0.0] * 9

    def extra(self, guessed: int) -> float:
        group = guessed.bit_length()
        return self._extras[group] * _share(guessed)

    def worth_checking(self, chances: list[float], trust: float) -> int:
        return super().worth_checking(chances, trust) if len(self._singles) >= 2 else 0

    def record(self, guessed: int, seconds: float) -> None:
        self._passes += 1
        if not guessed:
            self._singles.append(seconds)
        elif self._singles:
            group, extra = guessed.bit_length(), seconds / median(self._singles.copy()) - 1
            self._samples.setdefault(group, deque(maxlen=5)).append(max(extra, 0.01 * guessed) / _share(guessed))
            self._last_seen[group] = self._passes
        known = {
            group: median_low(samples.copy())
            for group, samples in list(self._samples.items())
            if self._passes - self._last_seen.get(group, 0) < _REMEMBERED
        }
        self._extras = [_CAUTION * _estimate(group, known) for group in range(len(self._extras))]


def _estimate(group: int, known: dict[int, float]) -> float:
    if not known:
        return 0.08 * (1 << group)
    nearest = min(known, key=lambda other: (abs(other - group), -other))
    return float(known[nearest] * (1.6 if group > nearest else 1.3) ** (group - nearest))


def _share(guessed: int) -> float:
    """Of the cost of the largest block in its group."""
    return 0.5 + 0.5 * (guessed + 1) / (1 << guessed.bit_length())


_measured: WeakKeyDictionary[Any, dict[object, MeasuredCosts]] = WeakKeyDictionary()


def measured_costs(model: Any) -> MeasuredCosts:
    """What earlier turns found holds for as long as the model runs in the same way."""
    device = input_device(model)
    setting = device, model.dtype, torch.get_num_threads(), torch.is_autocast_enabled(device.type)
    return _measured.setdefault(model, {}).setdefault(setting, MeasuredCosts())
