"""A Python function's schema, and the way from JSON arguments to a call of it."""

import inspect
import json
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from inspect import Parameter
from types import SimpleNamespace
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from pydantic import ConfigDict, Field, create_model
from pydantic.fields import FieldInfo
from pydantic_core import to_json

from ..core.types import Json, JsonObject
from .docstrings import read_docstring
from .typed_values import TypedValue

_CHOICES = re.compile(r"\s*\(choices:\s*(\[.*\])\s*\)\s*$", re.IGNORECASE)


class Function:
    """With `lenient`, a parameter that can't be described gets its JSON as it is, for a schema that is given."""

    def __init__(self, function: Callable[..., Any], lenient: bool = False) -> None:
        self._function = function
        self._signature = signature = Signature.of(function)
        kinds = {parameter.kind: parameter for parameter in signature.parameters}
        # Fields are numbered, since pydantic has uses of its own for names like `json`, `schema` and `_x`.
        self._fields = {
            f"field{index}": parameter
            for index, parameter in enumerate(signature.parameters)
            if parameter.kind not in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        }
        rest = kinds.get(Parameter.VAR_POSITIONAL)
        if rest and not lenient and (rest.annotation is not Parameter.empty or not (self._fields or signature.bound)):
            raise ValueError(f"its parameter *{rest.name} has no key that a call could name. Take a list instead")
        self._takes_any_key = Parameter.VAR_KEYWORD in kinds
        names = [parameter.name for parameter in self._fields.values()]
        self.description, self._notes = read_docstring(docstring_of(function), names)
        try:
            self._arguments = _model({key: self._field(parameter) for key, parameter in self._fields.items()})
        except Exception:
            self._arguments = _model({key: self._checked(one, lenient) for key, one in self._fields.items()})

    def _field(self, parameter: Parameter, hint: object = None) -> tuple[Any, Any]:
        hint = hint or self._signature.hint(parameter)
        hint, *metadata = get_args(hint) if get_origin(hint) is Annotated else [hint]
        texts = (getattr(item, "documentation", item) for item in metadata)
        note = next((text for text in texts if isinstance(text, str)), self._notes.get(parameter.name))
        ours = Field(alias=parameter.name, description=note or None)  # first, so that a Field of theirs wins
        default = parameter.default
        if default is not Parameter.empty and not isinstance(default, FieldInfo):
            default = Field(default) if _is_json(default) else Field(default_factory=lambda: parameter.default)
        return Annotated[(hint, ours, *metadata)], Field() if default is Parameter.empty else default

    def _checked(self, parameter: Parameter, lenient: bool) -> tuple[Any, Any]:
        try:
            _model({"field": self._field(parameter)})
        except Exception as error:
            if lenient:
                return self._field(parameter, Any)
            reason = str(error).partition("\n")[0].partition(". ")[0]
            raise ValueError(
                f"its parameter {parameter.name!r} has no JSON form ({reason}). "
                "Give it a type that pydantic knows, or bind it with functools.partial"
            ) from error
        return self._field(parameter)

    @property
    def parameters(self) -> JsonObject:
        schema = {key: value for key, value in self._arguments.schema.items() if key != "title"}
        schema["properties"] = {key: _with_choices(part) for key, part in schema["properties"].items()}
        if self._fields or not self._takes_any_key:
            del schema["additionalProperties"]
        return schema

    def bind(self, arguments: Mapping[str, Json]) -> Callable[[], Any]:
        """The call, ready to make, or a ValueError that says what is wrong with the arguments."""
        values = self._arguments.convert(arguments, "arguments")
        named = dict(values.model_extra)
        if unexpected := [key for key in named if not self._takes_any_key or key in self._signature.bound]:
            raise ValueError(f"got an unexpected keyword argument {unexpected[0]!r}")
        positional = []
        for key, parameter in self._fields.items():
            is_left_out = key not in values.model_fields_set and parameter.default is not Parameter.empty
            keeps_default = is_left_out and not isinstance(parameter.default, FieldInfo)
            if parameter.kind is Parameter.POSITIONAL_ONLY:
                positional.append(getattr(values, key))
            elif not keeps_default:
                named[parameter.name] = getattr(values, key)
        return partial(self._function, *positional, **named)


