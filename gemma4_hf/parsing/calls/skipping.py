"""Finding the end of an invalid call."""

from ..markers import CALL, CALL_END, DELIMITER
from .faults import Step

_BEFORE_A_VALUE = frozenset("{[(,:=")


class Skipper:
    """Reads on to the next call marker outside a string, so that a call quoted in the arguments never runs."""

    def __init__(self, inside: str | None, has_quoted_a_call: bool) -> None:
        self._has_quoted_a_call = has_quoted_a_call
        self._may_have_closed = False
        self._inside = inside
        self._previous = ""

    def step(self, word: str, mark: str) -> Step | None:
        previous, self._previous = self._previous, mark
        if self._may_have_closed:
            # In `§say §note: hi§}⟧` the odd delimiter ends the last string. It does not open one that begins `}⟧`.
            if mark is CALL_END and not word and previous is not DELIMITER:
                return None
            self._may_have_closed = not word and mark in ("}", "]", ")")
        self._has_quoted_a_call |= mark is CALL or mark is CALL_END
        if self._inside is DELIMITER:
            if mark is DELIMITER:
                self._inside = None
        elif self._inside:
            if previous == "\\" and not word:
                self._previous = ""
            elif mark == self._inside:
                self._inside = None
        elif mark is CALL or mark is CALL_END:
            return None
        elif mark is DELIMITER:
            if word or previous not in ('"', "'", "`"):  # in `'x'§` it is spare
                self._inside = mark
                self._may_have_closed = bool(word.strip()) and not self._has_quoted_a_call
        elif mark == '"' or (mark in "'`" and previous in _BEFORE_A_VALUE and not word.strip()):
            self._inside = mark
        return self.step
