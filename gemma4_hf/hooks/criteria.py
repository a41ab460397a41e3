"""Stopping criteria that know the format."""

import torch
from transformers import StoppingCriteria

from ..core.errors import check_count
from ..core.internals import prompt_length
from ..core.types import Tokenizer
from ..parsing.calls.call import CallRules
from ..parsing.ids import IdReader
from ..parsing.parser import as_prompt
from ..parsing.turn import Turn, discard
from ..parsing.vocabulary import vocabulary_of
from ..tools.tool import Tool
from .tracker import LONGEST_DRAFT, Row, follow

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
