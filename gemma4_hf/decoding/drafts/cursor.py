"""Where a call, or an answer in JSON, has come to. It only serves drafts, so it trusts the text to be well formed."""

import re
from copy import copy
from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...parsing.markers import DELIMITER

QUOTE = "\0"  # stands for the delimiter, so that each sign is one character
_words_and_signs = re.compile(r"\w+|.", re.DOTALL).findall
_LONGEST_KEPT = 200  # characters of a string


class Frame(NamedTuple):
    """An open object or array."""

    is_object: bool
    done: tuple[str, ...] = ()  # keys
    key: str = ""


@dataclass
class Cursor:
    phase: Literal["name", "key", "value", "string", "after", "end"] = "name"
    is_json: bool = False
    name: str = ""
    partial: str = ""  # of the name, key or value being written
    frames: tuple[Frame, ...] = ()
    spaced: bool = True  # whether JSON has a space after its commas and colons
    _last: str = ""

    def fork(self) -> "Cursor":
        return copy(self)

    def feed(self, text: str) -> None:
        for word in _words_and_signs(text.replace(DELIMITER, QUOTE)):
            if self.phase == "end":
                return
            if self.phase == "string":
                self._in_string(word)
            elif self.phase == "name":
                self._in_name(word)
            else:
                self._outside_strings(word)
            self._last = "" if self._last == word == "\\" else word

    def _in_name(self, word: str) -> None:
        if word == "{":
            self.name = self.partial.removeprefix("call:")
            self._open(word)
        else:
            self.partial = self.partial[:_LONGEST_KEPT] + word

    def _in_string(self, word: str) -> None:
        if word == QUOTE or (self.is_json and word == '"' and self._last != "\\"):
            self._finish_value()
        elif len(self.partial) < _LONGEST_KEPT:
            self.partial += word

    def _outside_strings(self, word: str) -> None:
        if self._last in (",", ":"):
            self.spaced = word.isspace()
        if word.isspace() and not (self.phase == "key" and self.partial):
            return
        if self.phase == "key" and word == ":":
            self._set(key=self.partial.strip('"' + QUOTE))
            self.phase, self.partial = "value", ""
        elif self.phase == "value" and word in "{[":
            self._open(word)
        elif self.phase == "value" and word in '"' + QUOTE:
            self.phase = "string"
        elif word in ",}]" and self.frames:
            self._after_value(word)
        else:
            self.partial = self.partial[:_LONGEST_KEPT] + word

    def _open(self, bracket: str) -> None:
        self.frames += (Frame(bracket == "{"),)
        self.phase, self.partial = "key" if bracket == "{" else "value", ""

    def _after_value(self, word: str) -> None:
        if self.phase == "value" and self.partial:
            self._finish_value()
        self.partial = ""
        if word == ",":
            self.phase = "key" if self.frames[-1].is_object else "value"
        else:
            self.frames = self.frames[:-1]
            self._finish_value()

    def _finish_value(self) -> None:
        if self.frames:
            frame = self.frames[-1]
            self._set(done=(*frame.done, frame.key) if frame.is_object else ())
        self.phase, self.partial = "after" if self.frames else "end", ""

    def _set(self, **changes: object) -> None:
        self.frames = (*self.frames[:-1], self.frames[-1]._replace(**changes))  # type: ignore[arg-type]

    @property
    def awaits_space(self) -> bool:
        return self.is_json and self.spaced and self._last in (",", ":")
