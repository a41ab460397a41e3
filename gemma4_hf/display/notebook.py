"""Events in Jupyter and Colab, as plain HTML that needs no widget extension."""

import html
from dataclasses import dataclass, field
from time import monotonic

from pydantic_core import from_json

from ..parsing import events
from ..prompts.media.images import capture_image, load_image
from .markdown import render
from .text import UNFINISHED, visible
from .values import laid_out, start_of_result

_REDRAW_SECONDS = 0.1
_CHARACTERS_A_SECOND = 200_000  # each redraw sends the whole turn, so long ones are redrawn less often
_SHARE = 0.05  # of the time, at most, since the model may be waiting
_PICTURE_SIZE = 640  # pixels

# Inherited text colour and translucent tints read well on any background.
_TEXT = "white-space:pre-wrap;overflow-wrap:anywhere"
_CARD = "margin:.5em 0;padding:.5em .8em;border-radius:6px;background:rgba(128,128,128,.12);border-left:4px solid "
# A reversed column stays scrolled to its end, with no script.
_FOLLOWING = "max-height:12em;overflow-y:auto;display:flex;flex-direction:column-reverse"
_COLOURS = {"writing": "#8a8f98", "call": "#3b82f6", "repaired": "#d99a06", "result": "#22a35a", "error": "#e5484d"}


@dataclass
class _Block:
    kind: str  # "thought", "answer", or a card of one of the colours
    title: str = ""
    parts: list[str] = field(default_factory=list)
    note: str = ""
    pictures: str = ""  # as HTML

    def html(self, is_live: bool) -> str:
        text = "".join(self.parts)
        if self.kind == "answer":
            return f'<div style="margin:.5em 0;overflow-wrap:anywhere">{render(visible(text))}</div>'
        if self.kind == "thought":
            return (
                f'<details{" open" if is_live else ""} style="margin:.5em 0;opacity:.75">'
                f'<summary style="cursor:pointer;display:list-item">{"Thinking…" if is_live else "Thought"}</summary>'
                f'<div style="padding:.3em 1em;overflow-wrap:anywhere;{_FOLLOWING if is_live else ""}">'
                f"<div>{render(visible(text))}</div></div></details>"
            )
        text = _arguments_so_far(text) if self.kind == "writing" else text
        title, text, note = (html.escape(visible(part)) for part in (self.title, text, self.note))
        return (
            f'<div style="{_CARD}{_COLOURS[self.kind]}"><b>{title}</b>'
            f'<div style="font-family:monospace;{_TEXT}">{text}</div>{self.pictures}'
            f'<div style="font-size:.9em;opacity:.85;{_TEXT}">{note}</div></div>'
        )


def _arguments_so_far(text: str) -> str:
    try:
        return laid_out(from_json(text, allow_partial="trailing-strings") or "")
    except ValueError:
        return text


def _picture(source: object) -> str:
    """Small and encoded afresh, since each redraw sends it again, and a tool's bytes may be anything."""
    try:
        picture = load_image(source)
    except (ValueError, OSError, ImportError):
        return ""
    picture.thumbnail((_PICTURE_SIZE, _PICTURE_SIZE))
    style = "max-width:100%;margin:.4em .4em 0 0"
    return f'<img alt="A picture from the tool" style="{style}" src="{capture_image(picture)}">'


class Page:
    """The events so far, as HTML."""

    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._live: _Block | None = None

    def add(self, event: events.Event) -> None:
        match event:
            case events.ReasoningDelta(text):
                self._continue("thought").parts.append(text)
            case events.ContentDelta(text):
                self._continue("answer").parts.append(text)
            case events.ToolCallStart(name=name):
                self._live = None
                self._continue("writing").title = name
            case events.ToolCallDelta(arguments=arguments):
                self._continue("writing").parts.append(arguments)
            case events.ToolCallEnd(call=call):
                card, self._live = self._continue("writing"), None
                card.title, card.parts = call.name, [laid_out(call.arguments or "")]
                card.kind, card.note = (
                    ("repaired", f"Repaired: {', '.join(call.repairs)}") if call.repairs else ("call", "")
                )
            case events.ToolCallError(call=invalid):
                card, self._live = self._continue("writing"), None
                card.kind, card.title, card.parts, card.note = "error", "Invalid call", [invalid.raw], invalid.reason
            case events.ToolResult(call, result, None):
                value, pictures = start_of_result(result)
                self.add_card("result", f"Result of {call.name}", laid_out(value))
                self._blocks[-1].pictures = "".join(map(_picture, pictures))
            case events.ToolResult(call, _, error):
                self.add_card("error", f"Error from {call.name or 'the call'}", str(error))
            case events.Finish(reply):
                self._live = None
                if reply.finish_reason in UNFINISHED:
                    self.add_card("repaired", UNFINISHED[reply.finish_reason])

    def add_card(self, kind: str, title: str, text: str = "") -> None:
        self._blocks.append(_Block(kind, title, [text]))
        self._live = None

    def _continue(self, kind: str) -> _Block:
        if self._live is None or self._live.kind != kind:
            self._live = _Block(kind)
            self._blocks.append(self._live)
        return self._live

    def html(self) -> str:
        body = "".join(block.html(block is self._live) for block in self._blocks)
        # The classes keep MathJax away from dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:56em;line-height:1.45">{body}</div>'


class NotebookView:
    def __init__(self) -> None:
        from IPython.display import display

        self._page = Page()
        self._output = display({"text/html": self._page.html()}, raw=True, display_id=True)
        self._next_redraw = 0.0

    def update(self, event: events.Event) -> None:
        self._page.add(event)
        # After these the model may be silent for long, so the page must be up to date.
        if isinstance(event, events.Finish | events.ToolResult) or monotonic() >= self._next_redraw:
            self._redraw()

    def begin_row(self, row: int) -> None:
        self._page.add_card("writing", f"Row {row}")

    def close(self) -> None:
        self._redraw()

    def _redraw(self) -> None:
        started = monotonic()
        page = self._page.html()
        self._output.update({"text/html": page}, raw=True)
        now = monotonic()
        self._next_redraw = now + max(_REDRAW_SECONDS, len(page) / _CHARACTERS_A_SECOND, (now - started) / _SHARE)
