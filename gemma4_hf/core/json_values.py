"""Any Python value as plain JSON: whole, or as an excerpt whose size and cost are bounded however large the value."""

import codecs
import dataclasses
import io
import json
import math
import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from datetime import date, time
from enum import Enum
from itertools import chain, tee
from typing import Any

from .types import Json, JsonObject

_SIGNATURES = {
    "image/png": rb"\x89PNG",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/gif": rb"GIF8[79]a",
    "image/webp": rb"RIFF....WEBP",
    "audio/wav": rb"RIFF....WAVE",
    "audio/flac": rb"fLaC",
    "audio/ogg": rb"OggS",
    "audio/mpeg": rb"ID3[\x02-\x04]",
    "video/mp4": rb"....ftyp",
    "video/webm": rb"\x1aE\xdf\xa3",
}
_FOR_EACH_KEY = 60  # characters held back, so that one long value doesn't push out the keys after it
_TABLE_ROWS = 256  # converted at a time


class Excerpt:
    """`value` holds about `room` characters of the result, with a note wherever something is left out."""

    _deepest, _too_deep = 40, "[nested too deeply to show]"

    def __init__(self, result: object, room: int, earlier: "Excerpt | None" = None) -> None:
        self.used = 0
        self.is_cut = False
        self._iterators: dict[int, tuple[object, Iterator[object]]] = earlier._iterators if earlier else {}
        self._within: list[int] = []
        self.value = self._convert(result, room)

    def _convert(self, value: object, end: int) -> Json:
        self.used += 1
        if isinstance(value, Enum):
            return self._convert(value.value, end)
        if isinstance(value, str):
            return self._text(value, end)
        if value is None or isinstance(value, bool | int | float):
            return self._scalar(value)
        if isinstance(value, bytes | bytearray | memoryview):
            return self._bytes(value, end)
        if is_picture(value):
            return self._medium("image", value)
        if id(value) in self._within or len(self._within) > self._deepest:
            return self._text(self._too_deep, end + _FOR_EACH_KEY)
        self._within.append(id(value))
        converted = self._compound(value, end)
        self._within.pop()
        return converted

    def _scalar(self, value: Json) -> Json:
        if isinstance(value, float):
            value = (
                float(value)
                if math.isfinite(value)
                else {"inf": "Infinity", "-inf": "-Infinity"}.get(str(value), "NaN")
            )
        elif isinstance(value, int) and value.bit_length() > 10_000:  # Python refuses to print it
            value = f"[an integer of {value.bit_length()} bits]"
        self.used += len(str(value))
        return value

    def _compound(self, value: Any, end: int) -> Json:
        if isinstance(value, dict) and isinstance(next(iter(value), None), tuple) and len(value) < _TABLE_ROWS:
            return self._with_tuple_keys(value, end)
        if isinstance(value, Mapping):
            return self._mapping(value.items(), len(value), end)
        if (rows := _table_rows(value)) is not None:
            return self._list(rows, len(value), end, "rows")
        if hasattr(value, "iloc"):  # a pandas Series
            return self._mapping(value.items(), len(value), end)
        if getattr(value, "ndim", None) == 0:
            return self._convert(str(value) if str(value.dtype)[:8] in ("datetime", "timedelt") else value.item(), end)
        if hasattr(value, "__next__"):
            return self._list(self._replay(value), None, end)
        if (plain := _plainer(value)) is not value:
            return self._convert(plain, end)
        if isinstance(value, Collection) and not isinstance(value, type):
            indexed: Any = value  # iterating over a tensor would first split all of it
            items = map(indexed.__getitem__, range(len(value))) if hasattr(value, "detach") else value
            return self._list(items, len(value), end)
        return self._text(value.isoformat() if isinstance(value, date | time) else str(value), end)

    def _replay(self, iterator: Iterator[object]) -> Iterator[object]:
        """An iterator can be read only once, and a shorter excerpt may be wanted after this one."""
        _, saved = self._iterators.get(id(iterator), (None, iterator))
        saved, replay = tee(saved)
        self._iterators[id(iterator)] = iterator, saved
        return replay

    def _text(self, text: str, end: int, whole: int | None = None, unit: str = "characters") -> str:
        shown, whole = str(text[: max(end - self.used, 16)]), whole or len(text)
        self.used += len(shown) + 2
        missing = whole - (len(shown) if unit == "characters" else len(shown.encode()))
        return shown + self._note(missing, whole, unit) if missing else shown

    def _note(self, missing: int, whole: int, unit: str) -> str:
        self.is_cut = True
        self.used += 50
        return f"[Cut for length: {missing} of {whole} {unit} are left out.]"

    def _list(self, items: Iterable[object], length: int | None, end: int, unit: str = "items") -> list[Json]:
        shown: list[Json] = []
        for item in items:
            if shown and self.used >= end:
                if length is not None:
                    return [*shown, self._note(length - len(shown), length, unit)]
                self.is_cut = True
                return [*shown, f"[Cut for length after {len(shown)} items. More follow, and are left out.]"]
            shown.append(self._convert(item, end))
        return shown

    def _mapping(self, pairs: Iterable[tuple[object, object]], length: int, end: int) -> JsonObject:
        shown: JsonObject = {}
        for count, (key, item) in enumerate(pairs):
            if count and self.used >= end:
                return {**shown, "...": self._note(length - count, length, "entries")}
            name = self._text(self._key(key), end)
            held_back = min((end - self.used) // 2, 2 * _FOR_EACH_KEY * (length - count - 1))
            shown[name] = self._convert(item, end - held_back)
        return shown

    def _with_tuple_keys(self, value: dict[object, object], end: int) -> Json:
        return self._text(repr(value), end)  # such keys have no JSON form

    def _key(self, key: object) -> str:
        key = key.value if isinstance(key, Enum) else key
        return json.dumps(key) if isinstance(key, bool | None) else str(key)

    def _bytes(self, data: bytes | bytearray | memoryview, end: int) -> str:
        kind = (mime_type(data) or "binary").partition("/")[0]
        if kind in ("image", "audio"):
            return self._medium(kind, data)
        start = bytes(data[: max(4 * (end - self.used), 64)])
        try:
            text = codecs.utf_8_decode(start, "strict", len(start) == len(data))[0]
        except UnicodeDecodeError:
            text = "\0"
        if "\0" not in text:
            return self._text(text, end, len(data), "bytes")
        self.used += 2 * _FOR_EACH_KEY
        return f"[{len(data)} bytes of binary data, which begin with {start[:32].hex()} in hex]"

    def _medium(self, kind: str, source: object) -> str:
        self.used += _FOR_EACH_KEY
        return unseen(kind)


class _Whole(Excerpt):
    _deepest = 200  # a call's arguments may nest 128 deep

    def __init__(self, value: object) -> None:
        super().__init__(value, room=sys.maxsize // 8)

    def _compound(self, value: object, end: int) -> Json:
        try:
            # Reading an iterator would take its items from the caller, and it may have no end.
            return str(value) if hasattr(value, "__next__") else super()._compound(value, end)
        except Exception:  # any method of a tool's result may raise, and that must not end a turn
            return f"[{type(value).__name__}]"


class _ForPrograms(_Whole):
    """An event's reader has no use for the notes that a model is given."""

    _too_deep = "[nested too deeply]"

    def _scalar(self, value: Json) -> Json:
        return str(float(value)) if isinstance(value, float) and not math.isfinite(value) else super()._scalar(value)

    def _bytes(self, data: bytes | bytearray | memoryview, end: int) -> str:
        return bytes(data).decode(errors="backslashreplace")

    def _with_tuple_keys(self, value: dict[object, object], end: int) -> Json:
        return self._mapping(value.items(), len(value), end)

    def _key(self, key: object) -> str:
        return str(plain(key))

    def _medium(self, kind: str, source: object) -> str:
        return str(source)


def plain_json(value: object) -> Json:
    """A copy made only of JSON's types, as the model is shown it. What has no JSON form becomes its text."""
    try:
        return json.loads(json.dumps(value, allow_nan=False))  # far quicker, and the same where it succeeds
    except (TypeError, ValueError, RecursionError):
        return _Whole(value).value


def plain(value: object) -> Json:
    """The same for an event or a reply."""
    return _ForPrograms(value).value


def is_picture(value: object) -> bool:
    return hasattr(value, "getbands") and hasattr(value, "convert")


def mime_type(data: bytes | bytearray | memoryview) -> str | None:
    start = bytes(data[:16])
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, start, re.DOTALL)), None)


