"""A small batch run, and its check."""

import json
from pathlib import Path

from ..support import read_rows

ARGUMENTS = ["batch", "in.jsonl", "out.jsonl", "--model", "demo", "--tools", "tools.py", "--batch-size", "2"]
OUT = Path("out.jsonl")


def write_sums(count):
    Path("in.jsonl").write_text(
        "".join(json.dumps({"id": n, "prompt": f"What is {n} plus 7?"}) + "\n" for n in range(count))
    )


def check_sums(count):
    rows = read_rows(OUT)
    assert [(row["index"], json.loads(row["tool_calls"])[0]["arguments"]["a"]) for row in rows] == [
        (n, n) for n in range(count)
    ]
