"""A file in a message, in the spellings of OpenAI, LangChain and Anthropic."""

import base64
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

_TYPES = ("file", "input_file", "document", "text-plain")
_DATA_KEYS = ("file_data", "base64", "data")
_TEXT_TYPES = ("text/", "application/json", "application/xml", "application/yaml")


def is_file(part: Mapping[str, Any]) -> bool:
    """An entry of a folder's listing has the type "file" too, but no data."""
    if part["type"] not in _TYPES:
        return False
    fields = _fields(part)
    is_linked = "url" in fields and bool(fields.keys() & {"mime_type", "source_type", "source"})
    return part["type"] != "file" or is_linked or bool(fields.keys() & {*_DATA_KEYS, "file_id", "source_type"})


def read_file(part: Mapping[str, Any]) -> dict[str, Any]:
    """Its text, picture or sound. Anything else becomes a note, since base64 means nothing to the model."""
    fields = _fields(part)
    if isinstance(fields.get("text"), str):
        return {"type": "text", "text": fields["text"]}
    data = next((fields[key] for key in _DATA_KEYS if isinstance(fields.get(key), str)), "")
    mime_type = str(fields.get("mime_type") or fields.get("media_type") or "")
    if "text" in (fields.get("type"), fields.get("source_type")):
        return {"type": "text", "text": data}
    if data.startswith("data:"):
        header, _, data = data.partition(",")
        mime_type = header.removeprefix("data:").partition(";")[0]
    kind = mime_type.partition("/")[0]
    if data and kind in ("image", "audio"):
        return {"type": kind, kind: f"data:{mime_type};base64,{data}"}
    if data and (mime_type.startswith(_TEXT_TYPES) or part["type"] == "text-plain"):
        with suppress(ValueError):
            return {"type": "text", "text": base64.b64decode(data).decode()}
    about = ", ".join(str(detail)[:100] for detail in (fields.get("filename"), mime_type) if detail)
    return {"type": "text", "text": f"[A file{f' ({about})' * bool(about)} is left out, since you can't read it here.]"}


def _fields(part: Mapping[str, Any]) -> dict[str, Any]:
    inner = (part.get(key) for key in ("file", "source", "extras"))
    parts = (part, *(one for one in inner if isinstance(one, Mapping)))
    return {key: value for one in parts for key, value in one.items() if value is not None}
