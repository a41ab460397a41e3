"""A dataset's rows, from a list, a `datasets.Dataset` or a file, and the account of those that had a fault."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sized
from datetime import date
from pathlib import Path
from typing import NamedTuple

from ..core.types import Json
from ..display.text import report
from ..files.padding import unpadded
from ..files.records import Record
from ..files.row_file import RowFile
from ..files.tables import Columns
from ..tools.checking import CallChecker
from ..tools.tool import read_tools
from .conversations import LABEL_KEYS, MEDIA_KEYS, MESSAGE_KEYS, TOOL_KEYS, Transcript, read_transcript
from .dataset_tools import read_dataset_tools

Rows = Iterable[Mapping[str, Json]] | str | os.PathLike[str]
_OTHER_COLUMNS = (
    *TOOL_KEYS,
    *LABEL_KEYS,
    *MEDIA_KEYS,
    "system",
    "system_prompt",
    "chat_template_kwargs",
    "answers",
    "calls",
    "completion",
    "id",
    "category",
)
_MOST_REASONS = 20


def dataset_file(path: Path, column: str | None = None, encoding: str | None = None) -> RowFile:
    return RowFile(path, Columns((*MESSAGE_KEYS, "query", "prompt"), _OTHER_COLUMNS, column), encoding)


class DatasetRow(NamedTuple):
    number: int  # from 1
    place: str  # for a person to find it by
    record: Record

    def read(self, shared_tools: list[Json] | None) -> Transcript:
        if self.record.error:
            raise ValueError(self.record.error)
        transcript = read_transcript(self.record.value, shared_tools)
        if self.record.padded:
            transcript.messages = [_without_padding(message) for message in transcript.messages]
        return transcript


def _without_padding(message: Json) -> Json:
    """Its calls have lost theirs already, by their schemas."""
    if _holds_date(message.get("tool_calls")):
        raise ValueError(
            "Arrow has made a date of an argument, so its spelling is lost. Pass the JSON file's path, not a Dataset."
        )
    return {key: value if key == "tool_calls" else unpadded(value) for key, value in message.items()}


def _holds_date(value: Json) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return isinstance(value, date) or any(map(_holds_date, inner))


class DatasetRows:
    def __init__(self, rows: Rows | RowFile) -> None:
        if isinstance(rows, Mapping) or not isinstance(rows, Iterable | os.PathLike):
            raise TypeError(
                f"rows must be a list, a Dataset or a file's path, not {type(rows).__name__}. "
                "Pass [row] for one row, or one split, as in dataset['train']."
            )
        if hasattr(rows, "iterrows"):
            raise TypeError("rows is a DataFrame. Pass Dataset.from_pandas(rows).")
        self._rows = dataset_file(Path(rows)) if isinstance(rows, str | os.PathLike) else rows
        self.total = len(self._rows) if isinstance(self._rows, Sized) else None

    def __iter__(self) -> Iterator[DatasetRow]:
        if isinstance(self._rows, RowFile):
            for number, record in enumerate(self._rows, 1):
                line = f" (line {record.line})" if record.line > number else ""
                yield DatasetRow(number, f"row {number}{line}", record)
            return
        padded = frozenset(MESSAGE_KEYS if hasattr(self._rows, "features") else ())  # a Dataset is kept in Arrow
        for number, row in enumerate(self._rows, 1):
            yield DatasetRow(number, f"row {number} (rows[{number - 1}])", Record(number, row, padded=padded))


def read_shared_tools(tools: Json) -> list[Json] | None:
    """Checked at once, so that one mistake isn't reported for each row."""
    specs = None if tools is None else read_dataset_tools(tools)
    read_tools(specs)
    return specs


def find_misfit(transcript: Transcript, name: str, arguments: Json) -> str | None:
    """A row that says nothing of tools has nothing to check its calls against."""
    if transcript.tools is None:
        return None
    return CallChecker(transcript.tools, limits=True).find_fault(name, arguments)


class Faults:
    """Rows, by what was wrong with them."""

    def __init__(self) -> None:
        self._places: dict[str, list[str]] = {}
        self.count = 0

    def add(self, row: DatasetRow, reason: str) -> None:
        self._places.setdefault(reason, []).append(row.place)
        self.count += 1

    @property
    def first(self) -> str:
        return next((f"{places[0]}: {reason}" for reason, places in self._places.items()), "")

    def tell(self, heading: str) -> None:
        """On standard error and not in the log, since a reason may quote an argument."""
        if not self.count:
            return
        report(heading)
        reasons = [(reason, list(dict.fromkeys(places))) for reason, places in self._places.items()]
        for reason, places in reasons[:_MOST_REASONS]:
            report(f"- {_some(places)}: {reason}")
        if others := [place for _, places in reasons[_MOST_REASONS:] for place in places]:
            report(f"- For other reasons: {_some(others)}. Pass those rows alone to see why.")


def _some(places: list[str], most: int = 50) -> str:
    return ", ".join(places[:most]) + (f" and {len(places) - most:,} more" if len(places) > most else "")
