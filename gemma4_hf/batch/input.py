"""The rows of a batch file as conversations. Nothing here imports torch, so a mistake is reported at once."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from ..core.errors import UserError, first_line
from ..core.types import Json
from ..display.text import report
from ..files.padding import unpadded_calls, unpadded_tools
from ..files.records import Record
from ..files.row_file import RowFile
from ..prompts.history import read_history
from ..tools.tool import read_tools


class Survey(NamedTuple):
    rows: int
    columns: list[str]
    flawed: set[int]  # the rows that have been reported


def survey(source: RowFile, target: Path) -> Survey:
    path = source.path
    assert path
    if path.exists() and not path.is_file():
        raise UserError(f"{path} isn't a regular file. A batch reads its input twice, so save it to one first.")
    if path.exists() and target.exists() and target.samefile(path):
        raise UserError(f"The output would replace the input, {path}. Choose another file.")
    rows, columns, flaws = 0, dict[str, None](), dict[int, str]()
    for rows, record in enumerate(source, 1):
        columns |= dict.fromkeys(record.cells)
        if flaw := _flaw_of(record):
            flaws[rows - 1] = f"{record.line}: {flaw}"
    if not rows:
        raise UserError(f'{path} has no rows. Write a prompt, or an object like {{"prompt": "Hello"}}, on each line.')
    if len(flaws) == rows:
        raise UserError(f"No row of {path} can be read. Line {flaws[0]}")
    for flaw in flaws.values() if os.environ.get("RANK", "0") == "0" else ():
        report(f"{path}, line {flaw}")
    return Survey(rows, list(columns), set(flaws))


def _flaw_of(record: Record) -> str | None:
    try:
        messages, tools = read_row(record, None)
        read_history(messages), read_tools(tools)
    except (TypeError, ValueError) as error:
        return first_line(error)
    return None


def read_row(record: Record, system: str | None) -> tuple[Any, Any]:
    """Its messages and its own tools. `system` is for a row that has no system prompt of its own."""
    if record.error:
        raise ValueError(record.error)
    row = {"prompt": record.value} if isinstance(record.value, str) else record.value
    given = isinstance(row, dict) and (row.get("prompt") if row.get("messages") is None else row["messages"])
    if not isinstance(given, str | list):
        raise ValueError('a row must be an object with "messages" or "prompt"; --column names another')
    messages: Json = _as_messages(given) if row.get("messages") is None else given
    has_system = any(isinstance(one, dict) and one.get("role") in ("system", "developer") for one in messages[:1])
    if system := row.get("system") or (None if has_system else system):
        messages = [{"role": "system", "content": system}, *messages]
    tools = unpadded_tools(row.get("tools"))
    return (unpadded_calls(messages, read_tools(tools)) if record.is_padded else messages), tools


def _as_messages(prompt: str | list[Any]) -> Any:
    """trl keeps a conversation under `prompt`, and in a table that is JSON text."""
    with suppress(ValueError, RecursionError):
        listed = json.loads(prompt) if isinstance(prompt, str) and prompt.startswith("[") else prompt
        if isinstance(listed, list) and listed and all(isinstance(one, dict) and "role" in one for one in listed):
            return listed
    return [{"role": "user", "content": prompt}]
