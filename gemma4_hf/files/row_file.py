"""A file of rows, in whichever format and encoding it has."""

import codecs
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

from ..core.errors import UserError
from ..core.log import log
from .records import Record, open_text, read_records
from .tables import Columns, read_delimited, read_parquet

JSON_SUFFIXES = (".jsonl", ".ndjson", ".json")
TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".parquet", ".pq", ".xlsx", ".xls", ".ods")

_begins_as_json = re.compile(r'[\xef\xbb\xbf\xff\xfe\s]*(?:[{[]\s*(?:[]{}["]|\Z)|\Z)').match


@dataclass
class RowFile:
    path: Path | None  # None is standard input
    columns: Columns
    encoding: str | None = None
    form: str = "auto"

    def __post_init__(self) -> None:
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise UserError(f"There is no encoding {self.encoding!r}. Name one such as utf-8 or cp1251.") from None

    def __iter__(self) -> Iterator[Record]:
        if self._kind == "parquet" and self.path:
            yield from read_parquet(self.path, self.columns)
        elif self._kind == "csv":
            with open_text(self.path, self._table_encoding) as file:
                yield from read_delimited(
                    file, self.columns, not self.path or self.path.suffix.lower() in TABLE_SUFFIXES
                )
        else:
            with open_text(self.path, self.encoding) as file:
                yield from map(self._renamed, read_records(file))

    @cached_property
    def _kind(self) -> str:
        if self.form != "auto" or not (self.path and self.path.is_file()):
            return self.form
        with open_text(self.path, "latin-1") as file:
            start = file.read(4096)
        if start.startswith(("PK\x03\x04", "\xd0\xcf\x11\xe0")):
            raise UserError(f"{self.path} is a workbook or an archive. Save its sheet as CSV, or unpack it.")
        if start.startswith("PAR1"):
            return "parquet"
        suffix, begins_as_json = self.path.suffix.lower(), _begins_as_json(start.replace("\0", ""))
        return "jsonl" if suffix in JSON_SUFFIXES or (begins_as_json and suffix not in TABLE_SUFFIXES) else "csv"

    @cached_property
    def _table_encoding(self) -> str | None:
        return self.encoding or (find_encoding(self.path) if self.path and self.path.is_file() else None)

    def _renamed(self, record: Record) -> Record:
        if not (self.columns.named and isinstance(record.value, dict)):
            return record
        others = {name: value for name, value in record.value.items() if name in self.columns.others}
        return replace(record, value={**others, self.columns.texts[0]: record.value.get(self.columns.named)})


_BLOCK = 1 << 20
_WESTERN = "cp1252"
# What another code page looks like when it is read as the Western one: whole words of accents, or a capital or a symbol
# inside a word.
_GARBLED = re.compile("[^\\x00-\\x7f\\xa0]{4}|[a-z][ŽŠŒŸÀ-Þ]|[a-zA-Z][‚ƒ„†‡ˆ‰‹˜›¡-©«-¬¯¶¸¹¼-¿³][a-z]|\\ufffd")  # noqa: RUF001


def find_encoding(path: Path) -> str:
    with path.open("rb") as file:
        if (unicode := json.detect_encoding(file.read(4))) != "utf-8":
            return unicode
        file.seek(0)
        good = bad = 0
        for text in codecs.iterdecode(iter(partial(file.read, _BLOCK), b""), "utf-8", "replace"):
            bad += text.count("\ufffd")
            good += len(text) - len(text.encode("ascii", "ignore")) - text.count("\ufffd")
        if good >= bad:  # the rows that have a bad byte are reported
            return "utf-8"
        file.seek(0)
        for text in codecs.iterdecode(iter(partial(file.read, _BLOCK), b""), _WESTERN, "replace"):
            if found := _GARBLED.search(text):
                raise UserError(
                    f"{path} isn't UTF-8, and its code page is unclear: as {_WESTERN} it has {found[0]!r}. "
                    "Save it as UTF-8, or name its encoding, as in --encoding cp1251."
                )
    log.warning(f"{path} isn't UTF-8, so it is read as {_WESTERN} (Western European). For another, pass --encoding.")
    return _WESTERN
