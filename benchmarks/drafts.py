"""What doesn't depend on the machine: the forward passes of real turns, and the operations of one pass."""

import json
from pathlib import Path

import torch
import transformers

from gemma4_hf import fuse_norms
from tests.replay import bfcl_turns, operations_in_a_step, real_turns, replay, rewritten_file, stand_in

from .measuring import table


def passes(tokenizer, data: Path) -> None:
    model, real = stand_in(10, 16), real_turns(data)
    sets = [
        (f"{len(real)} real turns, each conversation afresh", real, False),
        ("The same, through one cache", real, True),
        ("100 BFCL calls", bfcl_turns(data), False),
        ("A rewritten file", [rewritten_file()], False),
    ]
    rows = ([name, *(f"{figure:.2f}" for figure in replay(model, tokenizer, *rest))] for name, *rest in sets)
    table(["Replayed", "Tokens a pass", "Checked / written"], rows)


def operations(data: Path) -> None:
    config = transformers.Gemma4Config(**json.loads((data / "configs" / "gemma-4-E2B-it.json").read_text()))
    with torch.device("meta"):
        model = transformers.AutoModelForMultimodalLM.from_config(config, dtype=torch.bfloat16).eval()
    stock, fused = operations_in_a_step(model), operations_in_a_step(fuse_norms(model))
    rows = [["transformers", f"{stock.total():,}"], ["With fused norms", f"{fused.total():,}"]]
    table(["One step of E2B", "Operations"], rows)
    table(["Of those that are left", "Operations"], fused.most_common(8))
