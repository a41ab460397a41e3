"""What `build_dataset` takes in time and memory, on public datasets and on ten times as much."""

import json
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

from gemma4_hf import build_dataset
from tests.support import read_rows

from .measuring import table, timed


def dataset(tokenizer, data: Path) -> None:
    def measure(path: Path, times: int) -> list[str]:
        rows = read_rows(path) if path.suffix == ".jsonl" else json.loads(path.read_text(encoding="utf-8"))
        with tempfile.TemporaryDirectory() as folder:
            larger = Path(folder, path.name)
            text = "\n".join(map(json.dumps, rows * times)) if path.suffix == ".jsonl" else json.dumps(rows * times)
            larger.write_text(text, encoding="utf-8")
            build = partial(build_dataset, tokenizer, larger, thinking=True)
            seconds = timed(build)
            tracemalloc.start()
            examples = build()
            kept, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
        tokens = sum(len(example["input_ids"]) for example in examples)
        counts = [f"{count:,}" for count in (len(rows) * times, len(examples), tokens)]
        return [f"`{path.name}`", *counts, *(f"{figure:.1f}" for figure in (seconds, kept / 1e6, peak / 1e6))]

    table(
        ["File", "Conversations", "Training rows", "Tokens", "Seconds", "Result, MB", "Peak, MB"],
        (measure(path, times) for path in sorted((data / "datasets").iterdir()) for times in (1, 10)),
    )
