"""From the rows of a batch file to replies, several at a time. A row that fails becomes the text of its error."""

import json
from collections.abc import Sequence

import torch
from torch.nn.functional import pad

from ..core import internals
from ..core.errors import UserError, first_line
from ..core.log import log_once
from ..core.models import to_model
from ..core.types import Json, Kwargs, Model, Tokenizer
from ..decoding import media, memory
from ..decoding.loop import running
from ..files.records import Record
from ..generation.generate_call import GenerateCall
from ..generation.generation import Generation
from ..generation.options import SAMPLING, Options, with_sampling
from ..hooks.tool_calls import GrammarTooComplex
from ..parsing.markers import PAD
from ..parsing.reply import Reply
from ..tools.tool import read_tools
from .input import read_row

_SEEDS_APART = 1_000_003


def generate_replies(generation: Generation, prompts: Sequence[Kwargs], seeds: Sequence[int] = ()) -> list[Reply]:
    """A reply for each prompt. An assistant model serves one row at a time, and media aren't batched."""
    goes_alone = generation.options.generate.get("assistant_model") or any(one.keys() & media.NAMES for one in prompts)
    if goes_alone and len(prompts) > 1:
        alone = ((prompts[row : row + 1], seeds[row : row + 1]) for row in range(len(prompts)))
        return [reply for one in alone for reply in generate_replies(generation, *one)]
    with running(generation.model):
        rows = [prompt["input_ids"][0] for prompt in prompts]
        width = max(map(len, rows))
        ids = torch.stack([pad(row, (width - len(row), 0), value=PAD.id) for row in rows])
        padded = {"input_ids": ids, "attention_mask": (ids != PAD.id).long()}
        inputs = to_model(prompts[0] if goes_alone else padded, generation.model)
        call = GenerateCall(generation, width, seeds=seeds)
        output = generation.model.generate(**inputs, **call.arguments({}))
        return [call.read_reply(ids, row) for row, ids in enumerate(internals.sequences_of(output).cpu())]


def check_options(options: Kwargs) -> None:
    """Before any row, so that one mistake isn't reported as the failure of each."""
    try:
        Options.read(options if options.get("tools") else {**options, "tool_choice": "auto"})  # rows may bring tools
    except ValueError as error:
        raise UserError(str(error)) from None


class Answerer:
    def __init__(self, model: Model, tokenizer: Tokenizer, options: Kwargs) -> None:
        self._model = model
        self._tokenizer = tokenizer
        self.seed = None if (seed := options.get("seed")) is None else int(seed)
        self._system = options.get("system")
        self._tools = read_tools(options.get("tools"))
        others = {name: value for name, value in options.items() if name not in (*SAMPLING, "seed", "system")}
        others["tools"] = self._tools
        self._options = with_sampling(others, {name: options.get(name) for name in SAMPLING})

    def answer(self, records: list[Record]) -> list[Reply | str]:
        outcomes: dict[int, Reply | str] = {}
        # One grammar serves a whole generate(), so rows with tools of their own go in groups.
        generations: dict[str, Generation] = {}
        groups: dict[Generation, dict[int, Kwargs]] = {}
        for index, record in enumerate(records):
            try:
                messages, own_tools = read_row(record, self._system, self._tools)
                if (key := json.dumps(own_tools, default=repr)) not in generations:
                    generations[key] = self._generation(own_tools)
                prompt = generations[key].prompt(messages)
                groups.setdefault(generations[key], {})[index] = prompt
            except Exception as error:  # a row can be wrong in any way, and none may end the run
                outcomes[index] = first_line(error)
        for generation, prompts in groups.items():
            rows = [(records[index].line, prompt) for index, prompt in prompts.items()]
            outcomes.update(zip(prompts, self._generate(generation, rows), strict=True))
        return [outcomes[index] for index in range(len(records))]

    def _generation(self, own_tools: Json) -> Generation:
        given = self._options if own_tools is None else {**self._options, "tools": own_tools}
        return Generation(self._model, self._tokenizer, Options.read(given))

    def _generate(self, generation: Generation, rows: list[tuple[int, Kwargs]]) -> list[Reply | str]:
        # Each line has a seed of its own, so that neither its neighbours nor a resumed run change it.
        seeds = [] if self.seed is None else [self.seed * _SEEDS_APART + line for line, _ in rows]
        try:
            return [*generate_replies(generation, [prompt for _, prompt in rows], seeds)]
        except RuntimeError as error:
            if not (memory.is_out_of_memory(error) or isinstance(error, GrammarTooComplex)):
                raise
            memory.release(error)
            if len(rows) == 1:
                return [first_line(error)]
        log_once(self, "A batch ran out of memory or was too much for the grammar, so it is tried again in halves.")
        half = len(rows) // 2
        return self._generate(generation, rows[:half]) + self._generate(generation, rows[half:])
