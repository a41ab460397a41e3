"""Asking the model each turn of a dataset, as a batch does, and the row of output that each verdict makes."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ..batch.answering import Answerer, check_options
from ..batch.input import read_row
from ..batch.output import fingerprint, output_row
from ..batch.run import answer_rows, batches
from ..core.errors import check_count
from ..core.models import setting
from ..core.types import Json, JsonObject, Kwargs, Model, Tokenizer
from ..display.progress import progress_bar
from ..display.text import report
from ..files.records import Record
from ..generation.generation import Generation
from ..generation.options import SAMPLING, Options, takes_options, with_our_names
from ..parsing.reply import Reply
from ..prompts.history import read_history, take_think_marker
from ..tools.tool import read_tools
from ..training.rows import Rows, read_shared_tools
from .questions import Questions
from .report import VERSION, Report
from .verdicts import judge


@takes_options
def evaluate(
    model: Model, tokenizer: Tokenizer, rows: Rows, *, system: str | None = None, batch_size: int = 8, **options: Any
) -> Report:
    """Score a model's tool calls. For each turn of the assistant in each row, it gets the history before that turn.

    What it writes is compared with the row's calls. No tool is run. It is greedy, unless an option says to sample.

    Args:
        model: The model.
        tokenizer: Its tokenizer or processor.
        rows: A list, a `datasets.Dataset` or a file's path, in any shape that `read_conversation` reads.
        system: The system prompt, for the rows that have none.
        batch_size: How many turns to generate at a time.
        options: Those of `stream`. `tools` are for the rows that have none.
    """
    check_count("batch_size", batch_size, minimum=1)
    options = greedy_unless_asked(with_our_names(options))
    options["tools"] = read_shared_tools(options.get("tools"))
    check_options(options)
    Generation(model, tokenizer, Options())  # a fault of the model is no row's
    if (setting(model, options, "num_return_sequences") or 1) > 1:
        raise ValueError("A turn gets one verdict. Leave out num_return_sequences.")
    options["system"] = system
    scoring = Scoring(Questions(rows, options["tools"]), _name_of(model), None, options)
    answerer = Answerer(model, tokenizer, options)
    turns: list[JsonObject] = []
    with progress_bar("Scoring", scoring.total) as advance:
        for batch in batches(scoring.records(), batch_size):
            turns += answer_rows(scoring, answerer, batch)
            advance(len(batch))
    failed = [turn for turn in turns if turn["error"]]
    if len(failed) == len(turns):
        raise ValueError(f"No turn could be generated. {failed[0]['error']}")
    for turn in failed:
        scoring.report_failure(turn)
    return Report(turns)


def _name_of(model: Model) -> str:
    """A model with an adapter has the name of its base."""
    name = model.config.name_or_path or "the model"
    return f"{name} with an adapter" if getattr(model, "peft_config", None) else name


def greedy_unless_asked(options: Kwargs) -> JsonObject:
    """Gemma's checkpoints sample by default, which would add noise to every comparison."""
    is_asked = any(options.get(name) is not None for name in (*SAMPLING, "do_sample", "generation_config"))
    return dict(options) if is_asked else {**options, "do_sample": False}


class Scoring:
    """The work of a run. `settings` are what its fingerprints cover, beside the turns."""

    version = VERSION

    def __init__(self, questions: Questions, model_name: str, settings: Json, options: Kwargs) -> None:
        self._questions, self._model_name, self._settings = questions, model_name, ["eval", settings]
        self._thinking, self._system = bool(options.get("thinking")), options.get("system")
        self.total, self.columns = questions.total, list[str]()

    def records(self) -> Iterator[Record]:
        return map(self._prepared, self._questions)

    def _prepared(self, record: Record) -> Record:
        """A model that doesn't think isn't shown the row's thoughts, which often give the next call away."""
        turn, messages = record.value, record.value["messages"]
        tools = [[tool.name, tool.description, tool.parameters] for tool in read_tools(turn["tools"]) or ()]
        bare = [{key: value for key, value in message.items() if key != "reasoning"} for message in messages]
        thinks = self._thinking or take_think_marker(read_history(read_row(record, self._system)[0]))
        # Two runs may differ in their system prompts and tools, and still be compared.
        said = [message for message in bare if message["role"] != "system"]
        key = fingerprint(said, [turn["expected_calls"], turn["expected_content"]])
        covered = {**turn, "tools": tools}
        return replace(record, value={**turn, "messages": messages if thinks else bare, "key": key}, cells=covered)

    def fingerprints(self, record: Record) -> set[str]:
        return {fingerprint(record.cells, self._settings)}

    def row(self, index: int, record: Record, outcome: Reply | str, seconds: float) -> JsonObject:
        turn = record.value
        return {
            **output_row(index, record, self._settings, outcome),
            "format_version": VERSION,
            "error": f"row {turn['row']}: {outcome}" if isinstance(outcome, str) else "",
            "fingerprint": fingerprint(record.cells, self._settings),
            "verdict": judge(turn["expected_calls"], outcome, read_tools(turn["tools"])),
            **{name: turn[name] for name in ("row", "message", "category", "question", "expected_content", "key")},
            "expected_calls": json.dumps(turn["expected_calls"], ensure_ascii=False),
            "seconds": round(float(seconds), 4),
            "model": self._model_name,
            "total_turns": self.total,
            "rows_left_out": self._questions.rows_left_out,
            "turns_left_out": self._questions.turns_left_out,
        }

    def report_failure(self, row: JsonObject) -> None:
        report(row["error"])
