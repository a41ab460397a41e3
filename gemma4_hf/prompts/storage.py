"""Python values as plain JSON, so that a conversation can be saved."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from .media.images import capture_image, is_picture


def plain_json(value: Any) -> Any:
    """A copy made only of JSON's types. What has no JSON form becomes its text."""
    return json.loads(json.dumps(value, default=_json_form), parse_constant=str)


def _json_form(value: Any) -> Any:
    if hasattr(value, "model_dump"):
        return value.model_dump(mode="json")
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    if is_picture(value):
        return capture_image(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return list(value) if isinstance(value, set | frozenset | range) else str(value)
