"""Real turns, thoughts included, replayed through load() on a random checkpoint of E2B's real size."""

import argparse
import gc
import os
import platform
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from time import perf_counter

import torch
import transformers

from gemma4_hf import PromptCache, load
from tests.replay import GOOGLE, Turn, encode, ours, real_turns, stock
from tests.support import read_rows

from .checkpoint import make_checkpoint
from .measuring import table, timed

# Each is a kind of work, and a place among its conversations when they are sorted by how much the model wrote.
_SAMPLE = [("one-step", 1 / 3), ("edits", 1 / 2), ("one-step", 2 / 3), ("home", 1 / 2)]
_TURNS = 2  # from the start of each
_PRECISIONS = {16: "bfloat16", 4: "4 bits"}
_PLAIN, _AT_ONCE = "Plain", "Four at once"


def sample(data: Path, tokenizer) -> list[list[Turn]]:
    """Four conversations. The rule knows nothing of how well they can be drafted."""
    works = {row["id"]: row["work"] for row in read_rows(data / "conversations.jsonl")}
    conversations = {name: [] for name in works}
    for turn in real_turns(data):
        conversations[turn.conversation].append(turn)
    chosen = []
    for work, place in _SAMPLE:
        starts = [turns[:_TURNS] for name, turns in conversations.items() if works[name] == work]
        starts.sort(key=lambda turns: sum(len(encode(tokenizer, turn.text)) for turn in turns))
        chosen.append(starts[int(place * len(starts))])
    return chosen


def measure(folder: Path, bits: int, conversations: list[list[Turn]]) -> dict[str, float]:
    """The seconds of each way. They take turns, so that a slow spell of the machine hits all alike."""
    model, tokenizer = load(folder, bits=None if bits == 16 else bits)

    def write(run, turn: Turn, **options) -> None:
        ids = encode(tokenizer, turn.text)
        output = run(model, tokenizer, turn, **turn.scripted(tokenizer), **GOOGLE, **options)
        if not (output[0, -len(ids) :].tolist() == ids if run is stock else output.completion_tokens == len(ids)):
            raise AssertionError(f"a way did not write the whole turn of {turn.conversation}")

    def converse(turns: list[Turn]) -> None:
        for turn in turns:
            write(ours, turn)

    warm_up = Turn([{"role": "user", "content": "Go on."}], None, "So it is, and so it is, and so it is.<turn|>")
    write(stock, warm_up._replace(text="So."))
    write(ours, warm_up)
    ways = {
        _PLAIN: partial(write, stock),
        "Afresh": partial(write, ours),
        "Through one cache": partial(write, ours, prompt_cache=PromptCache(model)),
        "Prompt lookup": partial(write, stock, prompt_lookup_num_tokens=10),
    }
    seconds = dict.fromkeys(ways, 0.0)
    for turn in (turn for turns in conversations for turn in turns):
        lengths = turn.prompt(tokenizer)["input_ids"].shape[1], len(encode(tokenizer, turn.text))
        print("{}, {}, {:,} + {} tokens:".format(_PRECISIONS[bits], turn.conversation, *lengths), end="", flush=True)
        for name, way in ways.items():
            seconds[name] += (taken := timed(partial(way, turn)))
            print(f"  {name} {taken:.1f} s", end="", flush=True)
        print()
    with ThreadPoolExecutor(len(conversations)) as pool:
        seconds[_AT_ONCE] = timed(lambda: list(pool.map(converse, conversations)))
    print(f"{_PRECISIONS[bits]}: {_AT_ONCE} {seconds[_AT_ONCE]:.1f} s\n", flush=True)
    return seconds


def main() -> None:
    command = argparse.ArgumentParser(prog="python -m benchmarks.real_size", description=__doc__)
    command.add_argument("tokenizer", help="a hub id or folder with Gemma 4's tokenizer")
    command.add_argument("--checkpoint", type=Path, required=True, help="where its 10 GB are kept, and made only once")
    command.add_argument("--data", type=Path, default=Path("../shared/data"), help="the folder of test data")
    command.add_argument("--bits", type=int, nargs="+", choices=_PRECISIONS, default=list(_PRECISIONS))
    command.add_argument("--conversations", type=int, choices=range(1, 5), default=4, help="fewer, for a quick look")
    options, started = command.parse_args(), perf_counter()

    transformers.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained(options.tokenizer)
    make_checkpoint(options.checkpoint, options.data / "configs" / "gemma-4-E2B-it.json", tokenizer)
    conversations = sample(options.data, tokenizer)[: options.conversations]
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, ", end="")
    print(f"torch {torch.__version__} on {torch.get_num_threads()} threads, transformers {transformers.__version__}\n")
    ways, rows = ["Afresh", "Through one cache", _AT_ONCE, "Prompt lookup"], []
    for bits in options.bits:
        seconds = measure(options.checkpoint, bits, conversations)
        gc.collect()  # two models may not fit
        plain = seconds[_PLAIN]
        rows.append([_PRECISIONS[bits], f"{plain:.0f} s", *(f"{plain / seconds[way]:.2f}" for way in ways)])
        table(["E2B's size", "Plain `generate()`", *ways], rows)
    print(f"That took {(perf_counter() - started) / 60:.0f} minutes.")


if __name__ == "__main__":
    main()
