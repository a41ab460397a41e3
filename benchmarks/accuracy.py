"""Right, wrong and raised, on the project's cases, on real slips, and on calls that hold pieces of real files."""

import json
import sysconfig
from collections import Counter
from pathlib import Path

from gemma4_hf import parse
from tests.parsing.real_text import EDIT, WRITE, library_code, slipped_edits, twice_slipped_edits, well_formed_writes
from tests.support import read_rows

from .measuring import table

CASES = Path(__file__).parent.parent / "tests" / "cases.jsonl"


def accuracy(tokenizer, data: Path) -> None:
    def ours(row):
        reply = parse(row["text"], prompt=row["prompt"], tools=row["tools"])
        return (
            reply.reasoning,
            reply.content,
            [{"name": call.name, "arguments": call.arguments} for call in reply.tool_calls],
            bool(reply.invalid_calls),
        )

    def theirs(row):
        message = tokenizer.parse_response(row["text"], prefix=row["prompt"], tools=row["tools"])
        return (
            message.get("thinking"),
            message.get("content"),
            [call["function"] for call in message.get("tool_calls", ())],
            False,
        )

    rows = read_rows(CASES)
    parsers = {"`parse`": ours, "`parse_response`": theirs}
    _tally(f"{len(rows)} cases", parsers, rows)
    unmarked = read_rows(data / "unmarked.jsonl")
    _tally(f"{len(unmarked)} real calls with no marker", parsers, list(map(_unmarked_row, unmarked)))
    real = read_rows(data / "slips.jsonl")
    for kind, has_reading in (("one reading", True), ("none", False)):
        chosen = [row for row in real if (row["arguments"] is not None) == has_reading]
        rows = [_as_row(row["text"], row["name"], row["arguments"], row["tools"]) for row in chosen]
        _tally(f"{len(rows)} calls of real models with {kind}", parsers, rows)
    markdown = [path for path in _installed("*.dist-info/METADATA") if b"text/markdown" in path.read_bytes()]
    edited = [library_code(), library_code(), markdown]
    written = [library_code(), _installed("**/*.js"), _installed("**/*.json")]
    for kind, spec, calls in (
        ("well-formed calls", WRITE, well_formed_writes(18_000, written)),
        ("edits with a slip put in", EDIT, slipped_edits(1000, edited)),
        ("edits with two slips put in", EDIT, twice_slipped_edits(1000, edited)),
    ):
        calls = list(calls)
        for title, tools in (("with", [{"type": "function", "function": spec}]), ("without", None)):
            rows = [_as_row(text, spec["name"], meant, tools) for text, meant in calls]
            _tally(f"{len(rows):,} {kind}, {title} `tools`", parsers, rows)


def _installed(pattern: str) -> list[Path]:
    """Files of the installed packages, but for those that are too large to read over and over."""
    return sorted(
        path for path in Path(sysconfig.get_path("purelib")).glob(pattern) if 0 < path.stat().st_size < 500_000
    )


def _as_row(text: str, name: str, meant: dict | None, tools) -> dict:
    expect = {"reasoning": None, "content": "", "tool_calls": [{"name": name, "arguments": meant}]}
    return {"text": text, "prompt": "<|turn>model\n", "tools": tools, "expect": expect}


def _unmarked_row(row: dict) -> dict:
    """With only the tools' names, so that the arguments are compared as they were written."""
    names = [{"type": "function", "function": {"name": tool["function"]["name"]}} for tool in row["tools"]]
    has_arguments = row.get("arguments") is not None
    return _as_row(row["text"], row["name"], row.get("arguments"), names if has_arguments else row["tools"])


def _tally(title: str, parsers: dict, rows: list[dict]) -> None:
    counts = {name: Counter(_verdict(parser, row) for row in rows) for name, parser in parsers.items()}
    verdicts = ("Right", "Reported", "Wrong", "Raised")
    table([title, *verdicts], ([name, *(count[verdict] for verdict in verdicts)] for name, count in counts.items()))


def _verdict(parser, row: dict) -> str:
    try:
        *found, has_reported = parser(row)
    except Exception:
        return "Raised"
    expected = row["expect"]["reasoning"], row["expect"]["content"], row["expect"]["tool_calls"]
    if _comparable(*found) == _comparable(*expected):
        return "Right"
    return "Reported" if has_reported and not found[2] else "Wrong"


def _comparable(reasoning, content, calls) -> str:
    """Outer whitespace is forgiven, and types are not."""
    return json.dumps([(reasoning or "").strip(), (content or "").strip(), calls], sort_keys=True)
