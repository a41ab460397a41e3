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

from ..generation.options import Options
from .batch_output import Output, fingerprint, output_row
from .batch_rows import Answerer, flaw_of, identities
from .errors import UserError, report
from .loading import load_model
from .sources import Source


def run_batch(
    source: Source, target: Path, model: str, options: Mapping[str, Any], batch_size: int, overwrite: bool
) -> None:
    total = _check(source, target, options)
    # Without cpu=True, processes on CPUs would not find each other, and each would do all the work.
    processes = PartialState(cpu=not torch.accelerator.is_available())
    answerer = Answerer(*load_model(model, processes.device if processes.num_processes > 1 else None), options)
    known, failed = identities(model, options), 0
    with ExitStack() as stack:
        stack.callback(processes.destroy_process_group)
        output, start = None, 0
        try:
            if processes.is_main_process:
                output = stack.enter_context(closing(Output(target)))
                if overwrite:
                    output.clear()
                start = output.resume({fingerprint(record, one) for one in known} for record in source)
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
                output.write(rows)
                for error_text in filter(None, (row["error"] for row in rows)):
                    failed += 1
                    report(f"{source.path}, {error_text}")
                progress.advance(task, len(rows))
    if output:
        report(f"Wrote {total - start} rows to {target}, of which {failed} failed. {start} were there already.")


def _check(source: Source, target: Path, options: Mapping[str, Any]) -> int:
    """Find what mistakes can be found before the model loads, and count the rows."""
    path = source.path
    assert path
    if path.exists() and not path.is_file():
        raise UserError(f"{path} isn't a regular file. A batch reads its input twice, so save it to one first.")
    total = sum(1 for _ in source)
    if not total:
        raise UserError(f'{path} has no rows. Write one like {{"prompt": "Hello"}} on each line.')
    if all(map(flaw_of, source)):
        first = next(iter(source))
        raise UserError(f"No row of {path} can be read. Line {first.line}: {flaw_of(first)}")
    if target.exists() and target.samefile(path):
        raise UserError(f"The output would replace the input, {path}. Choose another file.")
    try:
        Options.read(options if options["tools"] else {**options, "tool_choice": "auto"})  # rows may bring tools
    except ValueError as error:
        raise UserError(str(error)) from None
    return total
