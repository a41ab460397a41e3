"""Tools as datasets declare them: as text, in Hermes' system prompt, and with Python's types in place of a schema."""

import ast
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

from ..core.types import Json, JsonObject
from ..files.padding import unpadded_tools
from ..tools.schemas import NAMED_PARTS, TYPES
from .encoded_values import decoded, decoded_list

_PYTHON_TYPES = {
    **dict.fromkeys(("str", "callable", "char"), "string"),  # a function is passed as its source
    **dict.fromkeys(("int", "long"), "integer"),
    **dict.fromkeys(("float", "double"), "number"),
    **dict.fromkeys(("list", "tuple", "set", "sequence", "iterable"), "array"),
    **dict.fromkeys(("dict", "mapping"), "object"),
    **dict.fromkeys(("none", "nonetype"), "null"),
    "bool": "boolean",
    **{name: name for name in TYPES},
}
_LISTED_PARTS = ("items", "prefixItems", "additionalProperties", "anyOf", "oneOf", "allOf")
_REMARK = re.compile(r"\s*(?:,\s*|\()(?:optional|required|default)\b.*", re.IGNORECASE | re.DOTALL)
_TOOLS_BLOCK = re.compile(r"<tools>\s*([\[{].*?)</tools>", re.DOTALL)
_CALL_EXAMPLE = re.compile(r"<tool_call>\s*\{.*?</tool_call>", re.DOTALL)
_SENTENCE = re.compile(r".+?(?:[.:!?] +|\n|\Z)|\n", re.DOTALL)
_about_markup = re.compile(
    r"</?(?:tools|tool_call|tool_response|think)>|^# Tools\s*$|pydantic model json schema|available tools:", re.I
).search


def read_dataset_tools(given: Json) -> list[Json]:
    """Schemas in OpenAI's shape. Functions and other objects stay as they are."""
    is_other_iterable = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    try:
        specs = decoded_list(list(given) if is_other_iterable else given)
        return [_declaration(spec) if isinstance(spec, Mapping) else spec for spec in unpadded_tools(specs) or ()]
    except ValueError as error:
        raise ValueError(f"tools can't be read ({error}). Write a list of JSON schemas.") from None


def take_tools(system: str) -> tuple[str, list[Json]]:
    """Hermes' tools, and the system prompt without them and without its orders to write Hermes' tags."""
    if not (block := _TOOLS_BLOCK.search(system)):
        return system, []
    try:
        tools = read_dataset_tools(block[1])
    except ValueError:
        tools = read_dataset_tools([line for line in block[1].splitlines() if line.strip()])
    rest = _CALL_EXAMPLE.sub("\n", _TOOLS_BLOCK.sub("\n", system, count=1))
    kept = "".join(sentence for sentence in _SENTENCE.findall(rest) if not _about_markup(sentence))
    return re.sub(r"\n{3,}", "\n\n", kept).strip(), tools


def _declaration(spec: Mapping[str, Json]) -> JsonObject:
    function = decoded(spec.get("function", spec))
    if not isinstance(function, Mapping):
        return dict(spec)
    function = dict(function)
    if isinstance(function.get("arguments"), Mapping):
        function.setdefault("parameters", function.pop("arguments"))
    if "parameters" in function:
        parameters = decoded(function["parameters"] or {})
        parameters = _from_names(parameters) if _lists_names(parameters) else _schema(parameters)
        required = function.pop("required", None)  # some datasets have it beside the parameters
        if required and isinstance(required, list) and isinstance(parameters, dict):
            parameters.setdefault("required", required)
        function["parameters"] = parameters
    return {"type": "function", "function": function}


