"""JSON Schema flattened to plain alternatives, for the parser, the grammar and the prompt alike."""

from collections.abc import Callable, Iterator, Mapping

from ..core.types import Json, JsonObject

Schema = Mapping[str, Json]
Branch = JsonObject

TYPES = ("string", "number", "integer", "boolean", "null", "array", "object")
_TYPE_OF = {str: "string", float: "number", int: "integer", bool: "boolean", list: "array", dict: "object"}
_COMBINERS = ("$ref", "allOf", "anyOf", "oneOf", "type", "nullable", "const")
NAMED_PARTS = ("properties", "patternProperties", "$defs", "definitions", "dependentSchemas")
_PARTS = (
    *("items", "prefixItems", "additionalProperties", "allOf", "anyOf", "oneOf", "not"),
    *("if", "then", "else", "contains", "propertyNames"),
)
_KINDS: dict[str, tuple[Json, str]] = {
    **dict.fromkeys((*NAMED_PARTS, "dependencies"), (Mapping, "a dict")),
    **dict.fromkeys(("allOf", "anyOf", "oneOf", "prefixItems", "enum"), (list, "a list")),
    **dict.fromkeys(
        ("minLength", "maxLength", "minItems", "maxItems", "minimum", "maximum"), (int | float, "a number")
    ),
    **dict.fromkeys(("pattern", "format"), (str, "a string")),
}
_PLAIN_OBJECT = {"type", "properties", "required", "title", "description", "$schema"}
_MOST_COMBINATIONS = 4096
# Under this key a branch lists the keywords that flattening could not keep.
LOST = "x-lost"


def branches(schema: Json, root: Schema, _following: tuple[str, ...] = ()) -> list[Branch]:
    """The alternatives that a schema allows, each with at most one `type` and no references or unions on top."""
    if not isinstance(schema, Mapping):
        return [] if schema is False else [{}]
    own = {key: value for key, value in schema.items() if key not in _COMBINERS}
    if "const" in schema:
        own["enum"] = [schema["const"]]
    found = _split_by_type(own, schema.get("type"))
    if isinstance(reference := schema.get("$ref"), str):
        target = None if reference in _following else resolve(reference, root)
        referred = [{LOST: ["$ref"]}] if target is None else branches(target, root, (*_following, reference))
        found = _intersect(found, referred)
    for part in schema.get("allOf") or ():
        found = _intersect(found, branches(part, root, _following))
    for union in ("anyOf", "oneOf"):
        if schema.get(union):
            found = _intersect(found, [branch for part in schema[union] for branch in branches(part, root, _following)])
    return [*found, {"type": "null"}] if schema.get("nullable") is True else found


def resolve(reference: str, root: Schema) -> Json:
    """What a reference within the same schema points at, or None."""
    from urllib.parse import unquote  # slow to import, and few schemas have references

    start, *path = unquote(reference).split("/")
    target: Json = root if start == "#" else None
    for step in path:
        if isinstance(target, list):
            target = {str(index): item for index, item in enumerate(target)}
        target = target.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(target, Mapping) else None
    return target


def subschemas(schema: Json) -> Iterator[Schema]:
    """The schema itself, and then each one inside it."""
    if not isinstance(schema, Mapping):
        return
    yield schema
    named = [part for keyword in NAMED_PARTS for part in (schema.get(keyword) or {}).values()]
    listed = [schema.get(keyword) for keyword in _PARTS]
    parts = [part for entry in listed for part in (entry if isinstance(entry, list | tuple) else [entry])]
    for part in named + parts:
        yield from subschemas(part)


def find_flaw(schema: Json) -> str | None:
    """What makes a schema unreadable, if anything. Checked at once, or it would raise on the model's output."""
    for node in subschemas(schema):
        for keyword, value in node.items():
            if keyword in _KINDS and value is not None and not isinstance(value, _KINDS[keyword][0]):
                return f"{keyword!r} must be {_KINDS[keyword][1]}"
    return None


def standard_form(schema: Json, edit: Callable[[Branch], Branch] = dict) -> Json:
    """A copy that any validator reads as meant: without `nullable` or unknown types. `edit` sees every subschema."""
    if isinstance(schema, list):
        return [standard_form(part, edit) for part in schema]
    if not isinstance(schema, Mapping):
        return schema
    node = in_latest_draft(schema)
    for key in node.keys() & NAMED_PARTS:
        node[key] = {name: standard_form(part, edit) for name, part in (node[key] or {}).items()}
    for key in node.keys() & _PARTS:
        node[key] = standard_form(node[key], edit)
    if types := _known_types(node.pop("type", None)):
        node["type"] = types if len(types) > 1 else types[0]
    if not isinstance(node.get("required", []), list):
        del node["required"]
    if node.pop("nullable", False) is not True:
        return edit(node)
    definitions = {key: node.pop(key) for key in node.keys() & {"$defs", "definitions"}}
    return {"anyOf": [edit(node), {"type": "null"}], **definitions}


