"""The rows of CSV, TSV and Parquet files, or of a list with no header, one at a time."""

import csv
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from ..core.errors import UserError, first_line
from ..core.extras import require
from ..core.types import JsonObject
from .records import NOT_UNICODE, Record, has_bad_bytes

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"
_BLANK = " \t\n\xa0\x1a"
_HEADER_WITHIN = 30  # lines
_LONGEST_CELL = 1 << 24
HOLD_JSON = ("messages", "tools")
_is_fence = re.compile(r"```\w*\s*").fullmatch  # around a table that was pasted from a chat


@dataclass(frozen=True)
class Columns:
    """A table must have one of the `texts`. `named` is the user's own name for the first."""

    texts: tuple[str, ...]
    others: tuple[str, ...]
    named: str | None = None
    may_be_list: bool = False  # a file with no header then has a text on each line
    keeps_all: bool = False  # columns, even those of a Parquet file

    def find(self, header: Sequence[str]) -> dict[str, int]:
        """Each field's place, or nothing if this is no header."""
        names = [_plain(cell) for cell in header]
        texts = {_plain(self.named): self.texts[0]} if self.named else {name: name for name in self.texts}
        if not texts.keys() & set(names):
            return {}
        fields = {name: name for name in self.others} | texts
        if twice := next((name for name in fields if names.count(name) > 1), None):
            raise UserError(f"Two columns are named {twice!r}. Rename one.")
        return {field: names.index(name) for name, field in fields.items() if name in names}

    @property
    def wanted(self) -> str:
        return repr(self.named) if self.named else " or ".join(map(repr, self.texts))

    def missing(self, header: Sequence[str]) -> UserError:
        found = ", ".join(repr(cell.strip()[:40]) for cell in header[:12] if cell.strip())
        return UserError(
            f"No column is named {self.wanted}. The header has {found or 'nothing'}. Name one with --column."
        )


class _NoHeader(Exception):
    pass


def _plain(name: str) -> str:
    return " ".join(name.replace("\ufeff", "").split()).casefold()


def read_delimited(file: TextIO, columns: Columns, is_table_file: bool = True) -> Iterator[Record]:
    csv.field_size_limit(_LONGEST_CELL)
    blank, first = next(((count, line) for count, line in enumerate(file) if line.strip(_BLANK + _DELIMITERS)), (0, ""))
    if not first:
        return
    start = [first, *islice(file, _HEADER_WITHIN - 1)]
    try:
        above, delimiter, header = _find_header(start, columns)
    except _NoHeader as missing:
        if columns.named or not (columns.may_be_list and is_list(start, is_table_file)):
            raise UserError(str(missing)) from None
        if not is_table_file:
            yield from read_list(chain(start, file), blank + 1, columns.texts[0])
            return
        above, delimiter, header = 0, _NO_DELIMITER, [columns.texts[0]]
    is_fenced = any(map(_is_fence, start[:above]))
    is_spaced = len(header) > 1 and f"{delimiter} " in start[above - 1]
    latest: deque[str] = deque(maxlen=1)
    lines = (latest.append(line) or line for line in chain(start[above:], file))  # type: ignore[func-returns-value]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=is_spaced, strict=True)
    places, plain_header, names = columns.find(header), list(map(_plain, header)), _distinct(header)
    while True:
        line = blank + above + reader.line_num + 1
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            last = blank + above + reader.line_num
            # With tabs, or in a single column, many programs quote nothing: "Hamlet" is by whom?
            if last > line or delimiter not in ("\t", _NO_DELIMITER) or "end of data" in str(error):
                yield Record(
                    line, error=f"its quotes don't pair up by line {last}; quote the cell, and double each quote in it"
                )
                continue
            cells = latest[0].rstrip("\n").split(delimiter)
        text = "".join(cells)
        if is_fenced and _is_fence(text):
            continue
        if text.strip(_BLANK) and list(map(_plain, cells)) != plain_header:
            yield replace(_record(line, cells, header, places, columns), cells=dict(zip(names, cells, strict=False)))


def _distinct(header: list[str]) -> list[str]:
    names = [name.strip().strip("\ufeff") for name in header]
    return [f"{name}_{place + 1}" if name in names[:place] else name for place, name in enumerate(names)]


