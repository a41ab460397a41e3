"""A delimited string as it is being written, and the repairs for one that lost its closing delimiter."""

import re
from json.encoder import encode_basestring as encode_string

from ..markers import CALL_END
from .faults import Malformed
from .values import SCALAR, brackets_balance

_KEY = r"""[^\s,:{}\[\]()"'<>=]{1,64}"""
_GAP = r"\s{0,8}"
_CLOSING = rf"\}}{re.escape(CALL_END)}{_GAP}"
_NEXT_KEY = re.compile(rf",{_GAP}({_KEY}):{_GAP}\Z")
_END_OF_CALL = re.compile(rf"{_CLOSING}\Z")
# Every start of the two endings above. Such text is held back, since a repair may take it out of the string.
_MAY_BE_SYNTAX = re.compile(rf"(?:,{_GAP}(?:{_KEY}(?::{_GAP})?)?|\}}|{_CLOSING})\Z")
_LONGEST_ENDING = 82
_ARGUMENT = re.compile(rf",{_GAP}{_KEY}:{_GAP}(?:[\[{{\"']|(?:{SCALAR}){_GAP}(?:,|\Z))")

STRAY_DELIMITER = (
    "a string delimiter is missing or out of place; write one before and one after each string, and none inside it"
)


class StringBuffer:
    """The string being read, in two parts: what has gone out as JSON, and what has not."""

    def __init__(self) -> None:
        self.sent: list[str] = []
        self.unsent: list[str] = []
        self.call_markers = 0

    def release(self, more: str, may_repair: bool) -> str:
        """Take more text, and give the JSON for all that is certain to belong to the string."""
        text = more
        if self.unsent:
            text = "".join(self.unsent) + more
            self.unsent.clear()
        if may_repair and ("," in text or "}" in text):
            ending = _MAY_BE_SYNTAX.search(text, len(text) - _LONGEST_ENDING)
            if ending:
                self.unsent.append(ending[0])
                text = text[: ending.start()]
        start = 1 if self.sent else 0
        self.sent.append(text)
        return encode_string(text)[start:-1]

    def text(self, last: str) -> str:
        return "".join([*self.sent, *self.unsent, last]) if self.sent or self.unsent else last

    def finish(self, encoded: str) -> str:
        """Given the JSON of the whole value, give what has not gone out yet, and make room for the next string."""
        if self.sent:
            encoded = encoded[len(encode_string("".join(self.sent))) - 1 :]
            self.sent.clear()
        self.unsent.clear()
        self.call_markers = 0
        return encoded


def split_next_key(text: str) -> tuple[str, str] | None:
    """For a string that ends like `x,key:`, the two parts: its delimiter may really open the key's value."""
    found = _NEXT_KEY.search(text, len(text) - _LONGEST_ENDING)
    return found and (text[: found.start()], found[1])


def strip_end_of_call(text: str) -> str | None:
    """For a string that ran on over its call's closing brace and marker, the text before them."""
    found = _END_OF_CALL.search(text, len(text) - _LONGEST_ENDING)
    return found and text[: found.start()]


def check_unclosed(text: str) -> None:
    """Refuse to close a string that may have swallowed brackets or other arguments."""
    if not brackets_balance(text) or _ARGUMENT.search(text):
        raise Malformed(STRAY_DELIMITER)
