"""Stopping criteria that know the format."""

import torch
from transformers import StoppingCriteria

from ..core.errors import check_count
from ..core.internals import prompt_length
from ..core.types import Tokenizer
from ..parsing.calls.call import CallRules
from ..parsing.ids import IdReader
from ..parsing.markers import CALL, THOUGHT
from ..parsing.parser import as_prompt
from ..parsing.turn import Turn, discard
from ..parsing.vocabulary import vocabulary_of
from ..tools.tool import Tool
from .place import is_single_character
from .tracker import LONGEST_DRAFT, Row, follow

_LONGEST_UNIT = 256
_REPEATS = 4
_SPAN_IN_THOUGHT = 192
_SPAN_ELSEWHERE = 320
_SAMPLE = _SPAN_IN_THOUGHT // 2  # the newest tokens, whose earlier occurrence gives the length of the unit
# Tables and arrays rightly repeat. They are told by being spelt mostly in single characters, as digits always are.
_DATA_SHARE = 0.6
_DATA_REPEATS = 128
_LONGEST_SPAN = 2048
_MOST_ROWS = 1024  # beams fork without end


class RowCriteria(StoppingCriteria):
    """A criterion that judges each row by itself, on the host."""

    def __call__(self, input_ids: torch.Tensor, scores: object = None, **kwargs: object) -> torch.Tensor:
        return torch.tensor(list(map(self._stops, follow(input_ids))), dtype=torch.bool, device=input_ids.device)

    def _stops(self, row: Row) -> bool:
        raise NotImplementedError


class TurnEndCriteria(RowCriteria):
    """Stops a row at `<eos>`, `<turn|>` or `<|tool_response>`, whatever the checkpoint's config says."""

    def _stops(self, row: Row) -> bool:
        # A drafted block may run on past its end token, while the prompt's end tokens must not count.
        end = row.place.latest_end
        if end < max(row.length - LONGEST_DRAFT, 0):
            return False
        prompt = prompt_length()
        return end == row.length - 1 or (prompt is not None and end >= prompt)


class MaxToolCallsCriteria(RowCriteria):
    """Stops a row when the turn's `limit`-th call closes."""

    def __init__(self, limit: int) -> None:
        self._limit = check_count("limit", limit, minimum=1)

    def _stops(self, row: Row) -> bool:
        return row.place.calls >= self._limit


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


class AnswerStopCriteria(RowCriteria):
    """Runs a parser beside each row, so that it stops exactly where the reply says that it did."""

    def __init__(
        self, tokenizer: Tokenizer, start: int, tools: list[Tool] | None, stop_strings: tuple[str, ...], only_one: bool
    ) -> None:
        self._start = start  # the prompt's length
        self._rules = CallRules(only_one=only_one)
        self._vocabulary = vocabulary_of(tokenizer)
        self._tools = tools
        self._stop_strings = stop_strings
        self._readers: dict[Row, tuple[IdReader, list[int]]] = {}

    def _stops(self, row: Row) -> bool:
        written = row.since(self._start)
        reader, read = self._readers.get(row, (None, []))
        if reader is None or written[: len(read)] != read:
            prompt = as_prompt(row.ids[: len(row.ids) - len(written)], self._vocabulary)
            turn = Turn(discard, prompt, self._tools, self._rules, stop_strings=self._stop_strings)
            reader, read = IdReader(turn, self._vocabulary), []
        for token_id in written[len(read) :]:
            reader.feed(token_id)
        self._readers[row] = reader, written
        if len(self._readers) > _MOST_ROWS:
            del self._readers[next(iter(self._readers))]
        return reader.turn.has_stopped
