"""The turns that a dataset asks of the model: for each, the history before it and what the row has there."""

from collections.abc import Iterator

from ..batch.input import is_first_process
from ..core.errors import UserError, first_line
from ..core.json_values import plain_json
from ..core.types import Json, JsonObject
from ..files.records import Record
from ..files.row_file import RowFile
from ..training.conversations import Transcript
from ..training.examples import was_unreadable
from ..training.rows import DatasetRow, DatasetRows, Faults, Rows, find_misfit, read_shared_tools


class Questions:
    """Each is a record that a batch can answer. All are read once at the start, to count them and report faults."""

    def __init__(self, rows: Rows | RowFile, shared_tools: Json) -> None:
        self._rows = DatasetRows(list(rows) if isinstance(rows, Iterator) else rows)
        self._shared_tools = read_shared_tools(shared_tools)
        unread, unfit = Faults(), Faults()
        self.total = sum(1 for _ in self._read(unread, unfit))
        self.rows_left_out, self.turns_left_out = unread.count, unfit.count
        if not self.total:
            raise UserError(f"There is no turn to score. {unfit.first or unread.first or 'The input has no rows.'}")
        if is_first_process():
            unread.tell(f"Conversations left out: {unread.count:,}")
            unfit.tell(f"Turns left out, since the row's own call doesn't fit its tool: {unfit.count:,}")

    def __iter__(self) -> Iterator[Record]:
        # A record's line gives it its seed, and turns share lines, so they are numbered instead.
        return (Record(index, value) for index, value in enumerate(self._read(Faults(), Faults())))

    def _read(self, unread: Faults, unfit: Faults) -> Iterator[JsonObject]:
        for row in self._rows:
            before = unfit.count
            try:
                turns = list(_turns_of(row, row.read(self._shared_tools), unfit))
            except (TypeError, ValueError, RecursionError) as error:
                unread.add(row, first_line(error))
                continue
            if not turns and unfit.count == before:
                unread.add(row, "it has no message of the assistant to compare with. Add the right answer at its end")
            yield from turns


def _turns_of(row: DatasetRow, transcript: Transcript, unfit: Faults) -> Iterator[JsonObject]:
    cells = row.record.value if isinstance(row.record.value, dict) else {}
    entries, messages = transcript.history(), transcript.messages
    start, asked = None, ""
    for entry, following in zip(entries, [*entries[1:], None], strict=True):
        if entry.role != "assistant":
            asked = entry.text if entry.role == "user" else asked
            continue
        start = entry.index if start is None else start
        if not entry.calls and following and following.role == "assistant":
            continue  # the model would write both in one go
        first, start = start, None
        is_disowned = messages[entry.index].get("weight") == 0 and (entry.text or entry.calls)
        if not first or is_disowned or any(map(was_unreadable, entry.calls)):
            continue
        misfits = (find_misfit(transcript, call.name, call.arguments) for call in entry.calls)
        if reason := next(filter(None, misfits), None):
            unfit.add(row, reason)
            continue
        yield {
            "messages": messages[:first],
            "tools": transcript.specs,
            "expected_calls": [{"name": call.name, "arguments": call.arguments} for call in entry.calls],
            "expected_content": entry.text,
            "question": asked,
            "row": row.number,
            "message": transcript.places[first],
            "id": plain_json(cells.get("id")),
            "category": "" if cells.get("category") is None else str(cells["category"]).strip(),
        }
