"""The output file of a batch run, in format version 1, and how a run resumes in it. See docs/batches.md."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

from transformers.utils.chat_template_utils import get_json_schema

from ..core.errors import UserError
from ..core.types import Json, JsonObject, Kwargs
from ..files.padding import unpadded
from ..files.records import Record, json_line
from ..files.tables import HOLD_JSON
from ..generation.options import DEFAULTS
from ..parsing.reply import Reply
from ..tools.tool import Tool
from .output_table import DELIMITERS, OutputTable

VERSION = 1
_START = b'{"format_version": '
_FIRST_OPTIONS = ("thinking", "thinking_budget", "tool_choice", "max_new_tokens")
_ADVICE = "Choose another file, or pass --overwrite."


def identities(model: str, options: Kwargs) -> list[Json]:
    """What a stored fingerprint may cover: this run's settings, or those as an earlier release described them."""
    tools = options["tools"] or ()
    described = [[tool.name, tool.description, tool.parameters] for tool in tools]
    # True was once the default, and so was left out.
    variants = [options, {**options, "constrain": DEFAULTS["constrain"]}] if options["constrain"] is True else [options]
    return [_identity(model, one, some) for one in variants for some in (described, [*map(_as_first_described, tools)])]


def _as_first_described(tool: Tool) -> list[Json]:
    with suppress(Exception):  # what it refuses was in no such run
        schema = get_json_schema(tool.function)["function"]  # type: ignore[arg-type]
        return [schema["name"], schema["description"], schema["parameters"]]
    return [tool.name, tool.description, tool.parameters]


def _identity(model: str, options: Kwargs, tools: list[Json]) -> list[Json]:
    """If this changes for the same options, old runs can't resume."""
    others = options.keys() - {"tools", *_FIRST_OPTIONS}
    changed = {name: options[name] for name in others if options[name] != DEFAULTS.get(name)}
    return [model.rstrip("/"), tools, *(options[name] for name in _FIRST_OPTIONS), *([changed] if changed else [])]


def fingerprint(value: Json, settings: Json) -> str:
    """Ties a row of output to its input, and to the options that shaped it."""
    return hashlib.sha256(json.dumps([value, settings], sort_keys=True, default=str).encode()).hexdigest()[:16]


def fingerprints(record: Record, known: list[Json]) -> set[str]:
    """What any release may have stored for this row.

    Earlier ones left out a system column, dropped every null of a Parquet file, or couldn't read a row.
    """
    values = [record.value, None]
    if isinstance(record.value, dict):
        nested = record.padded.intersection(HOLD_JSON)
        earlier = {name: unpadded(value) if name in nested else value for name, value in record.value.items()}
        values += [earlier, {name: value for name, value in earlier.items() if name != "system"}]
    return {fingerprint(value, settings) for value in values for settings in known}


def with_seeded_ids(reply: Reply, seed: int, index: int) -> Reply:
    """Call ids that follow from the seed and the row's place, in place of random ones."""
    ids = (hashlib.sha256(f"{seed} {index} {place}".encode()).hexdigest() for place in range(len(reply.tool_calls)))
    return replace(reply, tool_calls=[replace(call, id=f"call_{next(ids)[:24]}") for call in reply.tool_calls])


def output_row(index: int, record: Record, settings: Json, outcome: Reply | str) -> JsonObject:
    """Every field has one type and is never null, or `datasets` would infer a schema that later rows break."""
    reply = outcome if isinstance(outcome, Reply) else Reply()
    row_id = record.value.get("id") if isinstance(record.value, dict) else None
    return {
        "format_version": VERSION,
        "index": index,
        "id": "" if row_id is None else row_id if isinstance(row_id, str) else json.dumps(row_id),
        "reasoning": reply.reasoning or "",
        "content": reply.content,
        "tool_calls": json.dumps([asdict(call) for call in reply.tool_calls], ensure_ascii=False),
        "invalid_calls": json.dumps([asdict(call) for call in reply.invalid_calls], ensure_ascii=False),
        "finish_reason": reply.finish_reason or "error",
        "error": f"line {record.line}: {outcome}" if isinstance(outcome, str) else "",
        "raw": reply.raw,
        "prompt_tokens": reply.prompt_tokens or 0,
        "completion_tokens": reply.completion_tokens or 0,
        "fingerprint": fingerprint(record.value, settings),
    }


class OutputFile:
    """`columns` are the input's, which a table repeats."""

    def __init__(self, path: Path, version: int, columns: list[str], overwrite: bool) -> None:
        self._path, self._version = path, version
        try:
            self._file = path.open("a+b")
        except OSError as error:
            raise UserError(f"Can't write {path}: {error.strerror}.") from None
        if os.name == "posix":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise UserError(f"Another run is writing {path}. Wait for it, or choose another file.") from None
            except OSError:  # some network file systems have no locks
                pass
        if overwrite:
            with self._writing():
                self._file.truncate(0)
        self._file.seek(0)
        # An earlier release wrote JSON Lines under any name, and its run goes on as it began.
        delimiter = None if self._file.read(1) == b"{" else DELIMITERS.get(path.suffix.lower())
        self._table = OutputTable(delimiter, columns) if delimiter else None

    def resume(self, fingerprints: Iterator[set[str]]) -> int:
        """Check that the file is the start of this very run, drop a half-written last row, and count the rest."""
        self._file.seek(0)
        header = self._table.header if self._table else b""
        if self._table and self._file.read(len(self._table.earlier_header)) == self._table.earlier_header:
            header = self._table.earlier_header
        self._file.seek(0)
        if not header.startswith(self._file.read(len(header))):
            raise UserError(f"{self._path} exists, and isn't the output of a run on this input. {_ADVICE}")
        done, size = 0, self._file.tell()
        for row in self._table.rows(self._file) if self._table else self._json_rows():
            if row is None:
                raise UserError(f"Row {done + 1} of {self._path} is damaged. {_ADVICE}")
            is_in_place = (row["format_version"], row.get("index")) == (self._version, done)
            if not is_in_place or row.get("fingerprint") not in next(fingerprints, ()):
                raise UserError(f"Row {done + 1} of {self._path} comes from another input, model or options. {_ADVICE}")
            done, size = done + 1, self._file.tell()
        with self._writing():
            self._file.truncate(size)
            self._file.write(header[size:])
        return done

    def _json_rows(self) -> Iterator[JsonObject | None]:
        for line in iter(self._file.readline, b""):
            if not (line.startswith(_START) or _START.startswith(line)):
                raise UserError(f"{self._path} exists, and isn't the output of a run. {_ADVICE}")
            if line.endswith(b"\n"):
                try:
                    yield json.loads(line)
                except ValueError:
                    yield None

    def write(self, rows: Iterable[JsonObject], records: Iterable[Record]) -> None:
        with self._writing():
            for row, record in zip(rows, records, strict=True):
                self._file.write(self._table.encode(row, record.cells) if self._table else json_line(row))
            self._file.flush()
            os.fsync(self._file.fileno())

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise UserError(
                f"Can't write {self._path}: {error.strerror}. The rows so far are kept. "
                "When that is mended, run the same command again, without --overwrite."
            ) from None

    def close(self) -> None:
        with suppress(OSError):  # each write is flushed, so this can only repeat an error that has been reported
            self._file.close()