def unseen(kind: str) -> str:
    return f"[The {kind} is left out, since you can take only text here.]"


def _plainer(value: Any) -> Any:
    if isinstance(value, type):
        return value
    if hasattr(value, "model_dump"):
        try:
            return value.model_dump(mode="json")
        except ValueError:  # a field with no JSON form
            return dict(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "savefig"):  # a matplotlib figure
        png = io.BytesIO()
        value.savefig(png, format="png")
        return png.getvalue()
    return value.as_py() if hasattr(value, "as_py") else value


def _table_rows(table: Any) -> Iterator[object] | None:
    """The rows of a pandas, polars or Arrow table, as dicts."""
    if hasattr(table, "iter_rows") and hasattr(table, "columns"):
        return chain(table.iter_rows(named=True))
    is_pandas = hasattr(table, "iloc") and table.ndim == 2
    if not (is_pandas or (hasattr(table, "column_names") and hasattr(table, "to_pylist"))):
        return None
    starts = range(0, len(table), _TABLE_ROWS)
    if not is_pandas:
        return chain.from_iterable(table.slice(start, _TABLE_ROWS).to_pylist() for start in starts)
    has_labels = any(table.index.names) or table.index.dtype.kind != "i"
    chunks = (table.iloc[start : start + _TABLE_ROWS] for start in starts)
    return chain.from_iterable(
        (chunk.reset_index(allow_duplicates=True) if has_labels else chunk).to_dict("records") for chunk in chunks
    )
