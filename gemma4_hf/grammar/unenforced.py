"""Which JSON Schema keywords the call grammar leaves unenforced."""

from itertools import combinations

from ..core.types import Json
from ..tools.keywords import LIMITS, NEVER_ENFORCED
from ..tools.schemas import LOST, Branch, Schema, branches


def unenforced_keywords(branch: Branch, kind: str) -> list[str]:
    keywords = (*NEVER_ENFORCED[""], *NEVER_ENFORCED.get(kind, ()))
    return [*branch.get(LOST, ()), *(keyword for keyword in keywords if _asks(branch, keyword))]


def beside_enum(branch: Branch) -> set[str]:
    """An enum's values are all let through, even one that another keyword rules out."""
    return branch.keys() & (LIMITS - {"format"} | {"properties", "required", "items", "prefixItems"})


def _asks(branch: Branch, keyword: str) -> bool:
    """`false` is a schema like any other, and only for `uniqueItems` a way to say nothing."""
    return branch.get(keyword) is not None and (keyword, branch[keyword]) != ("uniqueItems", False)


def one_of_overlaps(schema: Json, root: Schema) -> bool:
    """A grammar reads `oneOf` as `anyOf`, which is the same only if no value fits two alternatives."""
    if not isinstance(schema, dict):
        return False
    if any(one_of_overlaps(part, root) for key in ("allOf", "anyOf", "oneOf") for part in schema.get(key) or ()):
        return True
    alternatives = [branches(part, root) for part in schema.get("oneOf") or ()]
    return any(not _disjoint(first, second, root) for first, second in combinations(alternatives, 2))


def _disjoint(first: list[Branch], second: list[Branch], root: Schema, look_inside: bool = True) -> bool:
    return all(_branches_disjoint(one, other, root, look_inside) for one in first for other in second)


def _branches_disjoint(one: Branch, other: Branch, root: Schema, look_inside: bool) -> bool:
    kinds = {one.get("type"), other.get("type")}
    if len(kinds) == 2 and None not in kinds and kinds != {"integer", "number"}:
        return True
    if "enum" in one and "enum" in other:
        return not any(value in other["enum"] for value in one["enum"])
    if not look_inside:
        return False
    left, right = one.get("properties") or {}, other.get("properties") or {}
    left_needs, right_needs = set(one.get("required") or ()), set(other.get("required") or ())
    if left and right and left_needs - set(right) and right_needs - set(left):
        return True
    shared = left_needs & right_needs & set(left) & set(right)
    return any(_disjoint(branches(left[key], root), branches(right[key], root), root, False) for key in shared)
