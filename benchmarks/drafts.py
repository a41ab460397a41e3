"""Speculative decoding on real turns, replayed through stand-ins."""

from pathlib import Path
from time import perf_counter

import numpy as np
import torch

from gemma4_hf import PromptCache
from tests.replay import (
    GOOGLE,
    Turn,
    bfcl_turns,
    ours,
    real_turns,
    replay,
    rewritten_file,
    scripted_drafter,
    stand_in,
    stock,
)

from .measuring import table
from .workloads import encode

_DRAFTER_IS_RIGHT = 0.7  # an assumption


def passes(tokenizer, data: Path) -> None:
    model, real = stand_in(10, 16), real_turns(data)
    sets = [
        (f"{len(real)} real turns, each conversation afresh", real, False),
        ("The same, through one cache", real, True),
        ("100 BFCL calls", bfcl_turns(data), False),
        ("A rewritten file", [rewritten_file()], False),
    ]
    rows = ([name, *(f"{figure:.2f}" for figure in replay(model, tokenizer, *rest))] for name, *rest in sets)
    table(["Replayed", "Tokens a pass", "Read / written"], rows)


CELLS = [  # each with the distance between its turns, since the larger models take long
    (35, 64, torch.float32, "greedy", 23),
    (35, 64, torch.float32, "sampled", 59),
    (35, 64, torch.bfloat16, "greedy", 59),
    (15, 512, torch.float32, "greedy", 118),
]


def turns(tokenizer, data: Path, cells=CELLS) -> None:
    ways = ["Afresh", "Through one cache", "Afresh, with a drafter", "Prompt lookup"]
    table(["Stand-in", "Decoding", "Turns", *ways], (_row(tokenizer, real_turns(data), *cell) for cell in cells))


def _row(tokenizer, real: list[Turn], layers: int, width: int, dtype: torch.dtype, way: str, every: int) -> list:
    """Speed over plain generate(): of whole turns, and in brackets of decoding alone."""
    model, sampling = stand_in(layers, width, dtype), GOOGLE if way == "sampled" else {}
    drafter, cache = scripted_drafter(model, _DRAFTER_IS_RIGHT), PromptCache(model)
    rivals = [
        (stock, {}),
        (ours, {}),
        (ours, {"prompt_cache": cache}),
        (ours, {"assistant_model": drafter}),
        (stock, {"prompt_lookup_num_tokens": 10}),
    ]

    def timed(turn: Turn, run, options) -> tuple[float, float]:
        scripted, started = turn.scripted(tokenizer), perf_counter()
        (drafter.script,) = scripted["logits_processor"]
        run(model, tokenizer, turn, **scripted, **options, **sampling)
        return perf_counter() - started, perf_counter() - drafter.script.started

    for rival in rivals:  # to warm up
        timed(Turn([{"role": "user", "content": "Go on."}], real[0].tools, "So it is, and so it is.<turn|>"), *rival)
    seconds = []
    for number, turn in enumerate(real):
        if number % every == 5:
            seconds.append([timed(turn, *rival) for rival in rivals])
        else:  # the cache learns what the turns in between wrote, but doesn't get their prompts' states
            cache._history.add(np.array(encode(tokenizer, turn.text), np.int32))
    plain, *others = np.sum(seconds, 0)
    name = f"{layers} layers, {model.num_parameters() / 1e6:.0f}M, {str(dtype).removeprefix('torch.')}"
    return [name, way, len(seconds), *("{:.2f} ({:.2f})".format(*(plain / other)) for other in others)]
