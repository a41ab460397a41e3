"""Guessing that text goes on as it did when it was last seen."""

from typing import Any

_LONGEST_MATCH = 256
_PASSAGE = 24  # a match this long shows that a passage is being copied
_NEARBY = 200


class Copier:
    """Each id is one character of a string, so that Python's own search does the work."""

    def __init__(self, ids: Any) -> None:
        """`ids` is a NumPy array."""
        # NumPy makes the string several times faster than a codec does, but drops zeros at its end.
        self.text: str = ids.astype("u4").view(f"U{len(ids)}").item().ljust(len(ids), "\0") if len(ids) else ""
        self._source = self._matched = 0  # where the latest match ends, and how much it counts for
        self._left_at = self._left_when = 0  # where in its source, and in the text, a passage last broke off

    def extend(self, ids: list[int]) -> None:
        for character in map(chr, ids):
            if self._matched and self.text[self._source : self._source + 1] == character:
                self._source, self._matched = self._source + 1, self._matched + 1
                continue
            if self._matched >= _PASSAGE:
                self._left_at, self._left_when = self._source, len(self.text)
            self._matched = 0
        self.text += "".join(map(chr, ids))

    def guess(self, most: int) -> tuple[str, int]:
        """What followed the longest earlier match of the ending, and the length of that match."""
        if not self._matched and self._left_when and len(self.text) - self._left_when < _NEARBY:
            self._resume()
        if self._matched < _PASSAGE:
            self._search()
        return (self.text[self._source : self._source + most] if self._matched else ""), self._matched

    def _resume(self) -> None:
        """After an edit, a copy most often goes on from just past where it broke off."""
        end = min(self._left_at + _NEARBY, self._left_when)
        for length in (6, 4, 2):
            if (start := self.text.find(self.text[-length:], self._left_at, end)) >= 0:
                self._source, self._matched = start + length, 3 * length
                return

    def _search(self) -> None:
        """One sweep backwards, which looks for a longer match each time that it finds one."""
        text, end = self.text, len(self.text) - 1
        while self._matched < min(_LONGEST_MATCH, end):
            length = self._matched + 1
            start = text.rfind(text[-length:], 0, end)
            if start < 0:
                return
            end = start + length
            while length < min(_LONGEST_MATCH, end) and text[end - length - 1] == text[-length - 1]:
                length += 1
            self._source, self._matched = end, length
            end -= 1
