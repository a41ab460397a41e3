"""The keys and values of many token sequences, with each position stored once.

Sequences that start alike share the start, so they form a tree, whose nodes are runs of positions:

    system prompt and tools ─┬─ a long document ─┬─ one question, and its answer
                             │                   └─ another
                             └─ some other conversation

Each run has the states of the full-attention layers. Those of the sliding layers are many times larger, so a run may
lack them. A prompt can resume at any position that has a whole window of sliding states just before it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

from ...parsing.vocabulary import common_length
from ..kv_states import Layers, States, copied, joined, merged, overlap, part


@dataclass(eq=False)
class Run:
    start: int = 0
    keys: list[int] = field(default_factory=list)
    full: Layers = field(default_factory=dict)
    sliding: Layers | None = None
    is_spare: bool = False  # its sliding states are of use only to a prompt that parts at an unusual place
    last_used: int = 0
    children: dict[int, "Run"] = field(default_factory=dict)  # by their first key

    @property
    def positions(self) -> range:
        return range(self.start, self.start + len(self.keys))

    @property
    def bytes(self) -> int:
        return sum(keys.nbytes + values.nbytes for keys, values in (self.full | (self.sliding or {})).values())

    def split(self, position: int) -> None:
        """Hand the positions from there on to a new child."""
        held, at = self.positions, position - self.start
        rest = Run(position, self.keys[at:], {}, None, self.is_spare, self.last_used, self.children)

        def halves(layers: Layers) -> tuple[Layers, Layers]:
            first = {index: copied(part(states, held, held[:at])) for index, states in layers.items()}
            return first, {index: copied(part(states, held, held[at:])) for index, states in layers.items()}

        # Both are copied before either is replaced, since a copy may run out of memory.
        full, sliding = halves(self.full), (None, None) if self.sliding is None else halves(self.sliding)
        (self.full, rest.full), (self.sliding, rest.sliding) = full, sliding
        self.keys, self.children = self.keys[:at], {rest.keys[0]: rest}

    def descendants(self) -> Iterator[tuple["Run", "Run"]]:
        """Each with its parent."""
        parents = [self]
        while parents:
            parent = parents.pop()
            parents += parent.children.values()
            yield from ((child, parent) for child in parent.children.values())

    def follow(self, keys: list[int]) -> tuple[list["Run"], int]:
        """The runs that these keys go through, and how many of the keys they hold."""
        path, shared, run = [], 0, self
        while shared == run.positions.stop < len(keys) and keys[shared] in run.children:
            path.append(run := run.children[keys[shared]])
            shared += common_length(run.keys, keys[shared : run.positions.stop])
        return path, shared

    def cut(self, keys: list[int], places: set[int]) -> list["Run"]:
        """The path of these keys, split so that it ends where they part from it, and has a run end at each place."""
        _, shared = self.follow(keys)
        for place in sorted(place for place in {*places, shared} if 0 < place <= shared):
            last = self.follow(keys[:place])[0][-1]
            if last.positions.stop > place:
                last.split(place)
        return self.follow(keys)[0]

    def add(self, keys: list[int], states: States, needed: list[range], wanted: list[range]) -> list["Run"]:
        """Store what a turn has computed, with the sliding states that are wanted, and give its path."""
        needed = merged(needed)
        sliding = merged([overlap(one, other) for one in states.sliding_ranges() for other in (*needed, *wanted)])
        places = {end for one in (*needed, *sliding) for end in (one.start, one.stop) if end < len(keys)}
        path = self.cut(keys, places)
        shared = path[-1].positions.stop if path else 0
        for start, stop in pairwise(sorted(place for place in {shared, *places, len(keys)} if place >= shared)):
            run = Run(start, keys[start:stop], states.copy_full(range(start, stop)))
            (path[-1] if path else self).children[keys[start]] = run
            path.append(run)
        for run in path:
            run.is_spare = not any(run.start in one for one in needed)
            if run.sliding is None and any(run.start in one for one in sliding):
                run.sliding = states.copy_sliding(run.positions)
        return path


def longest_resumable(path: list[Run], window: int, most: int, cut_before: Callable[[int], int] | None = None) -> int:
    """The greatest length at which a cache can be made of this path. `cut_before` moves a length out of a picture."""
    for held in reversed(merged([run.positions for run in path if run.sliding is not None])):
        length = min(held.stop, most)
        if cut_before:
            length = cut_before(length)
        if not held.start or length >= held.start + window - 1:
            return length
    return 0


def layers_at(path: list[Run], length: int, window: int) -> Layers:
    """What a cache of that length holds."""
    layers: Layers = {}
    for is_sliding, wanted in ((False, range(length)), (True, range(max(length - window + 1, 0), length))):
        runs = [(run.sliding if is_sliding else run.full, run.positions) for run in path]
        parts = [(states or {}, held, some) for states, held in runs if (some := overlap(held, wanted))]
        for index in parts[0][0]:
            layers[index] = joined([part(states[index], held, some) for states, held, some in parts])
    return layers
