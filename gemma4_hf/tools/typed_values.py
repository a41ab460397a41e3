"""Python types, as pydantic describes and checks them."""

import json
import warnings
from typing import Any

from pydantic import TypeAdapter, ValidationError
from pydantic._internal import _generate_schema
from pydantic.json_schema import GenerateJsonSchema

from ..core.threads import ForkSafeLock
from ..core.types import JsonObject

_building = ForkSafeLock()


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: object) -> bool:
        return False  # it would only repeat the key


class TypedValue:
    """One type, with its JSON Schema. Raises whatever pydantic does if there can be none."""

    def __init__(self, annotation: Any) -> None:
        # Before Python 3.12 pydantic refuses typing.TypedDict, only because it can't inherit a config there.
        with _building, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Default value")  # one with no JSON form is simply not shown
            supported = getattr(_generate_schema, "_SUPPORTS_TYPEDDICT", True)
            _generate_schema._SUPPORTS_TYPEDDICT = True
            try:
                self._adapter: TypeAdapter[Any] = TypeAdapter(annotation)
                self.schema: JsonObject = self._adapter.json_schema(schema_generator=_Untitled)
            finally:
                _generate_schema._SUPPORTS_TYPEDDICT = supported

    def convert(self, value: object, name: str) -> Any:
        """The typed form of a JSON value. A ValueError names the fields that don't fit."""
        try:
            return self._adapter.validate_json(json.dumps(value))  # from JSON, even a strict date may be a string
        except ValidationError as failure:
            errors = failure.errors()[:5]
            problems = (f"{'.'.join(map(str, (name, *error['loc'])))}: {error['msg']}" for error in errors)
            raise ValueError("; ".join(problems)) from None
        except Exception as failure:  # a validator can raise anything
            raise ValueError(f"checking the {name} raised {type(failure).__name__}: {failure}") from None
