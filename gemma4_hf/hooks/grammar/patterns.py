"""JSON Schema's constraints on strings, as llguidance's regular expressions."""

import re

from llguidance import regex_to_lark

_DAY = "(?:(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31)"
_LEAP_YEAR = "(?:[1-9][0-9](?:0[48]|[2468][048]|[13579][26])|(?:[2468][048]|[13579][26])00)"
_DATE = f"(?:[1-9][0-9]{{3}}-{_DAY}|{_LEAP_YEAR}-02-29)"
_CLOCK = "(?:[01][0-9]|2[0-3]):[0-5][0-9]"
# Looser than RFC 3339, or a local time would be forced to take an offset, and so another meaning.
_TIME = rf"{_CLOCK}(?::[0-5][0-9](?:\.[0-9]{{1,9}})?)?(?:Z|[+-](?:[01][0-9]|2[0-3]):?[0-5][0-9])?"
FORMATS = {
    "date": _DATE,
    "time": _TIME,
    "date-time": f"{_DATE}(?:[T ]{_TIME})?",
    "uuid": "[0-9a-fA-F]{8}(?:-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}",
}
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
