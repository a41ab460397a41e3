"""What is paid once: imports, and finding the tokenizer."""

import subprocess
import sys
import tempfile
from functools import partial

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from gemma4_hf import Gemma4Streamer, demo

from .measuring import best_of, table, timed


def in_new_process(code: str) -> float:
    program = f"import time; start = time.perf_counter(); {code}; print(time.perf_counter() - start)"
    return float(subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout)


def startup(tokenizer) -> None:
    programs = (
        "import gemma4_hf; gemma4_hf.parse('<|tool_call>call:f{a:1}<tool_call|>')",
        "import transformers.utils.chat_parsing",
    )
    ours, theirs = best_of(5, *(partial(in_new_process, program) for program in programs))
    with tempfile.TemporaryDirectory() as folder:
        tokenizer.save_pretrained(folder)
        model = AutoModelForCausalLM.from_pretrained(demo.CHECKPOINT)
        model.name_or_path = folder
        generate = partial(model.generate, torch.tensor([[2]]), max_new_tokens=1)
        generate()
        first, later = (timed(lambda: generate(streamer=Gemma4Streamer(display=False))) for _ in range(2))
        loading = timed(partial(AutoTokenizer.from_pretrained, folder))
    rows = [
        ["`import gemma4_hf` and a first `parse`", ours, "importing transformers' parser", theirs],
        ["A first one-token `generate()` with `Gemma4Streamer()`", first, "`AutoTokenizer.from_pretrained`", loading],
        ["A later one", later, "the same", loading],
    ]
    table(
        ["", "ms", "Beside", "ms", "Share"],
        ([a, f"{x * 1e3:,.0f}", b, f"{y * 1e3:,.0f}", f"{x / y:.3f}"] for a, x, b, y in rows),
    )
