"""What a `response_schema` asks of the answer."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from ..core.types import Json
from .schemas import Schema, find_flaw

# A JSON Schema, OpenAI's `response_format`, or any type that pydantic can describe, such as `list[int]`.
SchemaSpec: TypeAlias = object


@dataclass(frozen=True)
class Answer:
    schema: Schema
    convert: Callable[[Any, str], Any] | None = None  # for a Python type

    @property
    def instruction(self) -> str:
        schema = json.dumps(self.schema, ensure_ascii=False, separators=(",", ":"), default=str)
        return f"Give your final answer as JSON alone, which fits this JSON Schema:\n{schema}"

    def parse(self, text: str) -> Any:
        """The value in an answer, or a ValueError that says why there is none."""
        from .checking import misfits

        try:
            value = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise ValueError(f"the answer is not JSON: {error}") from None
        if self.convert:
            return self.convert(value, "answer")
        if problems := misfits(self.schema, value, "answer"):
            raise ValueError("; ".join(problems))
        return value


def read_answer(given: SchemaSpec) -> Answer | None:
    """From a JSON Schema, a type, or any form of OpenAI's `response_format`. None for plain text."""
    if isinstance(given, Answer | None):
        return given
    if not isinstance(given, Mapping):
        return _from_type(given)
    schema = _unwrap(given)
    if flaw := find_flaw(schema):
        raise ValueError(f"response_schema is not a JSON Schema: {flaw}.")
    return None if schema is None else Answer(schema)


def _from_type(given: object) -> Answer:
    from .typed_values import TypedValue

    if hasattr(given, "model_json_schema") and not isinstance(given, type):
        given = type(given)
    try:
        typed = TypedValue(given)
    except Exception as error:
        raise TypeError(
            f"response_schema must be a JSON Schema dict, a pydantic model or another type that pydantic can describe, "
            f"not {given!r}."
        ) from error
    return Answer(typed.schema, typed.convert)


def _unwrap(given: Mapping[str, Json]) -> Schema | None:
    kind = given.get("type")
    if kind == "text":
        return None
    if kind == "json_object":
        return given.get("schema") or {"type": "object"}
    if kind != "json_schema" and not (kind is None and given.keys() & {"schema", "json_schema"}):
        return given
    wrapper = given.get("json_schema", given)
    if not (isinstance(wrapper, Mapping) and isinstance(wrapper.get("schema"), Mapping)):
        raise ValueError("This response_format has no schema. Put one under ['json_schema']['schema'].")
    description = {"description": wrapper["description"]} if wrapper.get("description") else {}
    return {**description, **wrapper["schema"]}
