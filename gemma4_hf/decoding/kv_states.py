"""One turn's keys and values, and going back in them.

A full-attention layer holds every position. A sliding layer holds only its latest window, so it can't be cut back: the
positions that would slide in again are gone. But what it showed the latest forward pass reaches a window before that
pass's first token, so holding on to that is enough to take back any wrong draft.

Sliding states that the prompt cache wants are logged as they go by, before they are forgotten.
"""

from collections import defaultdict

import torch
from transformers import DynamicCache

from ..core import internals
from ..core.internals import Pair, layer_of

Layers = dict[int, Pair]


class States:
    """Use it in a `with` block, around the forward passes."""

    def __init__(self, cache: DynamicCache) -> None:
        self.cache = cache
        self.to_log: list[range] = []  # positions, in ranges that don't overlap
        self._latest: dict[int, tuple[Pair, int]] = {}  # with the length that they reach
        self._log: defaultdict[int, list[tuple[range, Pair]]] = defaultdict(list)

    def __enter__(self) -> "States":
        self._tap = internals.tapping(self.cache, self._record)
        self._tap.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._tap.__exit__(None, None, None)
        self._latest.clear()
        self._log.clear()

    @property
    def length(self) -> int:
        return int(self.cache.get_seq_length())

    def _record(self, index: int, new: Pair, visible: Pair) -> None:
        layer = layer_of(self.cache, index)
        reached = layer.get_seq_length()
        self._latest[index] = visible, reached
        if self.to_log and layer.is_sliding:
            added = range(reached - new[0].shape[-2], reached)
            for wanted in filter(None, (overlap(added, wanted) for wanted in self.to_log)):
                self._log[index].append((wanted, new if wanted == added else copied(part(new, added, wanted))))

    def restore(self, layers: Layers, length: int) -> None:
        for index, states in layers.items():
            internals.set_layer(self.cache, index, states, length)

    def hand_back(self) -> None:
        """The caller may write into the cache or train on it, which tensors made in inference mode don't allow."""
        for index in self._latest:
            layer = layer_of(self.cache, index)
            if layer.keys.is_inference() and not torch.is_inference_mode_enabled():
                layer.keys, layer.values = copied((layer.keys, layer.values))

    def rewind(self, length: int) -> None:
        """To any length that the latest pass went through, even if that pass failed half-way."""
        layers = {}
        for index in self._latest:
            layer = layer_of(self.cache, index)
            first = max(length - (layer.sliding_window - 1), 0) if layer.is_sliding else 0
            layers[index] = self.seen(index, range(first, length))
        self.restore(layers, length)
        for entries in self._log.values():
            while entries and entries[-1][0].stop > length:
                held, states = entries.pop()
                if kept := range(held.start, length):
                    entries.append((kept, part(states, held, kept)))

    def undo_failed_pass(self, length: int) -> None:
        """Go back to where it began, and hold no view of its tensors."""
        self.rewind(length)
        for index in self._latest:
            layer = layer_of(self.cache, index)
            layer.keys, layer.values = states = copied((layer.keys, layer.values))
            self._latest[index] = states, length

    def seen(self, index: int, positions: range) -> Pair:
        """A view of as many of these positions as the layer showed the latest pass."""
        held = self._held(index)
        return part(self._latest[index][0], held, overlap(held, positions))

    def _held(self, index: int) -> range:
        (keys, _), reached = self._latest[index]
        return range(reached - keys.shape[-2], reached)

    def _indexes(self, sliding: bool) -> list[int]:
        return [index for index in self._latest if layer_of(self.cache, index).is_sliding == sliding]

    def copy_full(self, positions: range) -> Layers:
        return {index: copied(self.seen(index, positions)) for index in self._indexes(sliding=False)}

    def sliding_ranges(self) -> list[range]:
        """The positions whose sliding states can still be had."""
        if not (indexes := self._indexes(sliding=True)):
            return [range(self.length)]
        logged = [held for held, _ in self._log[indexes[0]]]
        return merged([*logged, range(self._held(indexes[0]).start, self.length)])

    def copy_sliding(self, positions: range) -> Layers:
        layers = {}
        for index in self._indexes(sliding=True):
            earlier = overlap(positions, range(self._held(index).start))
            parts = [part(states, held, some) for held, states in self._log[index] if (some := overlap(held, earlier))]
            layers[index] = joined([*parts, self.seen(index, positions)])
        return layers

    def forget_log(self) -> None:
        self._log.clear()


def overlap(one: range, other: range) -> range:
    start = max(one.start, other.start)
    return range(start, max(min(one.stop, other.stop), start))


def merged(ranges: list[range]) -> list[range]:
    result: list[range] = []
    for one in sorted(filter(None, ranges), key=lambda one: one.start):
        if result and one.start <= result[-1].stop:
            result[-1] = range(result[-1].start, max(one.stop, result[-1].stop))
        else:
            result.append(one)
    return result


def part(states: Pair, held: range, wanted: range) -> Pair:
    positions = slice(wanted.start - held.start, wanted.stop - held.start)
    return states[0][..., positions, :], states[1][..., positions, :]


def copied(states: Pair) -> Pair:
    """A view would keep the whole tensor that it came from."""
    return states[0].clone(), states[1].clone()


def joined(parts: list[Pair]) -> Pair:
    return torch.cat([keys for keys, _ in parts], -2), torch.cat([values for _, values in parts], -2)
