"""Reading files as people save them: any Unicode encoding, any line ending, JSON Lines or a JSON array."""

import io
import json
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import TextIO, cast

from ..core.errors import UserError
from ..core.types import Json, JsonObject

NOT_UNICODE = "it isn't UTF-8 text; save the file as UTF-8"
_BLOCK = 1 << 16
_BOM = "\ufeff"  # also inside a file, where several were joined
_BLANK = f" \t\n\x1a{_BOM}"  # some Windows tools end a file with Ctrl-Z
_BETWEEN_ITEMS = re.compile(r"[\s,]*")
has_bad_bytes = re.compile("[\udc80-\udcff]").search


@dataclass(frozen=True)
class Record:
    line: int
    value: Json = None
    error: str | None = None
    cells: JsonObject = field(default_factory=dict)  # all of the row, under the file's own names
    padded: frozenset[str] = frozenset()  # the fields of `value` that Arrow has padded with nulls


@contextmanager
def open_text(path: Path | None, encoding: str | None = None) -> Iterator[TextIO]:
    """A file, or standard input for None. Bytes that don't decode can be found with `has_bad_bytes`."""
    name = path or "standard input"
    try:
        binary = open(path, "rb") if path else sys.stdin.buffer  # noqa: SIM115 - closed with its wrapper
    except OSError as error:
        raise UserError(f"Can't read {name}: {error.strerror}.") from None
    buffered = binary if isinstance(binary, io.BufferedReader) else io.BufferedReader(cast(io.RawIOBase, binary))
    encoding = encoding or json.detect_encoding(buffered.peek(4)[:4])
    with io.TextIOWrapper(buffered, encoding, errors="surrogateescape") as file:
        try:
            yield file
        except UnicodeError:
            raise UserError(f"Can't read {name}: {NOT_UNICODE}.") from None


def read_records(file: TextIO) -> Iterator[Record]:
    """The values of a JSON Lines file or a JSON array, one at a time, however large the file."""
    line, start = 1, ""
    while not start.strip(_BLANK):
        line += start.count("\n")
        if not (start := file.readline(_BLOCK)):
            return
    start = start.lstrip(_BLANK)
    if start.startswith("[") or start.strip() == "{":  # an array, or objects that each span several lines
        yield from _read_items(start.removeprefix("["), file, line, in_array=start.startswith("["))
        return
    first = start if start.endswith("\n") else start + file.readline()
    for number, text in enumerate(chain([first], file), line):
        if text := text.strip(_BLANK):
            try:
                yield _record(number, json.loads(text), text)
            except (ValueError, RecursionError) as error:
                yield Record(
                    number, error=f"it isn't JSON ({getattr(error, 'msg', error)}); write one object on each line"
                )


def json_line(row: JsonObject) -> bytes:
    return json.dumps(row, ensure_ascii=False).encode(errors="replace") + b"\n"


def _record(line: int, value: Json, text: str) -> Record:
    if has_bad_bytes(text):
        return Record(line, error=NOT_UNICODE)
    return Record(line, value, cells=value if isinstance(value, dict) else {"prompt": value})


def _read_items(text: str, file: TextIO, line: int, in_array: bool) -> Iterator[Record]:
    decoder, at_end = json.JSONDecoder(), False
    while True:
        gap = _BETWEEN_ITEMS.match(text).end()  # type: ignore[union-attr]
        line, text = line + text.count("\n", 0, gap), text[gap:]
        if in_array and text.startswith("]"):
            if (text[1:] + file.read(_BLOCK)).strip(_BLANK):
                raise UserError(
                    f"Line {line}: more follows the JSON array. Write one array of objects, or an object on each line."
                )
            return
        if at_end and not in_array and not text.strip(_BLANK):
            return
        try:
            value, end = decoder.raw_decode(text)
        except (ValueError, RecursionError) as error:
            if at_end:
                line += getattr(error, "lineno", 1) - 1
                raise UserError(
                    f"Line {line}: the JSON is broken ({getattr(error, 'msg', error)}), so the rest can't be read."
                ) from None
            end = len(text)
        if end == len(text) and not at_end:  # the item may go on
            more = file.read(max(_BLOCK, len(text)))
            text, at_end = text + more, not more
            continue
        yield _record(line, value, text[:end])
        line, text = line + text.count("\n", 0, end), text[end:]
