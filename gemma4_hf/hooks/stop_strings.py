"""Stopping where the parser does: at a stop string in the answer, or at a second call where one is allowed."""

from ..parsing.calls.call import CallRules
from ..parsing.ids import IdReader
from ..parsing.parser import as_prompt
from ..parsing.turn import Turn, discard
from ..parsing.vocabulary import vocabulary_of
from ..tools.hints import Tokenizer
from ..tools.tool import Tool
from .caller import prompt_length
from .criteria import RowCriteria
from .tracker import Row


class AnswerStopCriteria(RowCriteria):
    """Runs a parser beside each row, so that it stops exactly where the reply says that it did."""

    def __init__(
        self, tokenizer: Tokenizer, tools: list[Tool] | None, stop_strings: tuple[str, ...], only_one: bool
    ) -> None:
        self._rules = CallRules(only_one=only_one)
        self._vocabulary = vocabulary_of(tokenizer)
        self._tools = tools
        self._stop_strings = stop_strings
        self._readers: dict[Row, tuple[IdReader, list[int]]] = {}

    def _stops(self, row: Row) -> bool:
        start = prompt_length() or 0
        written = row.since(start)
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


_MOST_ROWS = 1024  # beams fork without end
