"""An answer that is really a call, written with no marker at all. Small models do this when thinking is off.

    HassTurnOn(name='Fan')           is that call
    HassTurnOff domain: fan          is an attempt at one, and is reported so that the model can be asked again
    search(query) finds pages.       is prose

An answer is held back for as long as it could be one of the first two. That is its first word, for nearly all prose.
"""

import re
from collections.abc import Mapping
from typing import Literal

from ..tools.shapes import Shape
from .markers import CALL, DELIMITER, THOUGHT, Marker

_LONGEST_LINE = 200  # of a name, or of an attempt that has no brackets
_MOST_WORDS = 8  # that follow a name with no keys, as in: HassTurnOn light Living Room Light
_END_OF_NAME = re.compile(r"[\s({]")
_is_name = re.compile(r"[A-Za-z_][A-Za-z0-9_.:/-]*").fullmatch
_is_plain_word = re.compile(r"[^\W\d_][^\W\dA-Z_]*").fullmatch
_key = re.compile(r"([\w.-]+) ?[:=]").match
_signs = re.compile(r"""\\.?|["'(){}]""", re.DOTALL).finditer


class WholeAnswer:
    def __init__(self, declared: Mapping[str, Shape]) -> None:
        self.pieces: list[str] = []
        self.name = ""
        self.opening = ""  # the name and its bracket, once there is one
        self._declared = declared
        self._line = ""  # the text so far, while there is no bracket
        self._depth = 0
        self._quote = ""
        self._is_escaped = self._has_delimiter = False
        self._after: str | None = None  # the start of what follows the closing bracket

    def add(self, text: str) -> bool:
        """Take more text. False once the answer is sure to be prose."""
        self.pieces.append(text)
        if self.opening:
            return self._add_in_brackets(text)
        self._line += text
        self.name = name = _END_OF_NAME.split(self._line, maxsplit=1)[0]
        rest = self._line[len(name) :]
        if len(name) > _LONGEST_LINE or not (_is_name(name) or any(one.startswith(name) for one in self._declared)):
            return False
        if rest.startswith("{") or (rest.startswith("(") and name in self._declared):
            self.opening = name + rest[0]
            return bool(name) and self._add_in_brackets(rest)
        return not rest or (name in self._declared and self._may_be_arguments(rest))

    def takes(self, marker: Marker) -> bool:
        """Whether the marker belongs to this answer. If not, the answer ends before it."""
        if not self.opening or (self._quote is not DELIMITER and (marker is CALL or marker is THOUGHT)):
            return False
        self.pieces.append(marker)
        if marker is DELIMITER:
            self._has_delimiter = True
            self._quote = "" if self._quote is DELIMITER else DELIMITER
        return True

    def verdict(self, is_whole: bool) -> Literal["call", "attempt", "prose"]:
        """A "call" is yet to be borne out by the reader of calls. If it isn't, `is_plainly_an_attempt` decides."""
        if not self.opening:
            return "attempt" if is_whole and self._are_arguments(self._line[len(self.name) :].strip()) else "prose"
        if is_whole and self.name in self._declared and not self._after:
            return "call"
        is_another_call = is_whole and bool(self._after) and self._begins_call(self._after or "", or_may=False)
        return "attempt" if self._has_delimiter or (is_another_call and self.name in self._declared) else "prose"

    @property
    def is_plainly_an_attempt(self) -> bool:
        """`print(x)` may well be an answer, even where a tool is called print."""
        arguments = "".join(self.pieces)[len(self.opening) :].lstrip(" \n\"'")
        return self._has_delimiter or not _is_plain_word(self.name) or bool(_key(arguments))

    @property
    def arguments(self) -> list[str]:
        """The pieces after the opening bracket."""
        text = 0
        while text < len(self.pieces) and not isinstance(self.pieces[text], Marker):
            text += 1
        return ["".join(self.pieces[:text])[len(self.opening) :], *self.pieces[text:]]

    def _add_in_brackets(self, text: str) -> bool:
        if self._after is None:
            text = self._up_to_closing_bracket(text)
        if self._after is not None:
            self._after = (self._after + text).lstrip(" \t\r\n;,")[:_LONGEST_LINE]
        if self._has_delimiter:
            return True
        return self._after is None or (self.name in self._declared and self._begins_call(self._after, or_may=True))

    def _up_to_closing_bracket(self, text: str) -> str:
        """Gives what comes after it."""
        start = 1 if self._is_escaped else 0
        for sign in () if self._quote is DELIMITER else _signs(text, start):
            if self._quote:
                self._quote = "" if sign[0] == self._quote else self._quote
            elif sign[0] in "\"'":
                self._quote = sign[0]
            elif sign[0] in "(){}":
                self._depth += 1 if sign[0] in "({" else -1
                if not self._depth:
                    self._after = ""
                    return text[sign.end() :]
        if text:
            unescaped = text[start:]
            self._is_escaped = (len(unescaped) - len(unescaped.rstrip("\\"))) % 2 == 1
        return ""

    def _begins_call(self, text: str, or_may: bool) -> bool:
        openings = [name + bracket for name in self._declared for bracket in "({"]
        return any(text.startswith(opening) or (or_may and opening.startswith(text)) for opening in openings)

    def _may_be_arguments(self, rest: str) -> bool:
        line = rest.strip()
        if len(line) > _LONGEST_LINE or "\n" in line or not rest[0].isspace():
            return False
        keys = self._declared[self.name].keys
        if any(key.startswith(line) or re.match(rf"{re.escape(key)} ?[:=]", line) for key in keys):
            return True
        words = line.split()
        lower_case = sum(not (word[0].isupper() or word[0].isdigit()) for word in words)
        return not _is_plain_word(self.name) and len(words) <= _MOST_WORDS and lower_case <= 1

    def _are_arguments(self, line: str) -> bool:
        """Declared keys with their values, or a few names. A sentence has more small words, or ends in a stop."""
        if self.name not in self._declared or not line or line[-1] in ".?!":
            return False
        if key := _key(line):
            return key[1] in self._declared[self.name].keys
        last = line.split()[-1]
        return not _is_plain_word(self.name) and line[-1].isalnum() and (last[0].isupper() or last[0].isdigit())
