"""A delimited string as it is being written: how much of it no repair could take back, so that it may be sent."""

import re
from json.encoder import encode_basestring as encode_string

from ..markers import CALL_END
from . import lookalikes

_LOOKALIKES = re.escape(lookalikes.CHARACTERS)
_KEY, _GAP = lookalikes.KEY, lookalikes.GAP
# An ending that may turn out to follow the string, once more is written: `"`, `,key:` or `}⟧`.
_MAY_END = re.compile(
    rf"(?:[{_LOOKALIKES}]{_GAP}|,{_GAP}(?:{_KEY}(?::{_GAP})?)?|\}}(?:{re.escape(CALL_END)}{_GAP})?)\Z"
).search
_is_plain = frozenset(",}" + lookalikes.CHARACTERS).isdisjoint
_has_lookalike = re.compile(f"[{_LOOKALIKES}]").search
_LONGEST_HELD = lookalikes.WINDOW


class StringBuffer:
    """The string being read, in two parts: what has gone out as JSON, and what has not."""

    def __init__(self) -> None:
        self.sent: list[str] = []
        self.unsent: list[str] = []
        self.has_call_marker = False
        self._lookalikes = lookalikes.Counts()  # in what was sent, but for the pieces still to be counted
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
        ending = _MAY_END(text, len(text) - lookalikes.WINDOW)
        end = ending.start() if ending else len(text)
        if has_lookalike := _has_lookalike(text):
            end = len(text[:end].rstrip(lookalikes.CHARACTERS)) if ending else end
            if lookalikes.MAY_CLOSE.search(text):
                lookalikes.count(" ".join(self._uncounted), self._lookalikes)
                self._uncounted.clear()
                end = min(end, lookalikes.first_possible(text, self._lookalikes))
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
        self.has_call_marker = False
        return encoded
