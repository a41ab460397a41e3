"""The manual's examples and tables, and the notebooks, run on the toy."""

import json
import re

import nbformat
import pytest
from nbclient import NotebookClient

import gemma4_hf
from gemma4_hf.demo import CHECKPOINT
from gemma4_hf.parsing.calls import faults

from .support import ROOT, read, tool, typed

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def rows_under(heading):
    section = (
        (ROOT / "docs" / "format.md").read_text(encoding="utf-8").partition(f"### {heading}\n")[2].partition("\n#")[0]
    )
    lines = [line.replace("\\|", "|") for line in section.splitlines() if line.startswith("| `")]
    return [[code for _, code in re.findall(r"(`+)(.*?)\1", line)] for line in lines]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(page, monkeypatch):
    monkeypatch.setenv("GRADIO_ANALYTICS_ENABLED", "False")
    names = {"__name__": "example"}
    for example in examples(README) + examples(page):
        assert example.count("\n") < 30
        exec(example.replace('"google/gemma-4-E2B-it"', repr(CHECKPOINT)), names)
    assert names["streamer"].reply.tool_calls[0].arguments == {"city": "Oban"}
    if "respond" in names:
        *_, (thought, answer) = names["respond"]("Hello!", [])
        assert (thought.metadata["status"], answer.content.startswith("I am a toy")) == ("done", True)


def test_the_table_of_repairs_is_true_and_whole():
    rows = rows_under("Repairs")
    assert {row[0] for row in rows} == {value for name, value in vars(faults).items() if name.isupper()}
    for name, written, arguments, *_ in rows:
        (call,) = read(written, tools=[tool(s={"type": "string"}, n={"type": "integer"})]).tool_calls
        assert (call.repairs, typed(call.arguments)) == ((name,), typed(json.loads(arguments)))


def test_the_table_of_invalid_calls_is_true():
    replies = [read(row[0]) for row in rows_under("Invalid calls")]
    assert {(len(reply.tool_calls), len(reply.invalid_calls)) for reply in replies} == {(0, 1)}


def test_links_lead_somewhere_and_every_public_name_is_documented():
    texts = {page: page.read_text(encoding="utf-8") for page in (README, *PAGES)}
    for page, text in texts.items():
        assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text)), page
    assert [name for name in gemma4_hf.__all__ if name not in "".join(texts.values())] == []


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_notebook(path, monkeypatch, tmp_path):
    monkeypatch.setenv("GEMMA4_MODEL", "demo")
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    shown = json.dumps([cell.get("outputs") for cell in notebook.cells])
    assert "toy model" in shown and ("image/png" if "check" in path.name else "<details") in shown
