"""Going back in a KV cache. A sliding layer forgets, but what it showed the latest pass is enough to step back in."""

from typing import Any

import torch
from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer

States = dict[int, tuple[torch.Tensor, torch.Tensor]]  # keys and values, by layer


def can_tape(cache: Any) -> bool:
    if type(cache) is not DynamicCache or cache.offloading:
        return False
    kinds = (DynamicLayer, DynamicSlidingWindowLayer)
    layers = (layer for layer in cache.layers if type(layer).__name__ != "DummyLayer")  # those share another's states
    return all(type(layer) in kinds and not getattr(layer, "record_past", False) for layer in layers)


class Tape:
    """Within a `with` block, gives a cache's state at any length that its latest forward pass went through."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache
        self._latest: dict[int, tuple[torch.Tensor, torch.Tensor, int]] = {}  # with the length that they reach

    def __enter__(self) -> "Tape":
        self._outer = vars(self._cache).get("update")  # another tape's
        self._update = self._cache.update
        self._cache.update = self._record
        return self

    def __exit__(self, *_: object) -> None:
        del self._cache.update
        if self._outer:
            self._cache.update = self._outer

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _record(self, keys: torch.Tensor, values: torch.Tensor, layer_idx: int, *rest: Any, **named: Any) -> Any:
        keys, values = self._update(keys, values, layer_idx, *rest, **named)
        self._latest[layer_idx] = keys, values, self._cache.layers[layer_idx].get_seq_length()
        return keys, values

    def states_at(self, length: int, sliding: bool) -> States:
        """Views of what the sliding layers, or the others, held at that length."""
        states = {}
        for index, (keys, values, reached) in self._latest.items():
            layer = self._cache.layers[index]
            if layer.is_sliding == sliding:
                end = keys.shape[-2] - (reached - length)
                start = max(end - (layer.sliding_window - 1), 0) if sliding else 0
                states[index] = keys[..., start:end, :], values[..., start:end, :]
        return states

    def rewind(self, length: int) -> None:
        restore(self._cache, self.states_at(length, sliding=True) | self.states_at(length, sliding=False), length)


def restore(cache: Any, states: States, length: int) -> None:
    """Dynamic layers replace their tensors as they grow and never write into them, so these can be shared."""
    while len(cache.layers) <= max(states, default=-1):  # transformers 5.5 may add its layers only as they are used
        cache.layers.append(DynamicLayer())
    for index, (keys, values) in states.items():
        layer = cache.layers[index]
        if not layer.is_initialized:
            layer.lazy_initialization(keys, values)
        layer.keys, layer.values = keys, values
        if layer.is_sliding:
            layer.cumulative_length = length
