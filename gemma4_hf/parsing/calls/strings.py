"""A delimited string as it is being written, and the signs that one has swallowed what came after it."""

import re
from json.encoder import encode_basestring as encode_string
from typing import TYPE_CHECKING

from ..markers import CALL_END
from . import closers, lookalikes
from .containers import Container

if TYPE_CHECKING:
    from .arguments import Arguments

STRAY_DELIMITER = (
    "a string delimiter is missing or out of place; write one before and one after each string, and none inside it"
)

_LOOKALIKES = re.escape(lookalikes.CHARACTERS)
_KEY, _GAP = closers.KEY, closers.GAP
# An ending that may turn out to follow the string, once more is written: `"`, `,key:` or `}⟧`.
_MAY_END = re.compile(
    rf"(?:[{_LOOKALIKES}]{_GAP}|,{_GAP}(?:{_KEY}(?::{_GAP})?)?|\}}(?:{re.escape(CALL_END)}{_GAP})?)\Z"
).search
_is_plain = frozenset(",}" + lookalikes.CHARACTERS).isdisjoint
_has_lookalike = re.compile(f"[{_LOOKALIKES}]").search
_LONGEST_HELD = 2 * closers.WINDOW
# A last value that was opened by a backtick or three quotes, as in: x = 1, path: `a.py
_lookalike_openers = re.compile(rf'''(""")?,{_GAP}["'`]?({_KEY})["'`]?[:=]{_GAP}(`(?!`)|(?(1)"""|(?!)))''').finditer


class StringBuffer:
    """The string being read, in two parts: what has gone out as JSON, and what has not."""

    def __init__(self) -> None:
        self.sent: list[str] = []
        self.unsent: list[str] = []
        self.call_markers = 0
        self._lookalikes = lookalikes.Counts()  # in what was sent, but for the pieces still to be counted
        self._uncounted: list[str] = []
        self._is_in_doubt = False  # the string may already be over, so no more of it is certain

    def release(self, more: str, reader: "Arguments") -> str:
        """Take more text, and give the JSON for all that is certain to belong to the string."""
        text = more
        if self.unsent or not _is_plain(more):
            self.unsent.append(more)
            text = "" if self._is_in_doubt else self._take_certain(reader)
        start = 1 if self.sent else 0
        self.sent.append(text)
        return encode_string(text)[start:-1]

    def _take_certain(self, reader: "Arguments") -> str:
        text = "".join(self.unsent)
        ending = _MAY_END(text, len(text) - closers.WINDOW)
        end = ending.start() if ending else len(text)
        if has_lookalike := _has_lookalike(text):
            end = len(text[:end].rstrip(lookalikes.CHARACTERS)) if ending else end
            if closers.MAY_CLOSE.search(text):
                lookalikes.count(" ".join(self._uncounted), self._lookalikes)
                self._uncounted.clear()
                end = min(end, closers.first_possible(text, self._lookalikes, reader))
        if has_lookalike and end:
            self._uncounted.append(text[:end])
        self._is_in_doubt = len(text) - end > _LONGEST_HELD
        self.unsent = [text[end:]] if end < len(text) else []
        return text[:end]

    def text(self, last: str) -> str:
        return "".join([*self.sent, *self.unsent, last]) if self.sent or self.unsent else last

    def finish(self, encoded: str) -> str:
        """Given JSON that begins with the whole value, give what has not gone out yet, and make room for the next."""
        if self.sent:
            encoded = encoded[len(encode_string("".join(self.sent))) - 1 :]
            self.sent.clear()
            self._uncounted.clear()
            self._is_in_doubt = False
            if self._lookalikes:
                self._lookalikes.clear()
        self.unsent.clear()
        self.call_markers = 0
        return encoded


def keys_named_in(text: str, container: Container) -> frozenset[str]:
    """Keys that a string seems to have swallowed, though no look-alike shows where it ended.

    They are the required keys that it names as keys, and one whose value a lone look-alike opens.
    """
    shape, named = container.shape, set()
    if shape:
        missing = (key for key in shape.required - container.keys if key in text)
        named = {key for key in missing if re.search(rf"""[,{_LOOKALIKES}]\s*{re.escape(key)}["'`]?\s?[:=]""", text)}
    if container.closer != "]" and ("`" in text or '"""' in text):
        for found in _lookalike_openers(text, max(text.rfind("`"), text.rfind('"""')) - closers.WINDOW):
            is_possible = not (shape and shape.keys) or found[2] in shape.keys
            if is_possible and lookalikes.is_last_and_alone(text, found[3], found.end()):
                named.add(found[2])
    return frozenset(named)
