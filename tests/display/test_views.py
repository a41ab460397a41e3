import html.parser
import re

import pytest
from IPython import display

from gemma4_hf import ContentDelta, Finish, Gemma4Streamer, Reply, ToolCall, ToolResult, show
from gemma4_hf.display import notebook

from ..models import generate
from ..support import events_of, g

TURN = "<|channel>thought\nHm.<channel|>So.⟦f{a:x}⟧⟦<|tool_response>"
HOSTILE = '\x1b[2J\x9b\r[bold]x[/bold]<script>alert("x")</script>'


def hostile_events():
    events = events_of([g(f"<|channel>thought\n{HOSTILE}<channel|>{HOSTILE}⟦f{{a:§{HOSTILE}§}}⟧⟦{HOSTILE}⟧")])
    call = ToolCall("id", "f", {})
    return [*events, ToolResult(call, HOSTILE), ToolResult(call, error=HOSTILE)]


def test_inline_use_prints_plain_text_when_piped(model, tokenizer, capsys):
    generate(model, tokenizer, TURN, "Second.<turn|>", streamer=Gemma4Streamer(tokenizer))
    *lines, invalid, row, second = capsys.readouterr().out.splitlines()
    assert lines == ["thinking: Hm.", "So.", 'call: f {"a":"x"}', "repaired: bare_string"]
    assert (invalid.startswith("invalid call: "), row, second) == (True, "--- row 1 ---", "Second.")


def test_a_terminal_dims_the_thought_and_obeys_nothing(capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    assert show(hostile_events()).tool_calls
    shown = capsys.readouterr().out
    assert shown.startswith("\x1b[2mthinking: \\x1b[2J")
    assert not re.search("[\x1b\x9b\r]", re.sub(r"\x1b\[[0-9;]+m", "", shown)) and shown.count("[bold]x[/bold]") >= 5


def test_a_page_holds_only_our_own_tags():
    page, tags = notebook.Page(), set()
    for event in hostile_events():
        page.add(event)
    reader = html.parser.HTMLParser()
    reader.handle_starttag = lambda tag, _: tags.add(tag)
    reader.feed(page.html())
    assert tags == {"div", "details", "summary", "b", "p"}


def test_the_thought_folds_when_it_ends():
    page, states = notebook.Page(), []
    for event in events_of([g(TURN)])[:2]:
        page.add(event)
        states.append("<details open" in page.html())
    assert states == [True, False]


def test_redraws_are_limited_but_the_last_is_whole(monkeypatch):
    pages, clock = [], iter(range(10**6))
    monkeypatch.setattr(display.DisplayHandle, "update", lambda _, bundle, raw: pages.append(bundle["text/html"]))
    monkeypatch.setattr(display, "display", lambda *_, **__: display.DisplayHandle())
    monkeypatch.setattr(notebook, "monotonic", lambda: next(clock) / 1000)
    view = notebook.NotebookView()
    for event in [*[ContentDelta(" word")] * 10_000, Finish(Reply())]:
        view.update(event)
    assert 10 < len(pages) < 110 and pages[-1].count("word") == 10_000


def test_show_wants_events():
    with pytest.raises(TypeError, match=r"streamer.events\(\)"):
        show(["text"])


def test_an_answer_is_markdown_that_fetches_and_runs_nothing():
    page, tags = notebook.Page(), {}
    text = (
        '| a |\n|---|\n| **b** |\n\n```x" onload="y\n<img src=x>\n```\n![a](http://x/y) <img src=x> [c](javascript:f())'
    )
    page.add(ContentDelta(text))
    reader = html.parser.HTMLParser()
    reader.handle_starttag = lambda tag, attributes: tags.setdefault(tag, set()).update(dict(attributes))
    reader.feed(page.html())
    assert {"table", "strong", "pre"} <= tags.keys() and not {"img", "a"} & tags.keys()
    assert set().union(*tags.values()) == {"style", "class"}


@pytest.mark.parametrize("result", ["x" * 10**6, {(1,): 2}, iter(int, 1)], ids=["long", "odd keys", "endless"])
def test_any_result_is_shown_briefly(capsys, result):
    show([ToolResult(ToolCall("id", "f", {}), result), Finish(Reply())])
    assert 5 < len(capsys.readouterr().out) < 5000
