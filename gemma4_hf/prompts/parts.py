"""A message's content, in any library's spelling, as parts that a processor takes."""

import base64
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..core.types import Json, JsonObject
from ..parsing.markers import ENDS_OUTPUT, LABEL, THOUGHT, THOUGHT_END

Part = JsonObject

_TEXT_KEYS = {"text": "text", "input_text": "text", "output_text": "text", "refusal": "refusal"}
_MEDIA_TYPES = ("image", "audio", "video", "image_url", "input_image", "input_audio")
_RESOURCE_TYPES = ("resource", "resource_link")  # MCP's
_OPEN_THOUGHT = f"{THOUGHT}{LABEL}\n"
_ending = re.compile(f"(?:{'|'.join(map(re.escape, ENDS_OUTPUT))})\\n?\\Z").search


class HistoryError(ValueError):
    """Something is wrong with the message being read. `read_history` adds which one."""


def as_dict(value: object) -> Any:
    """The SDKs' own objects as the dicts that they stand for."""
    return value.model_dump(by_alias=True, exclude_none=True) if hasattr(value, "model_dump") else value


def is_part(part: Any) -> bool:
    kind = part.get("type") if isinstance(part, Mapping) else None
    if not isinstance(kind, str):
        return False
    if kind in _RESOURCE_TYPES:
        return isinstance(part.get("resource"), Mapping) or "uri" in part
    return kind in _MEDIA_TYPES or is_file(part) or isinstance(part.get(_TEXT_KEYS.get(kind)), str)


def read_parts(content: object, separator: str = "") -> list[Part]:
    """Adjacent text is joined, so that a marker can't hide in two halves."""
    if content is None or isinstance(content, str):
        return [{"type": "text", "text": content}] if content else []
    if not isinstance(content, list | tuple):
        raise HistoryError(f"has content of type {type(content).__name__}. Pass a string or a list of parts.")
    parts: list[Part] = []
    for part in map(_read_part, map(as_dict, content)):
        if parts and parts[-1]["type"] == part["type"] == "text":
            parts[-1]["text"] += separator + part["text"]
        else:
            parts.append(part)
    return parts


def _read_part(part: Any) -> Part:
    if not is_part(part):
        raise HistoryError(
            "has a part that can't be shown. Use {'type': 'text', 'text': ...}, an image, audio or video."
        )
    if part["type"] in _RESOURCE_TYPES:
        return _resource_part(part.get("resource", part))
    if is_file(part):
        return read_file(part)
    if part["type"] in _MEDIA_TYPES:
        return _media_part(part)
    return {"type": "text", "text": part[_TEXT_KEYS[part["type"]]]}


def _resource_part(resource: Mapping[str, Json]) -> Part:
    mime_type = resource.get("mimeType") or ""
    if resource.get("blob") and mime_type.startswith("image/"):
        return _media_part({"type": "image", "data": resource["blob"], "mimeType": mime_type})
    about = ", ".join(str(resource[key]) for key in ("name", "description", "mimeType") if resource.get(key))
    link = f"[{resource.get('uri')}{f': {about}' if about else ''}]"
    return {"type": "text", "text": resource.get("text") or link}


def _media_part(part: Mapping[str, Json]) -> Part:
    kind, source = part["type"], part.get(part["type"])
    if kind in ("image_url", "input_image"):
        source = part.get("image_url")
        return {"type": "image", "url": source.get("url") if isinstance(source, Mapping) else source}
    if kind == "input_audio" and isinstance(source, Mapping):
        return {"type": "audio", "audio": f"data:audio/{source.get('format')};base64,{source.get('data')}"}
    if isinstance(part.get("data"), str):  # MCP's
        return {"type": kind, kind: f"data:{part.get('mimeType') or part.get('mime_type')};base64,{part['data']}"}
    return {key: value for key, value in part.items() if value is not None}


def read_result(result: Any) -> tuple[Any, list[Part]]:
    """A tool message's value and media. Only content parts, alone or in MCP's result, are read as such."""
    outer = as_dict(result) if hasattr(result, "content") else result
    is_from_mcp = isinstance(outer, Mapping) and "isError" in outer and isinstance(outer.get("content"), list)
    listed = outer["content"] if is_from_mcp else result
    if not (isinstance(listed, list) and (listed or is_from_mcp) and all(is_part(as_dict(part)) for part in listed)):
        return result, []
    parts = read_parts(listed, separator="\n")  # MCP sends a list as one part for each item
    text = "\n".join(part["text"] for part in parts if part["type"] == "text")
    if is_from_mcp and outer["isError"]:
        return {"error": text}, media_of(parts)
    return (text or outer.get("structuredContent", "")) if is_from_mcp else text, media_of(parts)


def split_own_output(text: str, may_begin_in_thought: bool) -> tuple[str, str]:
    """The thought and the answer, in content that is a streamer's text. Markers anywhere else stay in the answer."""
    while found := _ending(text, max(len(text) - 32, 0)):
        text = text[: found.start()]
    before, closer, after = text.partition(THOUGHT_END)
    if text.startswith(_OPEN_THOUGHT) or (may_begin_in_thought and closer and THOUGHT not in before):
        return before.removeprefix(_OPEN_THOUGHT).strip(), after
    return "", text


def text_of(parts: list[Part]) -> str:
    return "".join(part["text"] for part in parts if part["type"] == "text")


def media_of(parts: list[Part]) -> list[Part]:
    return [part for part in parts if part["type"] != "text"]


_TYPES = ("file", "input_file", "document", "text-plain")
_DATA_KEYS = ("file_data", "base64", "data")
_TEXT_TYPES = ("text/", "application/json", "application/xml", "application/yaml")


def is_file(part: Mapping[str, Json]) -> bool:
    """An entry of a folder's listing has the type "file" too, but no data."""
    if part["type"] not in _TYPES:
        return False
    fields = _fields(part)
    is_linked = "url" in fields and bool(fields.keys() & {"mime_type", "source_type", "source"})
    return part["type"] != "file" or is_linked or bool(fields.keys() & {*_DATA_KEYS, "file_id", "source_type"})


def read_file(part: Mapping[str, Json]) -> JsonObject:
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
    subject = f"A file ({about})" if about else "A file"
    return {"type": "text", "text": f"[{subject} is left out, since you can't read it here.]"}


def _fields(part: Mapping[str, Json]) -> JsonObject:
    inner = (part.get(key) for key in ("file", "source", "extras"))
    parts = (part, *(one for one in inner if isinstance(one, Mapping)))
    return {key: value for one in parts for key, value in one.items() if value is not None}
