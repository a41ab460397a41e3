"""Tools in the small part of JSON Schema that Gemma's templates render. The rest goes into descriptions."""

import json

from ..core.types import Json, JsonObject
from ..tools.schemas import LOST, Branch, Schema, branches
from ..tools.tool import Tool

_NOISE = {"title", "$defs", "definitions", "$schema", "$id", "$comment", "discriminator", LOST}


def declare(tool: Tool) -> JsonObject:
    function: JsonObject = {"name": tool.name, "description": tool.description}
    if tool.parameters:
        parameters = _simplify({"allOf": [tool.parameters], "type": "object"}, tool.parameters, ())
        # The templates have no place for a description of the parameters as a whole.
        if (notes := parameters.pop("description", "")) != tool.description:
            function["description"] = f"{tool.description} {notes}".strip()
        function["parameters"] = parameters
    return {"type": "function", "function": function}


def _simplify(schema: Json, root: Schema, within: tuple[list[Branch], ...]) -> JsonObject:
    options = branches(schema, root)
    values = [option for option in options if option.get("type") != "null"] or options or [{}]
    first = values[0]
    simple: JsonObject = {"type": first.get("type", "object" if "properties" in first else "any")}
    if len(values) < len(options):
        simple["nullable"] = True
    description = first.get("description") or ""
    if values in within:
        notes: JsonObject = {"recursive": f"like the enclosing {first.get('title', simple['type'])}"}
        simple |= {"properties": {}} if simple["type"] == "object" else {}
    elif len(values) > 1:
        shared = {key: value for key, value in first.items() if all(other.get(key) == value for other in values)}
        description = shared.get("description") or ""
        own = [{key: value for key, value in option.items() if value is not description} for option in values]
        notes = {"anyOf": [_in_full(option, root, (*within, values)) for option in own]}
        simple |= {"properties": {}} if simple["type"] == "object" else {}
    else:
        rendered, notes = _split(first, simple["type"], root, (*within, values))
        simple |= rendered
    if notes:
        listed = "; ".join(
            f"{key}: {json.dumps(value, ensure_ascii=False, default=str)}" for key, value in notes.items()
        )
        description = f"{description} ({listed})".strip()
    return {**simple, "description": description} if description else simple


def _split(branch: Branch, kind: str, root: Schema, within: tuple[list[Branch], ...]) -> tuple[Branch, Branch]:
    """The keywords that the templates render, and those that they would drop."""
    notes = {key: value for key, value in branch.items() if key not in _NOISE and key not in ("type", "description")}
    rendered: Branch = {}
    if kind == "string" and "enum" in notes:
        rendered["enum"] = notes.pop("enum")
    elif kind == "array" and isinstance(notes.get("items"), dict):
        if items := notes.pop("items"):
            rendered["items"] = _simplify(items, root, within)
    elif kind == "object":
        properties = notes.pop("properties", None) or {}
        rendered["properties"] = {name: _simplify(part, root, within) for name, part in properties.items()}
        if isinstance(notes.get("required"), list):
            rendered["required"] = notes.pop("required")
        if isinstance(notes.get("additionalProperties"), bool):
            del notes["additionalProperties"]
    for key in notes.keys() & {"additionalProperties", "not", "contains", "propertyNames"}:
        notes[key] = _in_full(notes[key], root, within)
    for key in notes.keys() & {"prefixItems", "items"}:
        if isinstance(notes[key], list):
            notes[key] = [_in_full(part, root, within) for part in notes[key]]
    return rendered, notes


def _in_full(schema: Json, root: Schema, within: tuple[list[Branch], ...]) -> Json:
    """A subschema for a description, with its references inlined."""
    return _simplify(schema, root, within) if isinstance(schema, dict) else schema
