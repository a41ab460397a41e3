"""From the rows of a batch file to replies. A row that fails becomes the text of its error."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import torch
from transformers.utils.chat_template_utils import get_json_schema

from ..generation.batching import Inputs, generate_replies
from ..generation.generation import Generation
from ..generation.options import DEFAULTS, Options
from ..generation.sampling import SAMPLING, with_sampling
from ..hooks.tool_calls import GrammarTooComplex
from ..parsing.reply import Reply
from ..tools.hints import Model, Tokenizer
from ..tools.tool import Tool
from .batch_input import read_row
from .errors import first_line
from .files import Record

_SEEDS_APART = 1_000_003
_FIRST_OPTIONS = ("thinking", "thinking_budget", "tool_choice", "max_new_tokens")


def identities(model: str, options: Mapping[str, Any]) -> list[Any]:
    """What a stored fingerprint may cover: this run's settings, or those as an earlier release described them."""
    tools = options["tools"] or ()
    described = [[tool.name, tool.description, tool.parameters] for tool in tools]
    # True was once the default, and so was left out.
    variants = [options, *[{**options, "constrain": DEFAULTS["constrain"]}] * (options["constrain"] is True)]
    return [_identity(model, one, some) for one in variants for some in (described, [*map(_as_first_described, tools)])]


def _as_first_described(tool: Tool) -> list[Any]:
    with suppress(Exception):  # what it refuses was in no such run
        schema = get_json_schema(tool.function)["function"]  # type: ignore[arg-type]
        return [schema["name"], schema["description"], schema["parameters"]]
    return [tool.name, tool.description, tool.parameters]


def _identity(model: str, options: Mapping[str, Any], tools: list[Any]) -> list[Any]:
    """If this changes for the same options, old runs can't resume."""
    others = options.keys() - {"tools", *_FIRST_OPTIONS}
    changed = {name: options[name] for name in others if options[name] != DEFAULTS.get(name)}
    return [model.rstrip("/"), tools, *(options[name] for name in _FIRST_OPTIONS), *([changed] if changed else [])]


class Answerer:
    def __init__(self, model: Model, tokenizer: Tokenizer, options: Mapping[str, Any]) -> None:
        self._model = model
        self._tokenizer = tokenizer
        self._seed = options.get("seed")
        self._system = options.get("system")
        others = {name: value for name, value in options.items() if name not in (*SAMPLING, "seed", "system")}
        self._options = with_sampling(others, {name: options.get(name) for name in SAMPLING})

    def answer(self, records: list[Record]) -> list[Reply | str]:
        outcomes: dict[int, Reply | str] = {}
        # One grammar serves a whole generate(), so rows with tools of their own go in groups.
        generations: dict[str, Generation] = {}
        groups: dict[Generation, dict[int, Inputs]] = {}
        for index, record in enumerate(records):
            try:
                messages, own_tools = read_row(record, self._system)
                if (key := json.dumps(own_tools)) not in generations:
                    generations[key] = self._generation(own_tools)
                prompt = generations[key].prompt(messages)
                groups.setdefault(generations[key], {})[index] = prompt
            except Exception as error:  # a row can be wrong in any way, and none may end the run
                outcomes[index] = first_line(error)
        for generation, prompts in groups.items():
            rows = [(records[index].line, prompt) for index, prompt in prompts.items()]
            outcomes.update(zip(prompts, self._generate(generation, rows), strict=True))
        return [outcomes[index] for index in range(len(records))]

    def _generation(self, own_tools: Any) -> Generation:
        given = self._options if own_tools is None else {**self._options, "tools": own_tools}
        return Generation(self._model, self._tokenizer, Options.read(given))

    def _generate(self, generation: Generation, rows: list[tuple[int, Inputs]]) -> list[Reply | str]:
        # Each line has a seed of its own, so that neither its neighbours nor a resumed run change it.
        seeds = [] if self._seed is None else [self._seed * _SEEDS_APART + line for line, _ in rows]
        try:
            return [*generate_replies(generation, [prompt for _, prompt in rows], seeds)]
        except (torch.OutOfMemoryError, GrammarTooComplex) as error:
            if len(rows) == 1:
                return [first_line(error)]
        # Outside the handler, so that the failed attempt's memory is free again.
        half = len(rows) // 2
        return self._generate(generation, rows[:half]) + self._generate(generation, rows[half:])
