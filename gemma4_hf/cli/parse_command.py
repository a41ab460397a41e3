"""`gemma4-hf parse`: raw output to JSON."""

import io
import re
import sys
from collections.abc import Iterable
from dataclasses import asdict

from ..core.errors import UserError
from ..core.types import JsonObject
from ..display.text import report, to_json
from ..files.records import NOT_UNICODE, Record, has_bad_bytes, open_text, read_records
from ..files.row_file import JSON_SUFFIXES, TABLE_SUFFIXES, RowFile
from ..parsing.parser import parse
from ..parsing.reply import Reply
from ..tools.tool import Tool

_looks_like_rows = re.compile(r'[\s\[\ufeff]*\{\s*(?:".*)?"text"\s*:', re.DOTALL).match


def parse_file(source: RowFile, prompt: str | None, tools: list[Tool] | None, strict: bool) -> bool:
    """Print a line of JSON for each output. Returns whether every row could be read."""
    path, form = source.path, source.form
    has_rows = source.columns.named or (path and path.suffix.lower() in JSON_SUFFIXES + TABLE_SUFFIXES)
    if form in ("jsonl", "csv") or (form == "auto" and has_rows):
        return _parse_rows(source, prompt, tools, strict)
    with open_text(path, source.encoding) as file:
        text = file.read()
    if form == "auto" and _looks_like_rows(text):
        return _parse_rows(read_records(io.StringIO(text)), prompt, tools, strict)
    if has_bad_bytes(text):
        raise UserError(f"Can't read {path or 'standard input'}: {NOT_UNICODE}.")
    _print(_fields(parse(text, prompt=prompt, tools=tools, strict=strict)))
    return True


def _parse_rows(records: Iterable[Record], prompt: str | None, tools: list[Tool] | None, strict: bool) -> bool:
    all_read, record = True, None
    for record in records:
        row = record.value if isinstance(record.value, dict) else {}
        fields = {"id": row["id"]} if "id" in row else {}
        try:
            row_tools = tools if row.get("tools") is None else row["tools"]
            fields |= _fields(parse(_text_of(record), prompt=row.get("prompt", prompt), tools=row_tools, strict=strict))
        except (TypeError, ValueError) as error:
            all_read, fields["error"] = False, f"line {record.line}: {error}"
            report(fields["error"])
        _print(fields)
    if record is None:
        raise UserError("The input has no rows. Write an output in each.")
    return all_read


def _text_of(record: Record) -> str:
    text = record.value.get("text") if isinstance(record.value, dict) else record.value
    if not isinstance(text, str):
        raise ValueError(record.error or 'it has no "text"; write {"text": "the output"}')
    return text


def _fields(reply: Reply) -> JsonObject:
    return {
        "reasoning": reply.reasoning,
        "content": reply.content,
        # Without the random ids, the same input always gives the same output.
        "tool_calls": [
            {"name": call.name, "arguments": call.arguments, "repairs": call.repairs} for call in reply.tool_calls
        ],
        "invalid_calls": [asdict(call) for call in reply.invalid_calls],
        "finish_reason": reply.finish_reason,
    }


def _print(fields: JsonObject) -> None:
    sys.stdout.buffer.write(to_json(fields).encode() + b"\n")  # UTF-8 whatever the console's code page
