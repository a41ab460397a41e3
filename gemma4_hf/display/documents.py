"""A report made of a few kinds of block, drawn for a terminal or a notebook. No text in it is ever markup."""

import html
import io
import shutil
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Column, Table
from rich.text import Text

from .text import visible

_BAR_CELLS = 30
_GOOD, _BAD = "#22a35a", "#e5484d"
_WRAPPED = "white-space:pre-wrap;overflow-wrap:anywhere"


@dataclass
class Heading:
    text: str


@dataclass
class Grid:
    """The first column has names, and the others have figures."""

    header: list[str]
    rows: list[list[str]]


class Bar(NamedTuple):
    label: str
    share: float
    figure: str
    is_good: bool


@dataclass
class Chart:
    bars: list[Bar]


@dataclass
class Cases:
    """Each has a title, and texts under their labels."""

    cases: list[tuple[str, dict[str, str]]]


Block = str | Heading | Grid | Chart | Cases


class Document(ABC):
    @abstractmethod
    def _blocks(self) -> Iterator[Block]: ...

    def print(self) -> None:
        # Whatever the console's code page can't show is spelt out.
        encoding = sys.stdout.encoding or "utf-8"
        text = self._text(sys.stdout.isatty(), "█" if encoding.lower().startswith("utf") else "#")
        print(text.encode(encoding, "backslashreplace").decode(encoding))

    def __repr__(self) -> str:
        return self._text(False, "█")

    def _text(self, has_colour: bool, cell: str) -> str:
        file, width = io.StringIO(), shutil.get_terminal_size((120, 24)).columns
        console = Console(file=file, width=width, force_terminal=has_colour, force_jupyter=False)
        for block in self._blocks():
            for part in _for_terminal(block, cell):
                console.print(part, soft_wrap=isinstance(part, Text))  # a path stays whole, for copying
        lines = "\n".join(line.rstrip() for line in file.getvalue().split("\n"))
        return lines.replace("\n\n\n", "\n\n").strip("\n")

    def _repr_html_(self) -> str:
        body = "".join(map(_for_notebook, self._blocks()))
        # The classes keep MathJax away from dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:56em;line-height:1.45">{body}</div>'


def _plain(text: str, style: str = "") -> Text:
    return Text(visible(text), style)


def _for_terminal(block: Block, cell: str) -> Iterator[RenderableType]:
    if isinstance(block, str):
        yield _plain(block)
    elif isinstance(block, Heading):
        yield from ("", _plain(block.text, "bold"))
    elif isinstance(block, Chart):
        chart = Table.grid("", Column(justify="right"), "", padding=(0, 2))
        for bar in block.bars:
            drawn = Text(cell * round(bar.share * _BAR_CELLS), "green" if bar.is_good else "red")
            chart.add_row(_plain(bar.label), _plain(bar.figure), drawn)
        yield from ("", chart, "")
    elif isinstance(block, Grid):
        table = Table(box=None, pad_edge=False)
        for place, name in enumerate(block.header):
            table.add_column(_plain(name), justify="right" if place else "left", overflow="fold")
        for row in block.rows:
            table.add_row(*map(_plain, row))
        yield from (table, "")
    else:
        for title, texts in block.cases:
            lines = Table.grid(Column(style="dim"), Column(overflow="fold"), padding=(0, 2))
            for label, text in texts.items():
                lines.add_row(_plain(label), _plain(text))
            yield from ("", _plain(title), Padding(lines, (0, 0, 0, 2)))


def _safe(text: str) -> str:
    return html.escape(visible(text))


def _for_notebook(block: Block) -> str:
    if isinstance(block, str):
        return f"<div>{_safe(block)}</div>"
    if isinstance(block, Heading):
        return f'<div style="margin:.8em 0 .3em;font-size:1.15em"><b>{_safe(block.text)}</b></div>'
    if isinstance(block, Chart):
        style = "display:grid;grid-template-columns:auto auto 1fr;gap:.3em .8em;margin:.8em 0;max-width:36em"
        return f'<div style="{style}">{"".join(map(_bar, block.bars))}</div>'
    if isinstance(block, Grid):
        rows = _cells("th", block.header) + "".join(_cells("td", row) for row in block.rows)
        return f'<table style="margin:.8em 0">{rows}</table>'
    return "".join(_case(title, texts) for title, texts in block.cases)


def _bar(bar: Bar) -> str:
    fill = f"width:{bar.share:.1%};height:100%;border-radius:3px;background:{_GOOD if bar.is_good else _BAD}"
    return (
        f'<div>{_safe(bar.label)}</div><div style="text-align:right">{_safe(bar.figure)}</div>'
        f'<div style="border-radius:3px;background:rgba(128,128,128,.12)"><div style="{fill}"></div></div>'
    )


def _cells(tag: str, cells: list[str]) -> str:
    sides = ["left", *["right"] * (len(cells) - 1)]
    row = (
        f'<{tag} style="padding:.15em .7em;text-align:{side}">{_safe(cell)}</{tag}>'
        for cell, side in zip(cells, sides, strict=True)
    )
    return f"<tr>{''.join(row)}</tr>"


def _case(title: str, texts: dict[str, str]) -> str:
    lines = "".join(
        f'<div style="opacity:.7">{_safe(label)}</div><div style="font-family:monospace;{_WRAPPED}">{_safe(text)}</div>'
        for label, text in texts.items()
    )
    return (
        '<div style="margin:.5em 0;padding:.5em .8em;border-radius:6px;background:rgba(128,128,128,.12)">'
        f'<b>{_safe(title)}</b><div style="display:grid;grid-template-columns:5em 1fr;gap:0 .8em">{lines}</div></div>'
    )
