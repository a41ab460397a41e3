"""Right, wrong and raised, on the project's cases."""

import json
from collections import Counter
from pathlib import Path

from gemma4_hf import parse

from .measuring import table

CASES = Path(__file__).parent.parent / "tests" / "cases.jsonl"


def accuracy(tokenizer) -> None:
    def ours(row):
        reply = parse(row["text"], prompt=row["prompt"], tools=row["tools"])
        return (
            reply.reasoning,
            reply.content,
            [{"name": call.name, "arguments": call.arguments} for call in reply.tool_calls],
        )

    def theirs(row):
        message = tokenizer.parse_response(row["text"], prefix=row["prompt"], tools=row["tools"])
        return (
            message.get("thinking"),
            message.get("content"),
            [call["function"] for call in message.get("tool_calls", ())],
        )

    rows = [json.loads(line) for line in CASES.read_text(encoding="utf-8").splitlines()]
    parsers = {"`parse`": ours, "`parse_response`": theirs}
    counts = {name: Counter(_verdict(parser, row) for row in rows) for name, parser in parsers.items()}
    verdicts = ("Right", "Wrong", "Raised")
    table(
        [f"{len(rows)} cases", *verdicts],
        ([name, *(count[verdict] for verdict in verdicts)] for name, count in counts.items()),
    )


def _verdict(parser, row: dict) -> str:
    try:
        found = parser(row)
    except Exception:
        return "Raised"
    expected = row["expect"]["reasoning"], row["expect"]["content"], row["expect"]["tool_calls"]
    return "Right" if _comparable(*found) == _comparable(*expected) else "Wrong"


def _comparable(reasoning, content, calls) -> str:
    """Outer whitespace is forgiven, and types are not."""
    return json.dumps([(reasoning or "").strip(), (content or "").strip(), calls], sort_keys=True)