def _model(fields: dict[str, Any]) -> TypedValue:
    return TypedValue(create_model("Arguments", __config__=ConfigDict(extra="allow", defer_build=True), **fields))


def _is_json(default: object) -> bool:
    """Other defaults, such as a lock or a client, could be neither shown nor copied."""
    try:
        to_json(default)
    except ValueError:
        return False
    return True


def _with_choices(schema: JsonObject) -> JsonObject:
    """transformers' convention: a description that ends in `(choices: ["a", "b"])`."""
    if not (found := _CHOICES.search(schema.get("description", ""))):
        return schema
    try:
        choices = [choice.strip() if isinstance(choice, str) else choice for choice in json.loads(found[1])]
    except ValueError:
        return schema
    return {**_limited(schema, choices), "description": schema["description"][: found.start()]}


def _limited(schema: JsonObject, choices: list[Any]) -> JsonObject:
    if "anyOf" in schema:
        return {**schema, "anyOf": [_limited(part, choices) for part in schema["anyOf"]]}
    if schema.get("type") == "array" and not any(isinstance(choice, list) for choice in choices):
        return {**schema, "items": _limited(schema.get("items", {}), choices)}
    return schema if schema.get("type") == "null" else {**schema, "enum": choices}


@dataclass(frozen=True)
class Signature:
    source: Any  # the innermost callable, which has the name, the docstring and the annotations' globals
    parameters: list[Parameter]
    bound: frozenset[str] = frozenset()  # by a partial, and so out of the model's reach

    @classmethod
    def of(cls, function: Any) -> "Signature":
        source = inspect.unwrap(function, stop=_binds_arguments)
        if not isinstance(source, partial):
            return cls(source, list(inspect.signature(source).parameters.values()))
        inner = cls.of(source.func)
        positional = [one.name for one in inner.parameters if one.kind <= Parameter.POSITIONAL_OR_KEYWORD]
        bound = inner.bound.union(positional[: len(source.args)], source.keywords)
        return replace(inner, parameters=[one for one in inner.parameters if one.name not in bound], bound=bound)

    def hint(self, parameter: Parameter) -> Any:
        """Each is looked up alone, so that a name imported only for type checkers matters only where it is used."""
        if parameter.annotation is Parameter.empty:
            return Any
        is_plain = inspect.isroutine(self.source) or inspect.isclass(self.source)
        function = inspect.unwrap(self.source if is_plain else type(self.source).__call__)
        names = getattr(function, "__globals__", None) or vars(sys.modules[function.__module__])
        nonlocals: dict[str, object] = {}
        with suppress(TypeError, ValueError):
            nonlocals.update(inspect.getclosurevars(function).nonlocals)
        holder = SimpleNamespace(__annotations__={parameter.name: parameter.annotation})
        return get_type_hints(holder, names, nonlocals, include_extras=True)[parameter.name]


def _binds_arguments(function: object) -> bool:
    return isinstance(function, partial) or inspect.ismethod(function) or hasattr(function, "__signature__")


def name_of(function: object) -> str:
    source = Signature.of(function).source
    wraps_nameless = not hasattr(getattr(function, "__wrapped__", function), "__name__")
    name = (None if wraps_nameless else getattr(function, "__name__", None)) or getattr(
        source, "__name__", type(source).__name__
    )
    if name != "<lambda>":
        return str(name)
    return next((key for key, value in list(source.__globals__.items()) if value is function), "lambda")


def docstring_of(function: object) -> str | None:
    source = Signature.of(function).source
    if inspect.isroutine(source) or inspect.isclass(source):
        own = function.__doc__
        return inspect.getdoc(source) if own in (None, partial.__doc__) else own
    call = type(source).__call__
    texts = (vars(source).get("__doc__") if hasattr(source, "__dict__") else None) or type(source).__doc__, call.__doc__
    return "\n\n".join(inspect.cleandoc(text) for text in texts if text)