def _find_header(lines: list[str], columns: Columns) -> tuple[int, str, list[str]]:
    """The lines up to its end, its delimiter and its cells. A title may stand above it."""
    rows = []
    for delimiter in _DELIMITERS:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        with suppress(csv.Error):
            rows += [(reader.line_num, delimiter, cells) for cells in reader]
    headers = [row for row in rows if columns.find(row[2])]
    if not headers:
        raise _NoHeader(columns.missing(max((cells for _, _, cells in sorted(rows)), key=_width, default=[])))
    above, delimiter, header = min(headers, key=lambda row: (-len(columns.find(row[2])), row[0], -len(row[2])))
    # With one column there is no telling the delimiter, and a spreadsheet leaves any other one unquoted.
    return above, delimiter if len(header) > 1 else _NO_DELIMITER, header


def _width(cells: list[str]) -> int:
    """Of a row that looks like a header: short names, where data has sentences."""
    return sum(bool(cell.strip()) for cell in cells) if all(len(cell.split()) < 4 for cell in cells) else 0


def _record(line: int, cells: list[str], header: list[str], places: dict[str, int], columns: Columns) -> Record:
    if has_bad_bytes("".join(cells)):
        return Record(line, error=NOT_UNICODE)
    if "".join(cells[len(header) :]).strip():
        return Record(line, error=f"it has {len(cells)} cells, but the header has {len(header)}; quote the text")
    found = {field: cells[index] for field, index in places.items() if index < len(cells)}
    return _decoded(line, found, columns)


def _decoded(line: int, cells: JsonObject, columns: Columns) -> Record:
    row = {field: value for field, value in cells.items() if value is not None and value != ""}
    for field in row.keys() & HOLD_JSON:
        try:
            row[field] = json.loads(row[field]) if isinstance(row[field], str) else row[field]
        except ValueError:
            return Record(line, error=f"its {field!r} cell isn't JSON; write a list of objects")
    if not isinstance(row.get("id"), str | int | float | None):
        row["id"] = str(row["id"])
    if row.keys().isdisjoint(columns.texts):
        return Record(line, row, error=f"its {columns.wanted} cell is empty; fill it in, or remove the row")
    return Record(line, row)


def read_parquet(path: Path, columns: Columns) -> Iterator[Record]:
    try:
        with require("pyarrow.parquet", "parquet").ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
            header = file.schema_arrow.names
            if not (names := {field: header[index] for field, index in columns.find(header).items()}):
                raise columns.missing(header)
            batches = file.iter_batches(256, columns=header if columns.keeps_all else list(set(names.values())))
            for number, row in enumerate((row for batch in batches for row in batch.to_pylist()), 1):
                record = _decoded(number, {field: row[name] for field, name in names.items()}, columns)
                nested = frozenset(field for field, name in names.items() if isinstance(row[name], list | dict))
                yield replace(record, cells=row, padded=nested)
    except UserError:
        raise
    except (ImportError, OSError, ValueError) as error:
        raise UserError(f"Can't read {path}: {first_line(error)}") from None


_WORDS_OF_A_SENTENCE = 4


def is_list(start: list[str], is_table_file: bool) -> bool:
    """Going by its first lines. A table with an unexpected header must be reported, and not read as a list."""
    lines = [line.strip() for line in start if line.strip()]
    for delimiter in ",;\t|":
        rows = list(csv.reader(lines, delimiter=delimiter))
        is_regular = len(rows) > 1 and len(rows[0]) > 1 and len(set(map(len, rows))) == 1
        has_names = len(rows[0]) > 1 and not any(map(_is_sentence, rows[0]))
        if (is_regular and (delimiter == "\t" or has_names)) or (is_table_file and (is_regular or has_names)):
            return False
    return not is_table_file or _is_sentence(lines[0].strip('"'))


def _is_sentence(text: str) -> bool:
    return len(text.split()) >= _WORDS_OF_A_SENTENCE or text.rstrip().endswith(tuple(".?!。？！"))  # noqa: RUF001


def read_list(lines: Iterable[str], first_line: int, field: str) -> Iterator[Record]:
    for number, line in enumerate(lines, first_line):
        if has_bad_bytes(line):
            yield Record(number, error=NOT_UNICODE)
        elif text := line.strip(" \t\n\xa0\x1a\ufeff"):
            yield Record(number, {field: text}, cells={field: text})
