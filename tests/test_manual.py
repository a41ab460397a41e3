"""The manual's examples and tables, run on the toy."""

import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest

import gemma4_hf
from gemma4_hf.demo import CHECKPOINT
from gemma4_hf.parsing.calls import faults

from . import reference
from .support import ROOT, examples, read, tool, typed

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def rows_under(heading):
    section = (
        (ROOT / "docs" / "format.md").read_text(encoding="utf-8").partition(f"### {heading}\n")[2].partition("\n#")[0]
    )
    lines = [line.replace("\\|", "|") for line in section.splitlines() if line.startswith("| `")]
    return [[code for _, code in re.findall(r"(`+)(.*?)\1", line)] for line in lines]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page) and page.name != "media.md"], ids=lambda page: page.name
)
def test_examples(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(ROOT / "tests" / "interop" / "mcp_server.py", "server.py")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("GRADIO_ANALYTICS_ENABLED", "False")
    names = {"__name__": "example"}
    for example in examples(README) + examples(page):
        assert example.count("\n") < 30
        exec(example.replace('"google/gemma-4-E2B-it"', repr(CHECKPOINT)), names)
        if "send(" in example and example in examples(README):
            assert names["chat"].messages[1]["tool_calls"][0]["function"]["arguments"] == {"city": "Oban"}
    if "respond" in names:
        *_, (thought, answer) = names["respond"]("Hello!", [])
        assert (thought.metadata["status"], answer.content.startswith("I am a toy")) == ("done", True)


def test_the_table_of_repairs_is_true_and_whole():
    rows = rows_under("Repairs")
    assert {row[0] for row in rows} == {value for name, value in vars(faults).items() if name.isupper()}
    for name, written, arguments, *_ in rows:
        (call,) = read(
            written, tools=[tool(s={"type": "string"}, n={"type": "integer"}, l={"type": "array"})]
        ).tool_calls
        assert (call.repairs, typed(call.arguments)) == ((name,), typed(json.loads(arguments)))


def test_the_table_of_invalid_calls_is_true():
    replies = [read(row[0]) for row in rows_under("Invalid calls")]
    assert {(len(reply.tool_calls), len(reply.invalid_calls)) for reply in replies} == {(0, 1)}


def test_links_lead_somewhere_and_every_public_name_is_documented():
    texts = {page: page.read_text(encoding="utf-8") for page in (README, *PAGES)}
    for page, text in texts.items():
        assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text)), page
    assert [name for name in gemma4_hf.__all__ if name not in "".join(texts.values())] == []


def test_the_reference_follows_the_docstrings():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.render(), "run: python -m tests.reference"
