"""Code as coloured HTML. Pygments finds the tokens, and the colours are ones that read on a light or a dark page."""

import html
from functools import lru_cache

from pygments.lexers import get_lexer_by_name
from pygments.token import Token
from pygments.util import ClassNotFound

_LONGEST = 50_000  # characters
_COLOURS = {
    Token.Comment: "#8a8f98",
    Token.Keyword: "#a855f7",
    Token.Operator.Word: "#a855f7",
    Token.String: "#1f9d55",
    Token.Number: "#d97706",
    Token.Name.Function: "#3b82f6",
    Token.Name.Class: "#3b82f6",
    Token.Name.Tag: "#3b82f6",
    Token.Name.Builtin: "#0e9fb5",
    Token.Generic.Inserted: "#1f9d55",
    Token.Generic.Deleted: "#e5484d",
}


@lru_cache(maxsize=16)
def highlighted(code: str, language: str) -> str:
    try:
        lexer = get_lexer_by_name(language if len(code) < _LONGEST else "", stripnl=False)
    except ClassNotFound:
        return html.escape(code)
    parts = []
    for kind, text in lexer.get_tokens(code):
        colour = next((colour for family, colour in _COLOURS.items() if kind[: len(family)] == family), None)
        parts.append(f'<span style="color:{colour}">{html.escape(text)}</span>' if colour else html.escape(text))
    return "".join(parts)
