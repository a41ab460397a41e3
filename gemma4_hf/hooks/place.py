"""Where a row stands in its turn, from its ids alone, so that the hooks work without a tokenizer."""

import codecs
from typing import Literal, NamedTuple

from ..parsing.markers import BOUNDARIES, CALL, CALL_END, DELIMITER, END_IDS, PAD, THOUGHT, THOUGHT_END, TURN, TURN_END

FIRST_BYTE = 238  # the 256 byte tokens start here; markers, whitespace and HTML tags come before
FIRST_CHARACTER = 236_000  # about where the pieces of a single character begin, after all the longer ones
LABEL_TOKENS = 2  # `thought` or a role, and its newline
MOST_THOUGHTS = 2  # in a turn that owes more. Large models' prompts already hold an empty one
_BOUNDARY_IDS = frozenset(marker.id for marker in BOUNDARIES)


class Place(NamedTuple):
    phase: Literal["header", "ready", "thought", "call", "answer", "ended"] = "ready"
    start: int = 0  # the position at which the phase's text begins
    in_string: bool = False
    calls: int = 0  # closed in this turn
    thoughts: int = 0  # opened in this turn
    spent: int = 0  # tokens in the thoughts that have closed
    turn_start: int = 0
    latest_end: int = -1  # the position of the latest end token, of whichever turn

    def after(self, token_id: int, position: int) -> "Place":
        if token_id in _BOUNDARY_IDS:
            return self._after_boundary(token_id, position)
        if self.phase == "ended":
            return self
        if self.phase == "header":  # a role and a newline
            return self._enter("ready", position) if position + 1 >= self.start else self
        if self.phase == "call" and token_id == DELIMITER.id:
            return self._replace(in_string=not self.in_string)
        if self.in_string:
            return self
        if token_id == CALL.id:
            return self._enter("call", position)
        if token_id == THOUGHT.id:
            return self._enter("thought", position, LABEL_TOKENS)._replace(thoughts=self.thoughts + 1)
        if self.phase == "call" and token_id == CALL_END.id:
            return self._enter("ready", position)._replace(calls=self.calls + 1)
        if self.phase == "thought" and token_id == THOUGHT_END.id:
            return self._enter("ready", position)
        return self._replace(phase="answer", start=position) if self.phase == "ready" else self

    def thinking_tokens(self, length: int) -> int:
        """What a row of that length has spent on thinking in this turn, without the labels."""
        return self.spent + (max(length - self.start, 0) if self.phase == "thought" else 0)

    def _enter(self, phase: Literal["ready", "thought", "call"], position: int, label: int = 0) -> "Place":
        return self._replace(phase=phase, start=position + 1 + label, spent=self.thinking_tokens(position))

    def _after_boundary(self, token_id: int, position: int) -> "Place":
        fresh = Place(turn_start=position + 1, latest_end=position if token_id in END_IDS else self.latest_end)
        if token_id == TURN.id:
            return fresh._replace(phase="header", start=position + 1 + LABEL_TOKENS)
        is_over = token_id in END_IDS or (token_id == PAD.id and self.phase == "ended")
        return fresh._replace(phase="ended") if is_over else fresh


def is_single_character(token_id: int) -> bool:
    return token_id >= FIRST_CHARACTER or TURN_END.id < token_id < FIRST_BYTE


def is_inside_character(ids: list[int]) -> bool:
    """After a broken character this is false, since a model might only ever start them."""
    ending = bytes(token_id - FIRST_BYTE if 0 <= token_id - FIRST_BYTE < 0x100 else 0 for token_id in ids[-4:])
    owed = _unfinished(ending)
    return bool(owed) and not (len(owed) == 1 and _unfinished(ending[:-1]))


def _unfinished(text: bytes) -> bytes:
    _, consumed = codecs.utf_8_decode(text, "ignore", False)
    return text[consumed:]