def in_latest_draft(schema: Schema) -> Branch:
    """Without the spellings of draft 4 and OpenAPI 3.0, such as `exclusiveMinimum: true`."""
    node = {keyword: value for keyword, value in schema.items() if keyword != "$schema"}
    node = {keyword: value for keyword, value in node.items() if value is not None or keyword in ("const", "default")}
    if isinstance(node.get("items"), list):
        node["prefixItems"], node["items"] = node["items"], node.pop("additionalItems", True)
    for exclusive, bound in (("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")):
        if isinstance(node.get(exclusive), bool) and node.pop(exclusive) and bound in node:
            node[exclusive] = node.pop(bound)
    for key, demand in node.pop("dependencies", {}).items():
        keyword = "dependentRequired" if isinstance(demand, list) else "dependentSchemas"
        node[keyword] = {**node.get(keyword, {}), key: demand}
    return node


def item_schemas(branch: Branch) -> tuple[list[Json], Json]:
    """The schemas of an array's first items, and of all the rest."""
    if isinstance(branch.get("items"), list):
        return branch["items"], branch.get("additionalItems", True)
    return branch.get("prefixItems") or [], branch.get("items", True)


def _known_types(declared: Json) -> list[str]:
    """Empty for any type, which `get_json_schema` spells "any"."""
    names = [str(name).lower() for name in (declared if isinstance(declared, list) else [declared])]
    return names if all(name in TYPES for name in names) else []


def _split_by_type(branch: Branch, declared: Json) -> list[Branch]:
    types = _known_types(declared)
    if not isinstance(branch.get("enum"), list):
        return [{**branch, "type": name} for name in types] or [branch]
    groups: dict[str, list[Json]] = {}
    for value in branch["enum"]:
        name = _TYPE_OF.get(type(value), "null" if value is None else "string")
        if name == "integer" and "number" in types:
            name = "number"
        elif name == "number" and "number" not in types and "integer" in types and value.is_integer():
            name = "integer"
        if not types or name in types:
            groups.setdefault(name, []).append(value)
    return [{**branch, "type": name, "enum": values} for name, values in groups.items()]


def _intersect(left: list[Branch], right: list[Branch]) -> list[Branch]:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _MOST_COMBINATIONS:
        raise ValueError(f"A schema's unions combine in over {_MOST_COMBINATIONS} ways. Simplify its allOf.")
    return [merged for first in left for second in right if (merged := _merge(first, second)) is not None]


def _merge(first: Branch, second: Branch) -> Branch | None:
    """A branch that asks what both ask, or None if nothing could fit it."""
    merged = {**second, **first}
    for key in first.keys() & second.keys():
        one, other = first[key], second[key]
        if _equal(one, other) or key in ("description", "title", "default", "examples"):
            continue
        if key == "type":
            if {one, other} != {"integer", "number"}:
                return None
            merged[key] = "integer"
        elif key == "enum":
            merged[key] = [value for value in one if any(_equal(value, twin) for twin in other)]
        elif key in ("required", LOST):
            merged[key] = list(dict.fromkeys([*one, *other]))
        elif key == "properties":
            merged[key] = {
                **one,
                **other,
                **{name: _both(one[name], other[name]) for name in one if name in other},
            }
        elif key.startswith(("min", "exclusiveMin", "max", "exclusiveMax")):
            merged[key] = (max if "min" in key.lower() else min)(one, other)
        else:
            merged[LOST] = [*merged.get(LOST, ()), key]
    # These speak of whatever their own part doesn't list, which the merged branch no longer tells.
    for rest, listed in (("additionalProperties", "properties"), ("items", "prefixItems")):
        for one, other in ((first, second), (second, first)):
            if one.get(rest, True) is not True and other.get(listed) and other[listed] != one.get(listed):
                merged[LOST] = [*merged.get(LOST, ()), rest]
    return None if merged.get("enum") == [] else merged


def _equal(one: Json, other: Json) -> bool:
    """As JSON Schema compares, to which `true` is not 1."""
    if isinstance(one, list) and isinstance(other, list):
        return len(one) == len(other) and all(map(_equal, one, other))
    return bool(one == other) and isinstance(one, bool) == isinstance(other, bool)


def _both(*schemas: Json) -> Json:
    """Flat and without repeats, or merging a recursive schema would make a larger one at every level."""
    parts = [part for one in schemas for part in (one["allOf"] if _is_conjunction(one) else [one])]
    return {"allOf": distinct(parts)}


def _is_conjunction(schema: Json) -> bool:
    return isinstance(schema, Mapping) and list(schema) == ["allOf"] and bool(schema["allOf"])


def distinct(schemas: list[Json]) -> list[Json]:
    return [schema for index, schema in enumerate(schemas) if schema not in schemas[:index]]


def allows_other_keys(branch: Schema) -> bool:
    """Where an object lists properties and says nothing of others, another key is taken to be an invented one."""
    if "patternProperties" in branch or branch.get("unevaluatedProperties"):
        return True
    return branch.get("additionalProperties", not branch.get("properties")) is not False


def arguments_schema(parameters: Schema) -> Schema:
    """A tool that lists no parameters takes none. Further into a schema, an empty list of properties means any."""
    takes_none = not parameters or (parameters.get("properties") == {} and parameters.keys() <= _PLAIN_OBJECT)
    return {**parameters, "additionalProperties": False} if takes_none else parameters
