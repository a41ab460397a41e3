"""Right, wrong and raised, on the project's cases and on edits with a slip put in."""

import json
from collections import Counter
from pathlib import Path

from gemma4_hf import parse

from .measuring import table
from .slips import EDIT, slipped_edits

CASES = Path(__file__).parent.parent / "tests" / "cases.jsonl"


def accuracy(tokenizer) -> None:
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

    rows = [json.loads(line) for line in CASES.read_text(encoding="utf-8").splitlines()]
    parsers = {"`parse`": ours, "`parse_response`": theirs}
    _tally(f"{len(rows)} cases", parsers, rows)
    for title, tools in (("with", [{"type": "function", "function": EDIT}]), ("without", None)):
        edits = [_as_row(text, meant, tools) for text, meant in slipped_edits(1000)]
        _tally(f"1,000 edits with a slip put in, {title} `tools`", parsers, edits)


def _as_row(text: str, meant: dict, tools) -> dict:
    expect = {"reasoning": None, "content": "", "tool_calls": [{"name": "edit", "arguments": meant}]}
    return {"text": text, "prompt": "<|turn>model\n", "tools": tools, "expect": expect}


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
