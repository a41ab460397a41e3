"""Python values as plain JSON, so that a conversation can be saved."""

import base64
import dataclasses
import io
import json
from collections.abc import Mapping
from typing import Any


def plain_json(value: Any) -> Any:
    """A copy made only of JSON's types. What has no JSON form becomes its text."""
    return json.loads(json.dumps(value, default=_json_form), parse_constant=str)


def _json_form(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    if type(value).__module__.startswith("PIL.") and hasattr(value, "convert"):
        png = io.BytesIO()
        value.convert("RGB").save(png, format="PNG")
        return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, set | frozenset | range) else str(value)
