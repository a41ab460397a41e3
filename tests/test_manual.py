"""The manual: its examples and tables run on the toy, and its pages render as they were meant to."""

import json
import os
import re
import shutil
import sys
from importlib.metadata import metadata
from itertools import pairwise
from pathlib import Path

import pytest
from fastapi.testclient import TestClient
from markdown_it import MarkdownIt

import gemma4_hf
from gemma4_hf.demo import CHECKPOINT
from gemma4_hf.parsing.calls import faults

from . import reference
from .models import drafter_for
from .support import ROOT, examples, read, tool, typed

README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))


def by_name(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def rows_under(heading):
    section = (
        (ROOT / "docs" / "format.md").read_text(encoding="utf-8").partition(f"### {heading}\n")[2].partition("\n#")[0]
    )
    lines = [line.replace("\\|", "|") for line in section.splitlines() if line.startswith("| `")]
    return [[code for _, code in re.findall(r"(`+)(.*?)\1", line)] for line in lines]


@pytest.fixture
def run(toy, monkeypatch, tmp_path):
    """Run a page's examples after the README's, with the toy for every checkpoint. Gives the names that they define."""
    monkeypatch.chdir(tmp_path)
    shutil.copyfile(ROOT / "tests" / "interop" / "mcp_server.py", "server.py")
    drafter_for(toy).save_pretrained("drafter")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.setenv("GRADIO_ANALYTICS_ENABLED", "False")

    def run(page):
        names = {"__name__": "example"}
        for example in examples(README) + examples(page):
            assert example.count("\n") < 30
            example = example.replace('"google/gemma-4-E2B-it-assistant"', '"drafter"')
            exec(re.sub(r'"google/gemma-4-\w+-it"', lambda _: repr(CHECKPOINT), example), names)
        return names

    return run


def test_the_readme_shows_what_its_examples_print(capsys):
    names, shown = {}, re.findall(r"```text\n(.*?)```", README.read_text(encoding="utf-8"), re.DOTALL)
    assert "streamer=Gemma4Streamer())" in examples(README)[0]
    for example, output in zip(examples(README), shown, strict=True):
        exec(example, names)
        assert capsys.readouterr().out == output


@by_name([page for page in PAGES if examples(page) and page.name not in ("media.md", "streaming.md")])
def test_examples(run, page):
    run(page)


def test_the_recipes_for_interfaces(run):
    names = run(ROOT / "docs" / "streaming.md")
    *_, (thought, answer) = names["respond"]("Hello!", [])
    assert (thought.metadata["status"], answer.content.startswith("I am a toy")) == ("done", True)
    response = TestClient(names["api"]).post("/ask", json={"question": "What is the weather in Lima?"})
    events = [json.loads(line.removeprefix("data: ")) for line in response.text.split("\n\n") if line]
    assert {"reasoning_delta", "tool_call_end", "tool_result"} <= {event["type"] for event in events}
    assert "Lima" in events[-1]["reply"]["content"]


def test_the_table_of_repairs_is_true_and_whole():
    rows = rows_under("Repairs")
    names = {value for name, value in vars(faults).items() if name.isupper() and isinstance(value, str)}
    assert {row[0] for row in rows} == names
    for name, written, arguments, *_ in rows:
        (call,) = read(
            written, tools=[tool(s={"type": "string"}, n={"type": "integer"}, l={"type": "array"})]
        ).tool_calls
        assert (call.repairs, typed(call.arguments)) == ((name,), typed(json.loads(arguments)))


def test_the_table_of_invalid_calls_is_true():
    replies = [read(row[0]) for row in rows_under("Invalid calls")]
    assert {(len(reply.tool_calls), len(reply.invalid_calls)) for reply in replies} == {(0, 1)}


def rendered(text):
    return MarkdownIt("commonmark").enable("table").parse(text)


def anchors(page):
    tokens = rendered(page.read_text(encoding="utf-8"))
    titles = (tokens[index + 1].content for index, token in enumerate(tokens) if token.type == "heading_open")
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def flaws_in(text, page):
    """What would not come out as its writer meant, where the text stands in that page's place."""
    tokens = rendered(text)
    levels = [int(token.tag[1]) for token in tokens if token.type == "heading_open"]
    if levels.count(1) != 1 or any(level > before + 1 for before, level in pairwise([0, *levels])):
        yield "heading levels"
    for token in tokens:
        if token.type == "fence" and (token.info not in ("python", "sh", "text") or "```" in token.content):
            yield f"fence at line {token.map[0] + 1}"
        if token.type == "inline" and re.search(r"^(#|\|)|```", token.content, re.MULTILINE):
            yield f"broken block: {token.content[:40]}"
        for child in token.children or ():
            if child.type == "html_inline" or (child.type == "text" and re.search(r"`|\]\(|\*\*", child.content)):
                yield f"stray markup: {child.content}"
            if (link := child.attrs.get("href") or child.attrs.get("src")) and not link.startswith("https:"):
                path, _, anchor = link.partition("#")
                target = page.parent / path if path else page
                if not target.exists() or (anchor and anchor not in anchors(target)):
                    yield f"link to {link}"


@by_name([README, *PAGES])
def test_a_page_renders_as_meant(page):
    assert list(flaws_in(page.read_text(encoding="utf-8"), page)) == []


@pytest.mark.parametrize(
    "text",
    [
        "```python```python\nx = 1\n```\n\n## Next\n\n```python\ny = 2\n```",
        "```python\nx = 1\n\n## Next\n\n```python\ny = 2\n```",
        "### Too deep",
        "[a](docs/none.md)",
        "[a](docs/tools.md#none)",
        "| a | b |\n|---|\n| 1 | 2 |",
        "| a |\n|---|\n| `<turn|>` |",
    ],
)
def test_a_broken_page_is_noticed(text):
    assert list(flaws_in(f"# Title\n\n{text}\n", README))


def test_every_public_name_and_extra_is_in_the_manual():
    text = "".join(page.read_text(encoding="utf-8") for page in (README, *PAGES) if page != reference.PAGE)
    extras = metadata("gemma4-hf").get_all("Provides-Extra")
    assert [name for name in (*gemma4_hf.__all__, *(f"`{extra}`" for extra in extras)) if name not in text] == []


def test_the_reference_follows_the_docstrings():
    assert reference.PAGE.read_text(encoding="utf-8") == reference.render(), "run: python -m tests.reference"