def _lists_names(parameters: Json) -> bool:
    """Whether it maps names to their types, as xLAM's does. One of those may be "type" or "properties"."""
    if not isinstance(parameters, Mapping) or parameters.get("type") in ("object", "OBJECT", "dict"):
        return False
    properties = parameters.get("properties")
    if isinstance(properties, Mapping) and all(isinstance(part, Mapping | bool) for part in properties.values()):
        return False
    return bool(parameters) and all(
        _from_annotation(part) if isinstance(part, str) else isinstance(part, Mapping) and name not in _SCHEMA_ONLY
        for name, part in parameters.items()
    )


_SCHEMA_ONLY = ("$defs", "additionalProperties", "patternProperties")


def _from_names(parameters: Mapping[str, Json]) -> JsonObject:
    parts = {name: {"type": part} if isinstance(part, str) else dict(part) for name, part in parameters.items()}
    required = []
    for name, part in parts.items():
        is_optional = "default" in part or re.search("optional|default", str(part.get("type")), re.IGNORECASE)
        if part.pop("required") if isinstance(part.get("required"), bool) else not is_optional:
            required.append(name)
        declared = part.get("type")
        if isinstance(declared, str) and declared.lower() != "any" and not _from_annotation(declared):
            part["description"] = f"{part.get('description', '')} (type: {declared})".strip()  # or it would be lost
    return {"type": "object", "properties": {name: _schema(part) for name, part in parts.items()}, "required": required}


def _schema(node: Json) -> Json:
    """With JSON's types for Python's, at any depth."""
    if isinstance(node, list):
        return list(map(_schema, node))
    if not isinstance(node, Mapping):
        return node
    schema = {key: _schema(part) if key in _LISTED_PARTS else part for key, part in node.items()}
    for key in schema.keys() & NAMED_PARTS:
        if isinstance(schema[key], Mapping):
            schema[key] = {name: _schema(part) for name, part in schema[key].items()}
    declared = schema.get("type")
    if isinstance(declared, list):
        schema["type"] = [_PYTHON_TYPES.get(name, name) if isinstance(name, str) else name for name in declared]
    elif isinstance(declared, str) and declared.lower() not in TYPES and (meant := _from_annotation(declared)):
        del schema["type"]
        schema = {**meant, **schema}
        if schema.get("type") in ("integer", "number", "boolean") and isinstance(schema.get("default"), str):
            with suppress(ValueError):  # xLAM has "10" for 10
                schema["default"] = decoded(schema["default"])
    return schema


def _from_annotation(text: str) -> JsonObject:
    """Such as `List[int]` or `float, optional`. Empty for one that we don't know."""
    try:
        return _from_expression(ast.parse(_REMARK.sub("", text).strip().replace(" or ", " | "), mode="eval").body)
    except (SyntaxError, ValueError):
        return {}


def _from_expression(node: ast.expr) -> JsonObject:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr):
        return _union([_from_expression(node.left), _from_expression(node.right)])
    outer, inner = node, []
    if isinstance(node, ast.Subscript):
        outer, inner = node.value, node.slice.elts if isinstance(node.slice, ast.Tuple) else [node.slice]
    name = ast.unparse(outer).rpartition(".")[2].lower()
    if name == "literal":
        return {"enum": [ast.literal_eval(item) for item in inner]}
    parts = [_from_expression(item) for item in inner if ast.unparse(item) != "..."]
    if name in ("union", "optional"):
        return _union([*parts, {"type": "null"}] if name == "optional" else parts)
    schema: JsonObject = {"type": _PYTHON_TYPES[name]} if name in _PYTHON_TYPES else {}
    if schema.get("type") == "array" and (items := _union(parts)):
        schema["items"] = items
    elif schema.get("type") == "object" and parts and parts[-1]:
        schema["additionalProperties"] = parts[-1]
    return schema


def _union(options: list[JsonObject]) -> JsonObject:
    options = [option for place, option in enumerate(options) if option not in options[:place]]
    if {"type": "number"} in options:
        options = [option for option in options if option != {"type": "integer"}]
    if not (options and all(options)):
        return {}
    return options[0] if len(options) == 1 else {"anyOf": options}
