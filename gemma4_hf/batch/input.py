"""The rows of a batch file as conversations. Nothing here imports torch, so a mistake is reported at once."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..core.errors import UserError, first_line
from ..core.types import Json
from ..display.text import report
from ..files.padding import unpadded_messages, unpadded_tools
from ..files.records import Record
from ..files.row_file import RowFile
from ..prompts.history import begins_with_system, read_history
from ..tools.tool import Tool, read_tools


class Survey(NamedTuple):
    rows: int
    columns: list[str]
    flawed: set[int]  # the rows that have been reported


def check_paths(path: Path, target: Path) -> None:
    if path.exists() and not path.is_file():
        raise UserError(f"{path} isn't a regular file. A run reads its input twice, so save it to one first.")
    if path.exists() and target.exists() and target.samefile(path):
        raise UserError(f"The output would replace the input, {path}. Choose another file.")


def is_first_process() -> bool:
    """Under a launcher, and before torch is there to ask."""
    return os.environ.get("RANK", "0") == "0"


def survey(file: RowFile) -> Survey:
    path = file.path
    rows, columns, flaws = 0, dict[str, None](), dict[int, str]()
    for rows, record in enumerate(file, 1):
        columns |= dict.fromkeys(record.cells)
        if flaw := _flaw_of(record):
            flaws[rows - 1] = f"{record.line}: {flaw}"
    if not rows:
        raise UserError(f'{path} has no rows. Write a prompt, or an object like {{"prompt": "Hello"}}, on each line.')
    if len(flaws) == rows:
        raise UserError(f"No row of {path} can be read. Line {flaws[0]}")
    for flaw in flaws.values() if is_first_process() else ():
        report(f"{path}, line {flaw}")
    return Survey(rows, list(columns), set(flaws))


def _flaw_of(record: Record) -> str | None:
    try:
        messages, tools = read_row(record, None)
        read_history(messages), read_tools(tools)
    except (TypeError, ValueError) as error:
        return first_line(error)
    return None


def read_row(record: Record, system: str | None, shared_tools: list[Tool] | None = None) -> tuple[Json, Json]:
    """Its messages and its own tools. `system` and `shared_tools` are for a row that has none of its own."""
    if record.error:
        raise ValueError(record.error)
    row = {"prompt": record.value} if isinstance(record.value, str) else record.value
    given = isinstance(row, dict) and (row.get("prompt") if row.get("messages") is None else row["messages"])
    if not isinstance(given, str | list):
        raise ValueError('a row must be an object with "messages" or "prompt"; --column names another')
    messages: Json = _as_messages(given) if row.get("messages") is None else given
    has_system = begins_with_system(messages)
    if system := row.get("system") or (None if has_system else system):
        messages = [{"role": "system", "content": system}, *messages]
    tools = unpadded_tools(row.get("tools"))
    if record.padded & {"messages", "prompt"}:
        messages = unpadded_messages(messages, shared_tools if tools is None else read_tools(tools))
    return messages, tools


def _as_messages(prompt: str | list[Json]) -> Json:
    """trl keeps a conversation under `prompt`, and in a table that is JSON text."""
    with suppress(ValueError, RecursionError):
        listed = json.loads(prompt) if isinstance(prompt, str) and prompt.startswith("[") else prompt
        if isinstance(listed, list) and listed and all(isinstance(one, dict) and "role" in one for one in listed):
            return listed
    return [{"role": "user", "content": prompt}]
