"""`gemma4-hf eval`: a verdict for each turn in a file of conversations, and the report."""

from pathlib import Path

from ..core.types import Json, Kwargs
from ..evaluation.questions import Questions
from ..evaluation.report import Report
from ..evaluation.scoring import Scoring, greedy_unless_asked
from .batch_command import identities_of, run_work
from .model_options import Checkpoint


def run_eval(
    questions: Questions, target: Path, checkpoint: Checkpoint, options: Kwargs, size: int, overwrite: bool
) -> None:
    options = greedy_unless_asked(options)
    settings = [identities_of(checkpoint, options)[0], _weights_in(Path(checkpoint.name))]
    if run_work(Scoring(questions, checkpoint.name, settings, options), target, checkpoint, options, size, overwrite):
        Report.load(target).print()


def _weights_in(folder: Path) -> list[Json]:
    """A fine-tune is often saved again under its old name, and must not be given the old one's score."""
    files = [*folder.glob("*.safetensors"), *folder.glob("*.bin"), *folder.glob("checkpoint-*/*.safetensors")]
    return sorted([file.relative_to(folder).as_posix(), file.stat().st_size, file.stat().st_mtime_ns] for file in files)
