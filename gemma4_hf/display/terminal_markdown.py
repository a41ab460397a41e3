"""Markdown that is still being written, in a terminal.

Blocks that are finished are printed once. The last block is drawn again as it grows, by moving the cursor up to its
first line that has changed. Nothing is left switched on in between, so an error in mid-turn leaves the terminal sound.
"""

from time import monotonic

from rich.console import Console
from rich.control import Control
from rich.markdown import Markdown
from rich.segment import ControlType, Segment, Segments

from .markdown import parse
from .text import visible

_REDRAW_SECONDS = 0.04
_SHARE = 0.1  # of the time, at most, since the model may be waiting
_SHOWN_AS_CODE = {"math_inline": "${}$", "math_single": "${}$", "math_bare": "{}", "math_inline_double": "$${}$$"}
Line = list[Segment]


class MarkdownWriter:
    def __init__(self, console: Console, style: str) -> None:
        self._console, self._style = console, style
        self._can_redraw = console.file.isatty() and not console.is_dumb_terminal
        self._text = ""  # of the last block
        self._drawn: list[Line] = []
        self._next_redraw = 0.0

    def write(self, text: str) -> None:
        self._text += text
        if (started := monotonic()) < self._next_redraw:
            return
        starts = [token.map[0] for token in parse(self._text) if token.map and not token.level]
        lines = self._text.split("\n")
        # Until its first line is whole, what seems a new block may yet be the next item of a list.
        if len(starts) > 1 and starts[-1] < len(lines) - 1:
            self._draw([*self._lines("\n".join(lines[: starts[-1]])), []])
            self._text, self._drawn = "\n".join(lines[starts[-1] :]), []
        if self._can_redraw:
            self._draw(self._lines(self._text))
        self._next_redraw = monotonic() + max(_REDRAW_SECONDS, (monotonic() - started) / _SHARE)

    def close(self) -> None:
        self._draw(self._lines(self._text))

    def _lines(self, text: str) -> list[Line]:
        markdown = Markdown("", code_theme="ansi_dark", hyperlinks=False, style=self._style)
        markdown.parsed = parse(text)  # rich's own parser would drop HTML, and the backslashes of maths
        for token in (inner for outer in markdown.parsed for inner in (outer, *(outer.children or ()))):
            token.content = visible(token.content)  # an entity may have spelt a control character
            if token.type == "softbreak":
                token.type = "hardbreak"
            elif token.type in _SHOWN_AS_CODE:
                token.type, token.tag, token.content = (
                    "code_inline",
                    "code",
                    _SHOWN_AS_CODE[token.type].format(token.content),
                )
            elif token.type.startswith(("math_block", "amsmath")):
                token.type, token.tag, token.info, token.content = "fence", "code", "latex", token.content.strip()
        lines = [_trimmed(line) for line in self._console.render_lines(markdown, pad=False)]
        filled = [number for number, line in enumerate(lines) if line]
        return lines[filled[0] : filled[-1] + 1] if filled else []

    def _draw(self, lines: list[Line]) -> None:
        pairs = enumerate(zip(self._drawn, lines, strict=False))
        same = next((number for number, (old, new) in pairs if old != new), min(len(lines), len(self._drawn)))
        same = max(same, len(self._drawn) - self._console.height + 1)  # what has scrolled off can't be reached
        erasing = [(ControlType.CURSOR_UP, 1), (ControlType.ERASE_IN_LINE, 2)] * (len(self._drawn) - same)
        with self._console:
            if erasing:
                self._console.control(Control(*erasing))
            segments = [segment for line in lines[same:] for segment in (*line, Segment.line())]
            self._console.print(Segments(segments), end="", soft_wrap=True)
        self._drawn = self._drawn[:same] + lines[same:]


def _trimmed(line: Line) -> Line:
    while line and not line[-1].text.strip():
        line.pop()
    return [*line[:-1], Segment(line[-1].text.rstrip(), line[-1].style)] if line else line
