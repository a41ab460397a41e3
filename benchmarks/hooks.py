"""Each hook's cost for one step at the real vocabulary."""

import json
from functools import partial
from importlib.util import find_spec
from statistics import mean

import torch

import gemma4_hf
from gemma4_hf import ToolCallLogitsProcessor

from . import workloads
from .measuring import best_of, table, timed
from .workloads import DELIMITER, PROMPT, encode

BODY = "Water the tomatoes before noon, then move the seedlings into the shade and write down what has come up."
ARGUMENTS = {"count": 12, "note": BODY, "unit": "litres"}
CALL = f"<|tool_call>call:tool0{{count:12,note:§{BODY}§,unit:§litres§}}<tool_call|>".replace("§", DELIMITER)


def make_tool(number: int) -> dict:
    properties = {
        "count": {"type": "integer", "minimum": 0, "maximum": 100 + number},
        "note": {"type": "string"},
        "unit": {"enum": ["litres", f"unit{number}"]},
        f"tags{number}": {"type": "array", "items": {"type": "string", "maxLength": 20 + number}},
    }
    return {"name": f"tool{number}", "parameters": {"type": "object", "properties": properties, "required": ["note"]}}


def per_step(make_hook, before: list[int], written: list[int], scores: torch.Tensor) -> float:
    """The mean over the written tokens, for a new hook that has seen the prompt."""
    hook, ids = make_hook(), torch.tensor([before + written])
    hook(ids[:, : len(before)], scores)
    seconds = []
    for end in range(len(before) + 1, ids.shape[1]):
        results = []
        seconds.append(timed(lambda: results.append(hook(ids[:, :end], scores))))  # noqa: B023 - called at once
        if results[0][0, ids[0, end]].isinf() if results[0].ndim == 2 else results[0].any():
            raise AssertionError("a hook blocked a right token")
    return mean(seconds)


def together(*make_processors):
    processors = [make() for make in make_processors]
    criteria = [gemma4_hf.TurnEndCriteria(), gemma4_hf.MaxToolCallsCriteria(2), gemma4_hf.RepetitionCriteria()]

    def step(ids, scores):
        for processor in processors:
            scores = processor(ids, scores)
        return torch.cat([criterion(ids, scores) for criterion in criteria])

    return step


def steps(tokenizer) -> None:
    tools, scores = [make_tool(number) for number in range(20)], torch.randn(1, len(tokenizer))
    grammar = partial(ToolCallLogitsProcessor, tokenizer, tools)
    set_up = timed(grammar)
    (compiling,) = best_of(5, partial(timed, grammar))
    thought = encode(tokenizer, "<|channel>thought\n") + workloads.prose(tokenizer, 400).ids[:-1]
    call = encode(tokenizer, CALL)
    budget = partial(gemma4_hf.ThinkingBudgetLogitsProcessor, 512, tokenizer=tokenizer, wrap_up=" So.")
    hooks = {
        "Grammar, inside a call": (grammar, call),
        "Grammar, outside a call": (grammar, thought),
        'Grammar, in the thought under `"required"`': (partial(grammar, tool_choice="required"), thought),
        "The budget, the three criteria and an idle grammar, together": (partial(together, budget, grammar), thought),
    }
    contexts = [workloads.prose(tokenizer, length).ids + encode(tokenizer, PROMPT) for length in (1000, 100_000)]
    rows = []
    for name, (make_hook, written) in hooks.items():
        seconds = best_of(5, *(partial(per_step, make_hook, context, written, scores) for context in contexts))
        rows.append([name, *(f"{value * 1e3:.2f}" for value in seconds)])
    table(["ms a step", "1,000-token context", "100,000"], rows)
    rows = [
        ["Preparing the tokenizer, once a process", f"{set_up - compiling:.1f} s"],
        ["Compiling 20 tools", f"{compiling * 1e3:.0f} ms"],
    ]
    if find_spec("xgrammar"):
        rival = (
            _xgrammar(tokenizer, tools[0]["parameters"]),
            contexts[0],
            encode(tokenizer, json.dumps(ARGUMENTS)),
            scores.clone(),
        )
        ours, theirs = best_of(5, partial(per_step, grammar, contexts[0], call, scores), partial(per_step, *rival))
        rows.append(
            [
                "xgrammar's processor, on the same arguments as JSON",
                f"{theirs * 1e3:.2f} ms a step, {theirs / ours:.1f}x ours",
            ]
        )
    table(["Grammar", ""], rows)


def _xgrammar(tokenizer, schema: dict):
    import xgrammar
    from xgrammar.contrib.hf import LogitsProcessor

    info = xgrammar.TokenizerInfo.from_huggingface(tokenizer, vocab_size=len(tokenizer))
    compiled = xgrammar.GrammarCompiler(info).compile_json_schema(schema)

    def make_hook():
        processor = LogitsProcessor(compiled)
        return lambda ids, scores: processor(ids, scores.clone())  # it writes into the scores, which are reused here

    return make_hook
