import base64
import html.parser
import io
import re

import pytest
from IPython import display
from PIL import Image

from gemma4_hf import ContentDelta, Finish, Gemma4Streamer, ReasoningDelta, Reply, ToolCall, ToolResult, show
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


def page_of(*events):
    page = notebook.Page()
    for event in events:
        page.add(event)
    return page.html()


def tags_and_text(markup):
    tags, text, reader = {}, [], html.parser.HTMLParser()
    reader.handle_starttag = lambda tag, attributes: tags.setdefault(tag, set()).update(dict(attributes))
    reader.handle_data = text.append
    reader.feed(markup)
    return tags, "".join(text)


@pytest.mark.parametrize("kind", [ContentDelta, ReasoningDelta])
@pytest.mark.parametrize("form", ["So $%s$.", "So:\n$$\n%s\n$$", "$$%s$$", r"So \(%s\).", "\\[\n%s\n\\]"])
def test_maths_is_typeset(kind, form):
    markup = page_of(kind(form % r"\{5\%\} \begin{pmatrix} a \\ b \end{pmatrix}"))
    tags, text = tags_and_text(markup)
    assert "math" in tags and markup.count("<mtr>") == 2 and "{5%}(ab)" in text


@pytest.mark.parametrize("text", ["$5 and $10", "from $5-$10 a day", "`$x$`"])
def test_prices_and_code_are_no_maths(text):
    tags, shown = tags_and_text(page_of(ContentDelta(text)))
    assert "math" not in tags and text.strip("`") in shown


@pytest.mark.parametrize(
    "latex",
    [r"\text{<img src=x>}", "<script>x</script>", r"\href{javascript:f()}{x}", r"\style{a:url(x)}{y}", r"\frac{"],
)
def test_html_inside_maths_stays_text(latex):
    tags, text = tags_and_text(page_of(ContentDelta(f"${latex}$")))
    assert not tags.keys() & {"img", "script", "a"} and ("<" in text) == ("<" in latex)
    assert not any(names & {"href", "style"} for tag, names in tags.items() if tag.startswith("m"))


def test_a_live_thought_is_markdown_in_a_bounded_box_and_code_is_coloured():
    live = page_of(thought := ReasoningDelta("**So**\n```python\nreturn 1\n```"))
    assert {"strong", "span"} <= tags_and_text(live)[0].keys()
    assert "max-height" in live and "max-height" not in page_of(thought, Finish(Reply()))


EDIT = g("⟦edit{new:§a = 1\npath: b.py§,path:§a.py§,n:§1§}⟧")
LAID_OUT = ["new:", "  │ a = 1", "  │ path: b.py", "path: a.py", 'n: "1"']


def test_arguments_are_shown_by_name_with_their_line_breaks(capsys):
    events = events_of([EDIT])
    assert "\n".join(LAID_OUT) in tags_and_text(page_of(*events))[1]
    assert "\n".join(LAID_OUT[:2]) in tags_and_text(page_of(*events_of([EDIT[:42]])[:2]))[1]
    show([*events, ToolResult(events[-1].reply.tool_calls[0], "one\ntwo")])
    lines = ["call: edit", *(f"  {line}" for line in LAID_OUT), "result:", "  one", "  two"]
    assert capsys.readouterr().out.splitlines() == lines


def test_a_tools_picture_is_shown():
    markup = page_of(ToolResult(ToolCall("id", "f", {}), {"plot": Image.new("RGB", (2000, 10))}))
    (data,) = re.findall(r'<img [^>]*src="data:image/png;base64,([^"]+)"', markup)
    assert Image.open(io.BytesIO(base64.b64decode(data))).width == 640


def test_a_terminal_renders_markdown_and_a_pipe_gets_it_as_it_is(capsys, monkeypatch):
    text = "So **bold** <b>x</b> &#x202e; $a \\\\ b$\n\n- one\n- two\n\nDone."
    events = [*map(ContentDelta, text), Finish(Reply())]
    show(events)
    assert capsys.readouterr().out == text + "\n"
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    show(events)
    shown = re.sub(r"\x1b\[[0-9;]+m", "", capsys.readouterr().out)
    assert shown.split("\n") == ["So bold <b>x</b> \\u202e $a \\\\ b$", "", " • one", " • two", "", "Done.", ""]


def test_a_box_is_drawn_without_menclose():
    markup = page_of(ContentDelta(r"$\boxed{42}$"))
    assert re.search(r'<mrow style="border:1px solid[^>]*>.*42', markup) and "menclose" not in markup


@pytest.mark.parametrize("spelling", ["<br>", "<br/>", "<BR />"])
def test_a_line_break_in_a_tables_cell_is_one_and_no_other_tag_is(spelling):
    tags, text = tags_and_text(page_of(ContentDelta(f"| a |\n|---|\n| b{spelling}c <br onclick=x> `<br>` |")))
    assert tags["br"] == set() and spelling + "c" not in text and "<br onclick=x> <br>" in text


@pytest.mark.parametrize("text", [r"So \boxed{42}.", r"**\boxed{\frac{42}{x^{2}}}**"])
def test_a_box_needs_no_dollar_signs(text):
    assert re.search(r'<mrow style="border:1px solid[^>]*>.*42', page_of(ContentDelta(text)))
    assert "<math" not in page_of(ContentDelta(f"`{text}`"))


@pytest.mark.parametrize("command", ["cancel", "bcancel", "xcancel"])
def test_a_cancelled_term_is_struck_out(command):
    assert re.search(
        r'<mrow style="background:linear-gradient[^>]*>.*42', page_of(ContentDelta(f"$\\{command}{{42}}$"))
    )


@pytest.mark.parametrize("spelling", [r"\<br>", "&lt;br&gt;"])
def test_an_escaped_line_break_in_a_cell_is_text(spelling):
    tags, text = tags_and_text(page_of(ContentDelta(f"| a |\n|---|\n| b{spelling}c |")))
    assert "br" not in tags and "b<br>c" in text
