"""JSON Schema's constraints on strings, as llguidance's regular expressions."""

import re

from llguidance import regex_to_lark

_ATOM = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*\]|.", re.DOTALL)
_ANYTHING = "(?s:.*)"


def whole_match(pattern: str) -> str | None:
    """JSON Schema searches for a pattern, while a grammar matches the whole string. None if anchors are nested."""
    alternatives: list[list[str]] = [[]]
    depth = 0
    for atom in _ATOM.findall(pattern):
        depth += (atom == "(") - (atom == ")")
        if atom == "|" and not depth:
            alternatives.append([])
        else:
            alternatives[-1].append(atom)
    for atoms in alternatives:
        atoms[:1] = [] if atoms[:1] in (["^"], [r"\A"]) else [_ANYTHING, *atoms[:1]]
        atoms[-1:] = [] if atoms[-1:] in (["$"], [r"\Z"], [r"\z"]) else [*atoms[-1:], _ANYTHING]
        if "^" in atoms or "$" in atoms:
            return None
    return "|".join(map("".join, alternatives))


def to_lark(regex: str) -> str:
    return f"/{regex_to_lark(regex or '(?:)', 'd')}/"
