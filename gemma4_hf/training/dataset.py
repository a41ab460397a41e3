"""A whole dataset as training rows."""

from functools import partial

from ..core.errors import first_line
from ..core.types import Tokenizer
from ..display.progress import progress_bar
from ..display.text import report
from ..prompts.build import build_prompt
from ..prompts.history import PastCall, take_think_marker
from ..tools.tool import ToolSpecs
from .conversations import Transcript
from .examples import Example, examples_of
from .rows import DatasetRows, Faults, Rows, find_misfit, read_shared_tools


def build_dataset(
    tokenizer: Tokenizer, rows: Rows, *, tools: ToolSpecs | None = None, thinking: bool = False
) -> list[Example]:
    """The rows of `input_ids` and `labels` that `build_examples` makes of each conversation, for `Dataset.from_list`.

    A conversation that can't be read is left out, and a call that doesn't fit its tool gets no labels. Standard error
    shows the progress, and then how many of each there were and why. If nothing is left, it raises a ValueError.

    Args:
        tokenizer: A tokenizer or processor.
        rows: A list, a `datasets.Dataset` or a file's path, in any shape that `read_conversation` reads.
        tools: Functions or schemas, for the rows that have none.
        thinking: Ask for thoughts, and train on them. Otherwise they are left out.
    """
    shared_tools, dataset = read_shared_tools(tools), DatasetRows(rows)
    build_prompt(tokenizer, [{"role": "user", "content": "."}])  # a fault of the tokenizer is no row's
    examples: list[Example] = []
    left_out, misfits, count, unused_thoughts = Faults(), Faults(), 0, 0
    ids: dict[int, int] = {}  # rows share one int object for each token, which is a third of the memory
    with progress_bar("Reading", dataset.total) as advance:
        for row in dataset:
            count, reasons = row.number, list[str]()
            try:
                transcript = row.read(shared_tools)
                made = examples_of(tokenizer, transcript, thinking, partial(_is_sound, transcript, reasons))
            except (TypeError, ValueError, RecursionError) as error:
                left_out.add(row, first_line(error))
            else:
                for reason in reasons:
                    misfits.add(row, reason)
                if not made:
                    left_out.add(row, "it has no message of the assistant that can be learnt")
                unused_thoughts += not thinking and _has_unused_thoughts(transcript)
                examples += ({key: [ids.setdefault(n, n) for n in one[key]] for key in one} for one in made)
            advance(1)
    report(f"Made {len(examples):,} training rows from {count - left_out.count:,} of {count:,} conversations.")
    left_out.tell(f"Conversations left out: {left_out.count:,}")
    misfits.tell(f"Calls that have no labels, since they don't fit their tools: {misfits.count:,}")
    if unused_thoughts:
        report(f"The thoughts of {unused_thoughts:,} conversations are left out. To learn them, pass thinking=True.")
    if not examples:
        raise ValueError(f"There is nothing to train on. {misfits.first or left_out.first or 'Pass some rows.'}")
    return examples


def _is_sound(transcript: Transcript, reasons: list[str], call: PastCall) -> bool:
    if reason := find_misfit(transcript, call.name, call.arguments):
        reasons.append(reason)
    return not reason


def _has_unused_thoughts(transcript: Transcript) -> bool:
    return any("reasoning" in one for one in transcript.messages) and not take_think_marker(transcript.history())
