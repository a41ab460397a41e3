"""A batch's output as a table that a spreadsheet opens rightly, and how a run resumes in it. See docs/batches.md."""

import codecs
import csv
import io
import json
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from ..core.types import Json, JsonObject

DELIMITERS = {".csv": ",", ".tsv": "\t"}
_OURS = [
    *("content", "reasoning", "tool_calls", "invalid_calls", "finish_reason", "error", "raw"),
    *("prompt_tokens", "completion_tokens", "index", "format_version", "fingerprint"),
]


class OutputTable:
    def __init__(self, delimiter: str, columns: list[str]) -> None:
        self._delimiter, self._columns = delimiter, columns
        self.header = self._header(_free_name(name, columns) if name in _OURS else name for name in columns)
        # An earlier release could give two columns one name, and its run goes on as it began.
        self.earlier_header = self._header(f"input_{name}" if name in _OURS else name for name in columns)

    def _header(self, names: Iterable[str]) -> bytes:
        return codecs.BOM_UTF8 + self._line([*names, *_OURS])  # without the mark, Excel takes it for cp1252

    def encode(self, row: JsonObject, cells: JsonObject) -> bytes:
        return self._line([*map(cells.get, self._columns), *(row[name] for name in _OURS)])

    def _line(self, values: Iterable[Json]) -> bytes:
        line = io.StringIO()
        # Quoted, since a spreadsheet that splits at semicolons too would find a formula in the middle of a cell.
        csv.writer(line, delimiter=self._delimiter, quoting=csv.QUOTE_ALL).writerow(map(_as_cell, values))
        return line.getvalue().encode(errors="replace")

    def rows(self, file: BinaryIO) -> Iterator[JsonObject | None]:
        """Those after the header, each as soon as its last line is read. None is one that is damaged."""
        csv.field_size_limit(1 << 30)
        lines: list[bytes] = []
        quotes = 0
        for line in iter(file.readline, b""):
            lines.append(line)
            quotes += line.count(b'"')
            if not quotes % 2 and line.endswith(b"\n"):  # otherwise a cell goes on, or the run was killed here
                yield self._row(b"".join(lines).decode(errors="replace"))
                lines.clear()

    def _row(self, text: str) -> JsonObject | None:
        try:
            (cells,) = csv.reader([text], delimiter=self._delimiter, strict=True)
            row: JsonObject = dict(zip(_OURS, cells[len(self._columns) :], strict=True))
            return {**row, "index": int(row["index"]), "format_version": int(row["format_version"])}
        except (csv.Error, ValueError):
            return None


def _free_name(name: str, taken: list[str]) -> str:
    while name in taken:
        name = f"input_{name}"
    return name


def _as_cell(value: Json) -> str:
    """An apostrophe in front keeps a spreadsheet from running the cell as a formula."""
    if isinstance(value, list | dict):
        value = json.dumps(value, ensure_ascii=False, default=str)
    text = "" if value is None else str(value).replace("\0", "\ufffd")
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
