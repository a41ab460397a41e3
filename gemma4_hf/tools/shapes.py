"""What a schema expects at each place in a call's arguments."""

import re
from functools import cached_property

from ..core.types import Json
from .schemas import TYPES, Branch, Schema, allows_other_keys, branches, distinct, item_schemas


class Shape:
    """The types that a schema allows at one place in the arguments. Lazy, because schemas may recurse.

    One that isn't `typed` knows the keys, but allows any type.
    """

    def __init__(self, schemas: list[Json], root: Schema, typed: bool = True) -> None:
        # Without dropping repeats, a recursive union would double at every level.
        self._branches = [branch for schema in distinct(schemas) for branch in branches(schema, root)]
        self._root = root
        self._typed = typed
        self._inner: dict[str | int, Shape] = {}

    @cached_property
    def types(self) -> frozenset[str]:
        types = frozenset(branch.get("type", "") for branch in self._branches)
        return frozenset(TYPES) if not (self._typed and types) or "" in types else types

    @cached_property
    def keys(self) -> frozenset[str]:
        return frozenset(key for branch in self._of_type("object") for key in branch.get("properties") or ())

    @cached_property
    def has_odd_keys(self) -> bool:
        return any(re.search(r"""[][{}(),:="'`\\\n]""", key) for key in self.keys)

    @cached_property
    def required(self) -> frozenset[str]:
        """The keys that every alternative requires."""
        each = [_required(branch) for branch in self._of_type("object")]
        return frozenset.intersection(*each) if each else frozenset()

    @cached_property
    def defaults(self) -> list[Json]:
        """The values that the alternatives give as their default."""
        return distinct([branch["default"] for branch in self._branches if "default" in branch])

    @cached_property
    def _positions(self) -> int:
        return max((len(item_schemas(branch)[0]) for branch in self._branches), default=0)

    def member(self, key: str) -> "Shape":
        if key not in self._inner:
            objects = self._of_type("object")
            declared = [branch["properties"][key] for branch in objects if key in (branch.get("properties") or ())]
            others = [_undeclared(branch, key) for branch in objects if key not in (branch.get("properties") or ())]
            # In a union, the alternatives that name the key speak for it.
            self._inner[key] = Shape(
                declared + [other for other in others if other is not None], self._root, self._typed
            )
        return self._inner[key]

    def expects(self, key: str) -> bool:
        objects = self._of_type("object")
        return (
            not objects or key in self.keys or any(allows_other_keys(one) or key in _required(one) for one in objects)
        )

    def item(self, index: int) -> "Shape":
        index = min(index, self._positions)
        if index not in self._inner:
            layouts = map(item_schemas, self._of_type("array"))
            self._inner[index] = Shape(
                [first[index] if index < len(first) else rest for first, rest in layouts], self._root, self._typed
            )
        return self._inner[index]

    def _of_type(self, name: str) -> list[Branch]:
        return [branch for branch in self._branches if branch.get("type", name) == name]


def _required(branch: Branch) -> frozenset[str]:
    keys = branch.get("required")
    return frozenset(key for key in keys if isinstance(key, str)) if isinstance(keys, list) else frozenset()


def _undeclared(branch: Branch, key: str) -> Json:
    """The schema for a key outside `properties`, or None if the branch doesn't expect one."""
    for pattern, schema in (branch.get("patternProperties") or {}).items():
        try:
            if re.search(pattern, key):
                return schema
        except re.error:
            return True
    return branch.get("additionalProperties", None if branch.get("properties") else True)
