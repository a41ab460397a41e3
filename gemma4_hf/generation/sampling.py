"""Sampling options as servers take them, where a temperature of 0 is greedy and a seed belongs to one request."""

from collections.abc import Mapping, Sequence
from typing import Any

import transformers

from ..decoding.models import setting
from ..hooks.sampling import SeededSampler
from ..tools.hints import Model

_WARPERS = {  # each with the value that turns it off
    "temperature": (transformers.TemperatureLogitsWarper, 1.0),
    "top_k": (transformers.TopKLogitsWarper, 0),
    "top_p": (transformers.TopPLogitsWarper, 1.0),
    "min_p": (transformers.MinPLogitsWarper, 0.0),
}
SAMPLING = _WARPERS.keys()


def with_sampling(options: Mapping[str, Any], asked: Mapping[str, Any]) -> dict[str, Any]:
    """`generate()` ignores a temperature unless `do_sample` is set, and refuses 0."""
    asked = {name: value for name, value in asked.items() if value is not None}
    merged = {**options, **asked, **({"do_sample": True} if asked else {})}
    if merged.get("temperature") == 0:
        return {**{name: value for name, value in merged.items() if name not in SAMPLING}, "do_sample": False}
    return merged


def seeded(model: Model, options: Mapping[str, Any], seeds: Sequence[int]) -> list[Any]:
    """The processor that makes sampling with these options repeatable, if they sample."""
    if not (seeds and setting(model, options, "do_sample")):
        return []
    values = {name: setting(model, options, name) for name in SAMPLING}
    warpers = [
        kind(type(off)(values[name])) for name, (kind, off) in _WARPERS.items() if values[name] not in (None, off)
    ]
    return [SeededSampler(seeds, warpers)]
