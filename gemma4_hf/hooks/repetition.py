"""Telling a loop from a table or an array, which rightly repeat."""

from ..parsing.markers import CALL, THOUGHT
from .criteria import RowCriteria
from .place import is_single_character
from .tracker import Row

_LONGEST_UNIT = 256
_REPEATS = 4
_SPAN_IN_THOUGHT = 192
_SPAN_ELSEWHERE = 320
_SAMPLE = _SPAN_IN_THOUGHT // 2  # the newest tokens, whose earlier occurrence gives the length of the unit
# Tables and arrays rightly repeat. They are told by being spelt mostly in single characters, as digits always are.
_DATA_SHARE = 0.6
_DATA_REPEATS = 128
_LONGEST_SPAN = 2048


class RepetitionCriteria(RowCriteria):
    """Stops a row whose turn repeats the same tokens over and over: a word, a sentence, a thought or a call."""

    def _stops(self, row: Row) -> bool:
        written = row.length - row.place.turn_start
        if written < _SPAN_IN_THOUGHT or not (unit := _shortest_period(row.ids)):
            return False
        span = max(_SPAN_IN_THOUGHT if row.place.phase == "thought" else _SPAN_ELSEWHERE, _REPEATS * unit)
        if _is_data(row.ids[-unit:]):
            span = max(span, min(_DATA_REPEATS * unit, _LONGEST_SPAN))
        return span <= written and row.ids[-span:-unit] == row.ids[unit - span :]


def _shortest_period(ids: list[int]) -> int | None:
    recent = "".join(map(chr, ids[-_SAMPLE - _LONGEST_UNIT :]))  # as text, for its fast search
    earlier = recent.rfind(recent[-_SAMPLE:], 0, -1)
    return None if earlier < 0 else len(recent) - _SAMPLE - earlier


def _is_data(unit: list[int]) -> bool:
    has_structure = CALL.id in unit or THOUGHT.id in unit
    return not has_structure and sum(map(is_single_character, unit)) >= _DATA_SHARE * len(unit)
