"""A model's Markdown as HTML that runs nothing and fetches nothing."""

import html
from functools import lru_cache
from typing import Any

from markdown_it import MarkdownIt

_TINT = "background:rgba(128,128,128,.14);border-radius:4px;color:inherit"
_CELL = "border:1px solid rgba(128,128,128,.4);padding:.25em .7em"
# Inline, since Colab and Jupyter style these differently, and may drop a style sheet.
_STYLES = {
    "table_open": "border-collapse:collapse;margin:.5em 0;color:inherit;font:inherit",
    "th_open": f"text-align:left;{_CELL}",
    "td_open": f"text-align:left;{_CELL}",
    "link_open": "color:#3b82f6",  # the default blue can't be read on a dark page
    "code_inline": f"{_TINT};padding:.1em .3em",
    "blockquote_open": "margin:.5em 0;padding:0 1em;border-left:3px solid rgba(128,128,128,.4)",
}


def _image(renderer: Any, tokens: Any, index: int, *_: Any) -> str:
    """As text: merely showing a remote image would send its address, and whatever the model put in that."""
    return html.escape(f"[image: {tokens[index].content} ({tokens[index].attrs['src']})]")


def _code(renderer: Any, tokens: Any, index: int, *_: Any) -> str:
    code = f'<code style="background:none;color:inherit">{html.escape(tokens[index].content)}</code>'
    return f'<pre style="{_TINT};margin:.5em 0;padding:.6em .8em;overflow-x:auto">{code}</pre>'


def _add_styles(state: Any) -> None:
    for token in (inner for outer in state.tokens for inner in (outer, *(outer.children or ()))):
        if token.type in _STYLES:
            token.attrs["style"] = f"{_STYLES[token.type]};{token.attrs.get('style', '')}"
        if token.type == "link_open":
            token.attrs |= {"target": "_blank", "rel": "noopener noreferrer"}


_markdown = MarkdownIt("commonmark", {"html": False, "breaks": True}).enable(["table", "strikethrough"])
_markdown.validateLink = lambda url: url.lower().startswith(("http://", "https://", "mailto:"))  # type: ignore[method-assign]
_markdown.core.ruler.push("styles", _add_styles)
for _kind, _rule in (("image", _image), ("fence", _code), ("code_block", _code)):
    _markdown.add_render_rule(_kind, _rule)


@lru_cache(maxsize=16)  # each redraw has the earlier answers again
def render(text: str) -> str:
    return str(_markdown.render(text))
