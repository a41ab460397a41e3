"""A model's Markdown as HTML that runs nothing and fetches nothing."""

import html
from functools import lru_cache
from typing import Any

from markdown_it import MarkdownIt
from markdown_it.token import Token
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from mdit_py_plugins.texmath import texmath_plugin

from .highlighting import highlighted
from .maths import to_mathml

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
    language = next(iter(tokens[index].info.split()), "")
    code = f'<code style="background:none;color:inherit">{highlighted(tokens[index].content, language)}</code>'
    return f'<pre style="{_TINT};margin:.5em 0;padding:.6em .8em;overflow-x:auto">{code}</pre>'


def _maths(renderer: Any, tokens: Any, index: int, *_: Any) -> str:
    is_block = tokens[index].type not in ("math_inline", "math_single")
    maths = to_mathml(tokens[index].content.strip(), is_block)
    return f'<span style="display:block;margin:.5em 0;overflow:auto hidden">{maths}</span>' if is_block else maths


def _add_styles(state: Any) -> None:
    for token in (inner for outer in state.tokens for inner in (outer, *(outer.children or ()))):
        if token.type in _STYLES:
            token.attrs["style"] = f"{_STYLES[token.type]};{token.attrs.get('style', '')}"
        if token.type == "link_open":
            token.attrs |= {"target": "_blank", "rel": "noopener noreferrer"}


_markdown = MarkdownIt("commonmark", {"html": False, "breaks": True}).enable(["table", "strikethrough"])
_markdown.validateLink = lambda url: url.lower().startswith(("http://", "https://", "mailto:"))  # type: ignore[method-assign]
# As in Pandoc, a closing dollar sign has no space before it and no digit after it, so "$5 and $10" stays text.
_markdown.use(dollarmath_plugin, allow_labels=False, allow_space=False, allow_digits=False, double_inline=True)
_markdown.use(texmath_plugin, delimiters="brackets").use(amsmath_plugin)
_markdown.core.ruler.push("styles", _add_styles)
for _kind, _rule in (("image", _image), ("fence", _code), ("code_block", _code)):
    _markdown.add_render_rule(_kind, _rule)
for _kind in ("math_inline", "math_single", "math_inline_double", "math_block", "math_block_eqno", "amsmath"):
    _markdown.add_render_rule(_kind, _maths)


def parse(text: str) -> list[Token]:
    return _markdown.parse(text)


@lru_cache(maxsize=16)  # each redraw has the earlier answers again
def render(text: str) -> str:
    return str(_markdown.render(text))
