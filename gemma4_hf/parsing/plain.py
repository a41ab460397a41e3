"""Events and replies as plain JSON, whatever a tool returned."""

import dataclasses
import math
from collections.abc import Mapping
from enum import Enum
from typing import Any

_DEEPEST = 200


def plain(value: Any, within: tuple[int, ...] = ()) -> Any:
    """What has no JSON form becomes its text. An iterator isn't read, since that would take its items."""
    if isinstance(value, Enum):
        return plain(value.value, within)
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else str(float(value))
    if value is None or isinstance(value, str | int):
        return value
    if id(value) in within or len(within) > _DEEPEST:
        return "[nested too deeply]"
    try:
        return _compound(value, (*within, id(value)))
    except Exception:  # any method of a tool's result may raise, and that must not end a stream
        return f"[{type(value).__name__}]"


def _compound(value: Any, within: tuple[int, ...]) -> Any:
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(plain(key)): plain(item, within) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [plain(item, within) for item in value]
    if isinstance(value, bytes | bytearray):
        return value.decode(errors="backslashreplace")
    if hasattr(value, "columns") and hasattr(value, "to_dict"):  # a table of pandas
        return plain(value.to_dict("records"), within)
    for method in ("model_dump", "tolist", "to_pylist", "isoformat"):
        if hasattr(value, method):
            return plain(getattr(value, method)(), within)
    return str(value)
