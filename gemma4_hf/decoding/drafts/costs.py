"""What a forward pass costs here, and so how much of a draft is worth checking.

Everything is counted in passes of one token. Each drafted token that is right saves one such pass, and checking it
makes its own pass a little dearer. On a GPU that is next to nothing, and on a CPU in bfloat16 it can be more than the
saving, so it is measured. It can also be less than nothing, where a single token gets a slower kernel than two do.
A pass that several turns share has its own measurements, for each number of turns.
"""

from collections import defaultdict, deque
from itertools import accumulate
from math import ceil
from statistics import median_low
from weakref import WeakKeyDictionary

import torch

from ...core.models import input_device
from ...core.types import Model
from .proposer import LONGEST, Draft

# Tuned on the real conversations that docs/performance.md describes.
_TOKEN_WITHOUT_CLOCK = 0.08  # what a drafted token is taken to cost until it has been measured
_DRAFTER_WITHOUT_CLOCK = 0.06  # and a step of a drafter
_CAUTION = 1.3  # the time that a wrong draft wastes would have written more than one token a pass
_DOUBLING = 1.6  # the cost of a block twice as long, for one that hasn't been measured
_HALVING = 1.3
_SAMPLES = 5
_FIRST_MEMORY = 8  # passes for which two samples are believed. Each further one makes that four times as long
_FRESH_BASE = 64  # passes, after which one goes without a draft, to have something to compare with
_DRAFTER_PRIOR, _DRAFTER_PRIOR_TRIALS = 0.7, 2  # how often a drafter is taken to be right, and how firmly
_DRAFTER_FADING = 0.995  # of its record, with each pass, so that an idle one is tried again


class _Estimate:
    """One slow sample, as a kernel's first use gives, counts for nothing. And none is believed for ever."""

    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=_SAMPLES)
        self._value, self._until = 0.0, 0

    def add(self, sample: float, now: int) -> None:
        self._samples.append(sample)
        self._value = median_low(samples := self._samples.copy())
        self._until = now + _FIRST_MEMORY * 4 ** (len(samples) - 2) if len(samples) > 1 else 0

    def value(self, now: int) -> float | None:
        return self._value if now < self._until else None


class DrafterRecord:
    def __init__(self) -> None:
        self.seconds = _Estimate()  # of a step
        self._right = self._trials = 0.0

    @property
    def chance(self) -> float:
        return (self._right + _DRAFTER_PRIOR * _DRAFTER_PRIOR_TRIALS) / (self._trials + _DRAFTER_PRIOR_TRIALS)

    def count(self, right: int, trials: int) -> None:
        self._right, self._trials = _DRAFTER_FADING * self._right + right, _DRAFTER_FADING * self._trials + trials


class Costs:
    """With no clock, every drafted token costs the same, and so a run can be repeated exactly."""

    has_clock = False

    def __init__(self) -> None:
        self.passes = 0
        self._drafters: WeakKeyDictionary[Model, DrafterRecord] = WeakKeyDictionary()

    def record(self, batch_size: int, drafted: int, seconds: float) -> None:
        """A pass for that many turns, with that many drafted tokens in all."""

    def extras(self, batch_size: int) -> list[float]:
        """For drafts of 1 token and up, what each adds to its pass."""
        return _WITHOUT_CLOCK

    def record_of(self, drafter: Model) -> DrafterRecord:
        return self._drafters.setdefault(drafter, DrafterRecord())

    def effort(self, record: DrafterRecord, batch_size: int) -> float:
        """Of a drafter's step."""
        return _DRAFTER_WITHOUT_CLOCK

    def worth_checking(self, draft: Draft, room: int, batch_size: int) -> tuple[float, int]:
        """The passes that this draft is expected to save, and how much of it to check for that."""
        saved = accumulate(chance - draft.effort for chance in draft.chances[:room])
        gains = [gain - extra for gain, extra in zip(saved, self.extras(batch_size), strict=False)]
        best = max(gains, default=0)
        return (best, gains.index(best) + 1) if best > 0 else (0, 0)


_WITHOUT_CLOCK = [_TOKEN_WITHOUT_CLOCK * count for count in range(1, LONGEST + 1)]


class _Timings:
    """For one number of turns. Blocks are grouped by the next power of two, since their cost is no straight line."""

    def __init__(self) -> None:
        self.base: float | None = None  # the seconds of a pass with no draft
        self.extras: list[float] = []
        self._singles: deque[float] = deque(maxlen=3)
        self._groups: defaultdict[int, _Estimate] = defaultdict(_Estimate)  # for the longest block of each
        self._passes = self._last_single = 0
        self._known: dict[int, float] | None = None

    def record(self, drafted: float, seconds: float) -> None:
        self._passes += 1
        if not drafted:
            self._singles.append(seconds)
            self.base = median_low(self._singles.copy()) if len(self._singles) > 1 else None
            self._last_single = self._passes
        elif self.base and drafted >= 0.5:  # less would drown in the noise
            count = ceil(drafted)
            extra = (seconds / self.base - 1) * count / drafted
            self._groups[count.bit_length()].add(extra / _share(count), self._passes)
        values = {group: estimate.value(self._passes) for group, estimate in list(self._groups.items())}
        known = {group: value for group, value in values.items() if value is not None}
        if self.base is None or self._passes - self._last_single > _FRESH_BASE:
            self.extras, self._known = [], None
        elif known != self._known:
            groups = [_cautious(_estimate(group, known)) for group in range(LONGEST.bit_length() + 1)]
            self.extras = [groups[count.bit_length()] * _share(count) for count in range(1, LONGEST + 1)]
            self._known = known


class MeasuredCosts(Costs):
    has_clock = True

    def __init__(self) -> None:
        super().__init__()
        self._timings: defaultdict[int, _Timings] = defaultdict(_Timings)

    def record(self, batch_size: int, drafted: int, seconds: float) -> None:
        self.passes += 1
        self._timings[batch_size].record(drafted / batch_size, seconds)

    def extras(self, batch_size: int) -> list[float]:
        """In a batch, as if every turn drafted as much: the others wait for this one's draft, as it does for theirs."""
        return self._timings[batch_size].extras

    def effort(self, record: DrafterRecord, batch_size: int) -> float:
        seconds, base = record.seconds.value(self.passes), self._timings[batch_size].base
        return batch_size * (_CAUTION * seconds / base if seconds is not None and base else _DRAFTER_WITHOUT_CLOCK)


def _estimate(group: int, known: dict[int, float]) -> float:
    if not known:
        return _TOKEN_WITHOUT_CLOCK * ((1 << group) - 1) / _CAUTION
    if group in known:
        return known[group]
    nearest = min(known, key=lambda other: (abs(other - group), -other))
    # A saving is believed only where it was measured.
    return float(max(known[nearest], 0) * (_DOUBLING if group > nearest else _HALVING) ** (group - nearest))


def _cautious(extra: float) -> float:
    return extra * _CAUTION if extra > 0 else extra / _CAUTION


def _share(count: int) -> float:
    """Of the cost of the longest block in its group."""
    return 0.5 + 0.5 * (count + 1) / (1 << count.bit_length())


_measured: WeakKeyDictionary[Model, dict[object, MeasuredCosts]] = WeakKeyDictionary()


def measured_costs(model: Model) -> MeasuredCosts:
    """What earlier turns found holds for as long as the model runs in the same way."""
    device = input_device(model)
    setting = device, model.dtype, torch.get_num_threads(), torch.is_autocast_enabled(device.type)
    return _measured.setdefault(model, {}).setdefault(setting, MeasuredCosts())
