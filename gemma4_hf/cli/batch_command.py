"""`gemma4-hf batch`: a reply for each row of a file."""

from collections.abc import Iterator
from pathlib import Path

from ..batch.answering import Answerer, check_options
from ..batch.input import Survey
from ..batch.output import VERSION, fingerprints, identities, output_row
from ..batch.run import Run, Work, join_processes
from ..core.types import Json, JsonObject, Kwargs
from ..display.text import report
from ..files.records import Record
from ..files.row_file import RowFile
from ..parsing.reply import Reply
from .model_options import Checkpoint


class _Replies:
    version = VERSION

    def __init__(self, file: RowFile, found: Survey, known: list[Json]) -> None:
        self._file, self._flawed, self._known = file, found.flawed, known
        self.total, self.columns = found.rows, found.columns

    def records(self) -> Iterator[Record]:
        return iter(self._file)

    def fingerprints(self, record: Record) -> set[str]:
        return fingerprints(record, self._known)

    def row(self, index: int, record: Record, outcome: Reply | str, seconds: float) -> JsonObject:
        return output_row(index, record, self._known[0], outcome)

    def report_failure(self, row: JsonObject) -> None:
        if row["index"] not in self._flawed:
            report(f"{self._file.path}, {row['error']}")


def run_batch(
    file: RowFile, found: Survey, target: Path, checkpoint: Checkpoint, options: Kwargs, size: int, overwrite: bool
) -> None:
    run_work(_Replies(file, found, identities_of(checkpoint, options)), target, checkpoint, options, size, overwrite)


def identities_of(checkpoint: Checkpoint, options: Kwargs) -> list[Json]:
    return identities(checkpoint.name, {**options, "bits": checkpoint.bits, "dtype": checkpoint.dtype})


def run_work(work: Work, target: Path, checkpoint: Checkpoint, options: Kwargs, size: int, overwrite: bool) -> bool:
    """Returns whether this is the process that wrote the output."""
    check_options(options)
    processes = join_processes()
    model, tokenizer, own = checkpoint.load(processes.device if processes.num_processes > 1 else None)
    run = Run(work, processes, target)
    run.complete(Answerer(model, tokenizer, {**options, **own}), size, overwrite)
    if processes.is_main_process:
        written = work.total - run.resumed
        report(f"Wrote {written} rows to {target}, of which {run.failed} failed. {run.resumed} were there already.")
    return bool(processes.is_main_process)
