"""The output file of a batch run, in format version 1, and how a run resumes in it. See docs/batches.md."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..parsing.reply import Reply
from .errors import UserError
from .files import Record

VERSION = 1
_START = b'{"format_version": '
_ADVICE = "Choose another file, or pass --overwrite."


def fingerprint(record: Record, settings: Any) -> str:
    """Ties a row of output to its input, and to the options that shaped it."""
    return hashlib.sha256(json.dumps([record.value, settings], sort_keys=True, default=str).encode()).hexdigest()[:16]


def output_row(index: int, record: Record, settings: Any, outcome: Reply | str) -> dict[str, Any]:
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
        "fingerprint": fingerprint(record, settings),
    }


class Output:
    def __init__(self, path: Path) -> None:
        self._path = path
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

    def resume(self, fingerprints: Iterator[set[str]]) -> int:
        """Check that the file is the start of this very run, drop a half-written last row, and count the rest."""
        self._file.seek(0)
        done = size = 0
        for line in self._file:
            if not (line.startswith(_START) or _START.startswith(line)):
                raise UserError(f"{self._path} exists, and isn't the output of a batch run. {_ADVICE}")
            try:
                row = json.loads(line)
            except ValueError:
                if line.endswith(b"\n"):
                    raise UserError(f"Line {done + 1} of {self._path} is damaged. {_ADVICE}") from None
                break
            is_in_place = (row["format_version"], row.get("index")) == (VERSION, done)
            if not is_in_place or row.get("fingerprint") not in next(fingerprints, ()):
                raise UserError(
                    f"Line {done + 1} of {self._path} comes from another input, model or options. {_ADVICE}"
                )
            if line.endswith(b"\n"):
                done, size = done + 1, size + len(line)
        self._file.truncate(size)
        return done

    def clear(self) -> None:
        self._file.truncate(0)

    def write(self, rows: Iterable[dict[str, Any]]) -> None:
        self._file.writelines(json.dumps(row, ensure_ascii=False).encode(errors="replace") + b"\n" for row in rows)
        self._file.flush()
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()
