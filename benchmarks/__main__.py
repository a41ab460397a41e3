"""Measure gemma4_hf beside its peers, and print Markdown tables."""

import argparse
import os
import platform
from pathlib import Path

import torch
import transformers

from . import accuracy, agent, drafts, fine_tuning, hooks, memory, parsing, serving, startup

SECTIONS = {
    "speed": lambda: parsing.speed(tokenizer),
    "growth": lambda: parsing.growth(tokenizer, options.plot),
    "hostile": parsing.hostile,
    "delay": lambda: parsing.delay(tokenizer),
    "startup": lambda: startup.startup(tokenizer),
    "hooks": lambda: hooks.steps(tokenizer),
    "task": lambda: agent.long_task(tokenizer),
    "server": lambda: serving.server(tokenizer, options.data),
    "passes": lambda: drafts.passes(tokenizer, options.data),
    "operations": lambda: drafts.operations(options.data),
    "memory": lambda: memory.memory(tokenizer, options.data),
    "dataset": lambda: fine_tuning.dataset(tokenizer, options.data),
    "accuracy": lambda: accuracy.accuracy(tokenizer, options.data),
}

command = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
command.add_argument("tokenizer", help="a hub id or folder with Gemma 4's tokenizer, such as google/gemma-4-E2B-it")
command.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
command.add_argument("--plot", type=Path, help="where to save the plot of cost against length")
command.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of test data")
options = command.parse_args()

torch.set_num_threads(1)
transformers.logging.disable_progress_bar()
tokenizer = transformers.AutoTokenizer.from_pretrained(options.tokenizer)
if not (hasattr(tokenizer, "get_response_parser") and tokenizer.response_template):
    command.error("the comparison needs a recent transformers, and a tokenizer with a response_template")
print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, ", end="")
print(f"torch {torch.__version__} on one thread, transformers {transformers.__version__}\n")
for name in options.only:
    print(f"## {name}\n")
    SECTIONS[name]()
