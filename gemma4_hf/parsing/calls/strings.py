"""A delimited string as it is being written, and the repairs for one that lost its closing delimiter."""

import re
from collections import Counter
from json.encoder import encode_basestring as encode_string

from ..markers import CALL_END
from . import lookalikes
from .faults import Malformed
from .values import SCALAR, brackets_balance

_LOOKALIKES = re.escape(lookalikes.CHARACTERS)
KEY = rf"[^\s,:{{}}\[\]()<>={_LOOKALIKES}]{{1,64}}"
LONGEST_ENDING = 256
_GAP = r"\s{0,8}"
_CLOSING = rf"\}}{re.escape(CALL_END)}{_GAP}"
_NEXT_KEY = re.compile(rf",{_GAP}({KEY}):{_GAP}\Z")
_END_OF_CALL = re.compile(rf"{_CLOSING}\Z")
_ARGUMENT = re.compile(rf",{_GAP}{KEY}:{_GAP}(?:[\[{{\"'`]|(?:{SCALAR}){_GAP}(?:,|\Z))")
_BROKEN_DELIMITER = ('"|>', '<|"|')
# What follows a look-alike that may have closed its string long before the next delimiter.
next_argument = re.compile(rf"[\]}}]{{0,8}},[{{\[]{{0,8}}(?P<key>{KEY}):|,(?=`)").match
# A quick search for the same. It starts with the comma, which is found fastest.
may_hold_slip = re.compile(rf",(?<=[\]}}{_LOOKALIKES}],)(?:[{{\[]{{0,8}}{KEY}:|`)").search

# Every start of an ending that a repair may take out of the string. Such text is held back.
_WORD, _PUNCTUATION = rf"[^\s,:{{}}\[\]{_LOOKALIKES}]+", r"[\s,:{}\[\]]*"
_SYNTAX = rf"[,\]}}](?:{_PUNCTUATION}{_WORD}(?=[,:\]}}]))*{_PUNCTUATION}(?:{_WORD}{_GAP})?"
_MAY_BE_SYNTAX = re.compile(rf"(?:[{_LOOKALIKES}](?:{_SYNTAX})?|,{_GAP}(?:{KEY}(?::{_GAP})?)?|\}}|{_CLOSING})\Z")
_is_plain = frozenset(",}" + lookalikes.CHARACTERS).isdisjoint
_has_lookalike = re.compile(f"[{_LOOKALIKES}]").search
_LONGEST_HELD = LONGEST_ENDING + 32

STRAY_DELIMITER = (
    "a string delimiter is missing or out of place; write one before and one after each string, and none inside it"
)


class StringBuffer:
    """The string being read, in two parts: what has gone out as JSON, and what has not."""

    def __init__(self) -> None:
        self.sent: list[str] = []
        self.unsent: list[str] = []
        self.call_markers = 0
        self._lookalikes: lookalikes.Counts = Counter()  # in what was sent, but for the pieces still to be counted
        self._uncounted: list[str] = []
        self._is_in_doubt = False  # the string may already be over, so no more of it is certain

    def release(self, more: str) -> str:
        """Take more text, and give the JSON for all that is certain to belong to the string."""
        text = more
        if self.unsent or not _is_plain(more):
            self.unsent.append(more)
            text = "" if self._is_in_doubt else self._take_certain()
        start = 1 if self.sent else 0
        self.sent.append(text)
        return encode_string(text)[start:-1]

    def _take_certain(self) -> str:
        text = "".join(self.unsent)
        end = len(text)
        if ending := _MAY_BE_SYNTAX.search(text, end - _LONGEST_HELD):
            end = len(text[: ending.start()].rstrip(lookalikes.CHARACTERS))
            self._is_in_doubt = len(text) - end > _LONGEST_HELD
        if end and "," in text and may_hold_slip(text):
            end = self._up_to_slip(text, end)
        elif end and _has_lookalike(text):
            self._uncounted.append(text[:end])
        self.unsent = [text[end:]] if end < len(text) else []
        return text[:end]

    def _up_to_slip(self, text: str, end: int) -> int:
        lookalikes.count(" ".join(self._uncounted), self._lookalikes)
        self._uncounted.clear()
        for run in lookalikes.unpartnered(text, self._lookalikes, end):
            if next_argument(text, run.end()):
                self._is_in_doubt = True
                return run.start()
        return end

    def text(self, last: str) -> str:
        return "".join([*self.sent, *self.unsent, last]) if self.sent or self.unsent else last

    def finish(self, encoded: str) -> str:
        """Given the JSON of the whole value, give what has not gone out yet, and make room for the next string."""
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


def split_next_key(text: str) -> tuple[str, str] | None:
    """For a string that ends like `x,key:`, the two parts: its delimiter may really open the key's value."""
    found = _NEXT_KEY.search(text, len(text) - LONGEST_ENDING) if text.rstrip().endswith(":") else None
    return found and (text[: found.start()], found[1])


def strip_end_of_call(text: str) -> str | None:
    """For a string that ran on over its call's closing brace and marker, the text before them."""
    found = _END_OF_CALL.search(text, len(text) - LONGEST_ENDING)
    return found and text[: found.start()]


def check_unclosed(text: str) -> None:
    """Refuse to close a string that may have swallowed brackets or other arguments, or whose end may be its closer."""
    may_end_in_closer = text.endswith((*lookalikes.CHARACTERS, *_BROKEN_DELIMITER))
    if may_end_in_closer or lookalikes.ends_unpartnered(text.rstrip()):
        raise Malformed(STRAY_DELIMITER)
    if not brackets_balance(text) or _ARGUMENT.search(text):
        raise Malformed(STRAY_DELIMITER)
