"""A model's Markdown as HTML that runs nothing and fetches nothing."""

import html
import re
from functools import lru_cache
from itertools import pairwise

from markdown_it import MarkdownIt
from markdown_it.rules_core import StateCore
from markdown_it.rules_inline import StateInline
from markdown_it.token import Token
from mdit_py_plugins.amsmath import amsmath_plugin
from mdit_py_plugins.dollarmath import dollarmath_plugin
from mdit_py_plugins.texmath import texmath_plugin

from .highlighting import highlighted
from .maths import to_mathml

_LINE_BREAK = re.compile(r"<br\s*/?>", re.IGNORECASE)
_BOXED = re.compile(r"\\boxed\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}")  # with braces up to three deep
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


def _image(renderer: object, tokens: list[Token], index: int, *_: object) -> str:
    """As text: merely showing a remote image would send its address, and whatever the model put in that."""
    return html.escape(f"[image: {tokens[index].content} ({tokens[index].attrs['src']})]")


def _code(renderer: object, tokens: list[Token], index: int, *_: object) -> str:
    language = next(iter(tokens[index].info.split()), "")
    code = f'<code style="background:none;color:inherit">{highlighted(tokens[index].content, language)}</code>'
    return f'<pre style="{_TINT};margin:.5em 0;padding:.6em .8em;overflow-x:auto">{code}</pre>'


def _maths(renderer: object, tokens: list[Token], index: int, *_: object) -> str:
    is_block = tokens[index].type not in ("math_inline", "math_single", "math_bare")
    maths = to_mathml(tokens[index].content.strip(), is_block)
    return f'<span style="display:block;margin:.5em 0;overflow:auto hidden">{maths}</span>' if is_block else maths


def _bare_box(state: StateInline, silent: bool) -> bool:
    """Asked for an answer in `\\boxed{}`, a model often writes no dollar signs around it."""
    if not (found := _BOXED.match(state.src, state.pos, state.posMax)):
        return False
    if not silent:
        state.push("math_bare", "math", 0).content = found[0]
    state.pos = found.end()
    return True


def _break_lines_in_cells(state: StateCore) -> None:
    """A cell has no other way to hold a line break than `<br>`. Anywhere else that is text, like all HTML."""
    for opener, cell in pairwise(state.tokens):
        if opener.type in ("td_open", "th_open"):
            cell.children = [part for token in cell.children or () for part in _split_at_breaks(token)]


def _split_at_breaks(token: Token) -> list[Token]:
    if token.type != "text":
        return [token]
    first, *others = (token.copy(content=line) for line in _LINE_BREAK.split(token.content))
    return [first, *(part for line in others for part in (Token("hardbreak", "br", 0), line))]


def _add_styles(state: StateCore) -> None:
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
_markdown.inline.ruler.before("escape", "bare_box", _bare_box)
# Until texts are joined, an escaped `<` is a token of its own, and so stays text.
_markdown.core.ruler.before("text_join", "breaks_in_cells", _break_lines_in_cells)
_markdown.core.ruler.push("styles", _add_styles)
for _kind, _rule in (("image", _image), ("fence", _code), ("code_block", _code)):
    _markdown.add_render_rule(_kind, _rule)
for _kind in (
    "math_inline",
    "math_single",
    "math_bare",
    "math_inline_double",
    "math_block",
    "math_block_eqno",
    "amsmath",
):
    _markdown.add_render_rule(_kind, _maths)


def parse(text: str) -> list[Token]:
    return _markdown.parse(text)


@lru_cache(maxsize=16)  # each redraw has the earlier answers again
def render(text: str) -> str:
    return str(_markdown.render(text))
