"""An object or array that is being read."""

from dataclasses import dataclass, field, replace

from ...tools.shapes import Shape


@dataclass(slots=True)
class Container:
    closer: str
    shape: Shape | None
    keys: set[str] = field(default_factory=set)
    items: int = 0
    # Keys that one of its strings seems to have swallowed. Unless they turn up after all, the object is misread.
    owed: frozenset[str] = frozenset()
    # The schema wants another kind of value here, which a repair may yet make of it: where its JSON starts, and what
    # is wanted.
    misfit: tuple[int, Shape] | None = None

    def copy(self) -> "Container":
        return replace(self, keys=set(self.keys))

    def emptied(self) -> "Container":
        return Container(self.closer, self.shape)
