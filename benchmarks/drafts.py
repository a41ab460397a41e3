"""Speculative decoding on real turns, replayed through stand-ins."""

from pathlib import Path
from time import perf_counter

import numpy as np
import torch

from gemma4_hf import PromptCache, stream

from .measuring import table
from .stand_ins import GOOGLE, Turn, bfcl_turns, real_turns, rewritten_file, scripted_drafter, stand_in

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


def replay(model, tokenizer, turns: list[Turn], keeps_cache: bool) -> tuple[float, float]:
    """Tokens a pass, and positions scored over tokens written."""
    kept, written, conversation, cache = [], 0, None, PromptCache(model)
    with model.lm_head.register_forward_pre_hook(lambda _, inputs: kept.append(inputs[0].shape[1])):
        for turn in turns:
            if turn.conversation != conversation and not keeps_cache:
                cache.clear()
            conversation = turn.conversation
            options = {"drafts": "always", "constrain": False, "stop_loops": False, "prompt_cache": cache}
            written += ours(model, tokenizer, turn, **turn.scripted(tokenizer), **options).completion_tokens
    return written / len(kept), sum(kept) / written


def ours(model, tokenizer, turn: Turn, **options):
    return stream(model, tokenizer, turn.messages, tools=turn.tools, thinking=turn.thinking, **options).reply


def stock(model, tokenizer, turn: Turn, **options):
    return model.generate(**turn.prompt(tokenizer), **options)


CELLS = [
    (35, 64, torch.float32, "greedy"),
    (35, 64, torch.float32, "sampled"),
    (35, 64, torch.bfloat16, "greedy"),
    (15, 512, torch.float32, "greedy"),
]


def turns(tokenizer, data: Path, every: int = 46, cells=CELLS) -> None:
    sample = real_turns(data)[5::every]
    print(f"{len(sample)} turns\n")
    header = ["Stand-in", "Decoding", "Ours", "Decoding alone", "Through one cache", "With a drafter", "Prompt lookup"]
    table(header, (_row(tokenizer, sample, *cell) for cell in cells))


def _row(tokenizer, sample: list[Turn], layers: int, width: int, dtype: torch.dtype, way: str) -> list[str]:
    """Speed over plain generate()."""
    model, sampling = stand_in(layers, width, dtype), GOOGLE if way == "sampled" else {}
    drafter = scripted_drafter(model, _DRAFTER_IS_RIGHT)
    rivals = [
        (stock, {}),
        (ours, {}),
        (ours, {"prompt_cache": PromptCache(model)}),
        (ours, {"assistant_model": drafter}),
        (stock, {"prompt_lookup_num_tokens": 10}),
    ]
    whole, decoding = np.zeros(len(rivals)), np.zeros(len(rivals))
    for number, turn in enumerate([rewritten_file()._replace(text="So it is.<turn|>"), *sample]):  # the first warms up
        for index, (run, options) in enumerate(rivals):
            scripted, started = turn.scripted(tokenizer), perf_counter()
            (drafter.script,) = scripted["logits_processor"]
            run(model, tokenizer, turn, **scripted, **options, **sampling)
            whole[index] += (perf_counter() - started) * bool(number)
            decoding[index] += (perf_counter() - drafter.script.started) * bool(number)
    ratios = (whole[0] / whole[1], decoding[0] / decoding[1], *(whole[0] / whole[2:]))
    name = f"{layers} layers, {model.num_parameters() / 1e6:.0f}M, {str(dtype).removeprefix('torch.')}"
    return [name, way, *(f"{ratio:.2f}" for ratio in ratios)]
