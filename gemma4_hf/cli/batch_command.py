"""`gemma4-hf batch`, in one process or many. Each reads the input; the first alone writes the output."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from itertools import islice
from pathlib import Path
from typing import Any

import torch
from accelerate import PartialState
from accelerate.utils import broadcast_object_list, gather_object
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from ..batch.answering import Answerer
from ..batch.input import Survey
from ..batch.output import OutputFile, fingerprints, identities, output_row
from ..core.errors import UserError
from ..display.text import report
from ..files.row_file import RowFile
from ..generation.options import Options
from .model_options import Checkpoint


def run_batch(
    source: RowFile,
    found: Survey,
    target: Path,
    checkpoint: Checkpoint,
    options: Mapping[str, Any],
    batch_size: int,
    overwrite: bool,
) -> None:
    try:
        Options.read(options if options["tools"] else {**options, "tool_choice": "auto"})  # rows may bring tools
    except ValueError as error:
        raise UserError(str(error)) from None
    # Without cpu=True, processes on CPUs would not find each other, and each would do all the work.
    processes = PartialState(cpu=not torch.accelerator.is_available())
    model, tokenizer, own = checkpoint.load(processes.device if processes.num_processes > 1 else None)
    answerer = Answerer(model, tokenizer, {**options, **own})
    known = identities(checkpoint.name, {**options, "bits": checkpoint.bits, "dtype": checkpoint.dtype})
    total, failed = found.rows, 0
    with ExitStack() as stack:
        stack.callback(processes.destroy_process_group)
        output, start = None, 0
        try:
            if processes.is_main_process:
                output = stack.enter_context(closing(OutputFile(target, found.columns, overwrite)))
                start = output.resume(fingerprints(record, known) for record in source)
        except UserError as error:
            broadcast_object_list([str(error)])
            raise
        (start,) = broadcast_object_list([start])
        if isinstance(start, str):
            raise UserError(start)

        console = Console(stderr=True)
        progress = Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=console, disable=not output)
        task = stack.enter_context(progress).add_task("Generating", total=total, completed=start)
        remaining = islice(enumerate(source), start, None)
        while shared := list(islice(remaining, batch_size * processes.num_processes)):
            mine = shared[processes.process_index :: processes.num_processes]
            outcomes = answerer.answer([record for _, record in mine])
            rows = gather_object(
                [output_row(*row, known[0], outcome) for row, outcome in zip(mine, outcomes, strict=True)]
            )
            if output:
                rows.sort(key=lambda row: row["index"])
                output.write(rows, (record for _, record in shared))
                for row in (row for row in rows if row["error"]):
                    failed += 1
                    if row["index"] not in found.flawed:
                        report(f"{source.path}, {row['error']}")
                progress.advance(task, len(rows))
    if output:
        report(f"Wrote {total - start} rows to {target}, of which {failed} failed. {start} were there already.")
