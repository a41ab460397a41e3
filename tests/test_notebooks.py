"""The notebooks, on the toy and on the multimodal stand-in. The README and the media page run on the stand-in too."""

import json
import re
import subprocess
import sys

import nbformat
import pytest
from nbclient import NotebookClient
from PIL import Image

from .support import ROOT, examples

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SIGNS = {
    "1": "tex2jax_ignore",
    "2": "tex2jax_ignore",
    "3": "Rate of each repair",
    "4": "ChatCompletionMessage",
    "5": "became right in B",
}
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)


@pytest.fixture
def run(monkeypatch, tmp_path):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("GEMMA4_MODEL", raising=False)

    def run(path):
        notebook = nbformat.read(path, as_version=4)
        assert not any(cell.get("outputs") for cell in notebook.cells)
        NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path}}).execute()
        shown = json.dumps([cell.get("outputs") for cell in notebook.cells])
        assert SIGNS[path.name[0]] in shown
        return shown

    return run


@each_notebook
def test_on_the_toy(run, path, monkeypatch):
    monkeypatch.setenv("GEMMA4_MODEL", "demo")
    shown = run(path)
    signs = {"2": "The sum is 1801", "3": "calls True; prose True", "5": "B is better, by more than chance"}
    assert "toy model" in shown and signs.get(path.name[0], "Oban") in shown
    if path.name[0] == "5":
        before, after = map(int, re.search(r"From (\d+)% to (\d+)%", shown).groups())
        assert before <= 15 and after >= 85


@each_notebook
def test_on_the_stand_in(stand_in, run, path, monkeypatch):
    monkeypatch.setenv("GEMMA4_STEPS", "2")
    shown = run(path)
    assert "toy model" not in shown and "takes only text" not in shown


def test_the_readme_and_the_media_page_on_the_stand_in(stand_in, tmp_path):
    Image.new("RGB", (64, 48)).save(tmp_path / "photo.jpg")
    code = [*examples(ROOT / "README.md"), *examples(ROOT / "docs" / "media.md"), "assert reply.prompt_tokens > 60"]
    real = "\n".join(code).replace('load("demo")', 'load("google/gemma-4-E2B-it")')
    subprocess.run([sys.executable, "-c", real], cwd=tmp_path, check=True)


def test_all_begin_alike():
    for title in ("# @title Install", "# @title Load"):
        cells = [
            cell.source for path in NOTEBOOKS for cell in nbformat.read(path, 4).cells if cell.source.startswith(title)
        ]
        assert len(cells) == len(NOTEBOOKS) and len(set(cells)) == 1


@pytest.mark.parametrize(
    ("source", "file", "target"),
    [
        ("https://example.com/a/b", "gemma4_hf/notes.txt", "git+https://example.com/a/b"),
        ("git@example.com:a/b.git", "x", "git+ssh://git@example.com/a/b.git"),
        ("https://example.com/a.whl?x=1", "x", "https://example.com/a.whl?x=1"),
        ("a.whl", "a.whl", "{here}/a.whl"),
        ("", "gemma4_hf-main.zip", "{here}/gemma4_hf-main.zip"),
        ("", "gemma4_hf/gemma4_hf/__init__.py", "{here}/gemma4_hf"),
        ("gemma4-hf", "x", None),
    ],
)
def test_the_first_cell_installs_from_any_copy(tmp_path, source, file, target):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).touch()
    if file.endswith(".py"):
        (tmp_path / file).parent.with_name("pyproject.toml").touch()
    cell = nbformat.read(NOTEBOOKS[0], 4).cells[1].source.replace('SOURCE = ""', f"SOURCE = {source!r}")
    # With -S nothing is installed, and pip's command is printed instead of being run.
    code = f"import subprocess; subprocess.run = lambda command, check: print(command[-1])\n{cell}"
    result = subprocess.run([sys.executable, "-S", "-E", "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout.strip() == target.format(here=tmp_path) if target else "Set SOURCE" in result.stderr
