"""The loop of a run, in one process or many. Each reads the input; the first alone writes the output."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from time import perf_counter
from typing import Protocol

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list, gather_object

from ..core.errors import UserError
from ..core.types import JsonObject
from ..display.progress import progress_bar
from ..files.records import Record
from ..parsing.reply import Reply
from .answering import Answerer
from .output import OutputFile, with_seeded_ids


class Work(Protocol):
    """What `batch` and `eval` differ in: the records to answer, and the row of output that each one makes."""

    version: int
    total: int
    columns: list[str]

    def records(self) -> Iterator[Record]: ...
    def fingerprints(self, record: Record) -> set[str]: ...
    def row(self, index: int, record: Record, outcome: Reply | str, seconds: float) -> JsonObject: ...
    def report_failure(self, row: JsonObject) -> None: ...


def answer_rows(work: Work, answerer: Answerer, batch: list[tuple[int, Record]]) -> list[JsonObject]:
    started = perf_counter()
    outcomes = answerer.answer([record for _, record in batch])
    seconds = (perf_counter() - started) / max(len(batch), 1)
    rows = []
    for (index, record), outcome in zip(batch, outcomes, strict=True):
        if isinstance(outcome, Reply) and answerer.seed is not None:
            outcome = with_seeded_ids(outcome, answerer.seed, index)
        rows.append(work.row(index, record, outcome, seconds))
    return rows


def batches(records: Iterable[Record], size: int, start: int = 0) -> Iterator[list[tuple[int, Record]]]:
    remaining = islice(enumerate(records), start, None)
    while batch := list(islice(remaining, size)):
        yield batch


def join_processes() -> PartialState:
    # Without cpu=True, processes on CPUs would not find each other, and each would do all the work.
    return PartialState(cpu=not torch.accelerator.is_available())


class Run:
    """`resumed` rows were in the output already, and `failed` of the new ones have an error."""

    def __init__(self, work: Work, processes: PartialState, target: Path) -> None:
        self._work, self._processes, self._target = work, processes, target
        self._output: OutputFile | None = None
        self.resumed = self.failed = 0

    def complete(self, answerer: Answerer, batch_size: int, overwrite: bool) -> None:
        work, processes = self._work, self._processes
        try:
            self.resumed = self._on_first(lambda: self._resume(overwrite))
            with progress_bar("Generating", work.total, self.resumed, processes.is_main_process) as advance:
                for shared in batches(work.records(), batch_size * processes.num_processes, self.resumed):
                    mine = shared[processes.process_index :: processes.num_processes]
                    rows = gather_object(answer_rows(work, answerer, mine))
                    self.failed += self._on_first(partial(self._write, rows, shared))
                    advance(len(rows))
        finally:
            if self._output:
                self._output.close()
            processes.destroy_process_group()

    def _on_first(self, action: Callable[[], int]) -> int:
        """The first process's count, or its error, in every process. Otherwise the others would wait for it."""
        outcome: int | str = 0
        if self._processes.is_main_process:
            try:
                outcome = action()
            except UserError as error:
                outcome = str(error)
        (outcome,) = broadcast_object_list([outcome])
        if isinstance(outcome, str):
            raise UserError(outcome)
        return outcome

    def _resume(self, overwrite: bool) -> int:
        self._output = OutputFile(self._target, self._work.version, self._work.columns, overwrite)
        return self._output.resume(map(self._work.fingerprints, self._work.records()))

    def _write(self, rows: list[JsonObject], batch: list[tuple[int, Record]]) -> int:
        assert self._output
        rows.sort(key=lambda row: row["index"])
        self._output.write(rows, (record for _, record in batch))
        failed = [row for row in rows if row["error"]]
        for row in failed:
            self._work.report_failure(row)
        return len(failed)
