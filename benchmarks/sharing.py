"""Turns that run at the same time."""

import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter

from gemma4_hf.decoding.batching.batcher import Batcher
from tests.replay import ours, real_turns, stand_in, stock

from .measuring import best_of, table, timed
from .workloads import encode

_TOKENS = 60


def together(tokenizer, data: Path) -> None:
    model = stand_in(35, 64)
    long = {turn.conversation: turn for turn in real_turns(data) if len(encode(tokenizer, turn.text)) >= _TOKENS}
    sample = list(long.values())[:: len(long) // 8][:8]
    passes = []
    model.lm_head.register_forward_pre_hook(lambda *_: passes.append(None))

    def scripted(turn):
        return {**turn.scripted(tokenizer), "max_new_tokens": _TOKENS}

    def in_a_row(run):
        """The seconds of the whole, and of decoding."""
        passes.clear()
        started, decoding = perf_counter(), 0
        for turn in sample:
            run(model, tokenizer, turn, **(options := scripted(turn)))
            decoding += perf_counter() - options["logits_processor"][0].started
        return perf_counter() - started, decoding, len(passes)

    def at_once(waits: bool):
        """To time decoding alone, each turn waits at its first token until all the prompts have been read."""
        passes.clear()
        started, began = perf_counter(), []
        barrier = threading.Barrier(len(sample), lambda: began.append(perf_counter()))

        def one(turn):
            options = scripted(turn)
            (script,) = options["logits_processor"]

            def wait(_, scores):
                if waits and script.start is None:
                    barrier.wait()
                return scores

            ours(model, tokenizer, turn, **{**options, "logits_processor": [wait, script]})

        with ThreadPoolExecutor(len(sample)) as pool:
            list(pool.map(one, sample))
        return perf_counter() - (began[0] if waits else started), len(passes)

    at_once(False)  # so that the costs have been measured
    plain, row, (whole, count), (decoding, _) = in_a_row(stock), in_a_row(ours), at_once(False), at_once(True)
    table(
        [f"8 real turns of {_TOKENS} tokens", "Passes", "Speed, prompts included", "Speed of decoding"],
        [
            ["Plain `generate()`, in a row", plain[2], "1.00", "1.00"],
            ["Ours, in a row", row[2], f"{plain[0] / row[0]:.2f}", f"{plain[1] / row[1]:.2f}"],
            ["Ours, at once", count, f"{plain[0] / whole:.2f}", f"{plain[1] / decoding:.2f}"],
        ],
    )
    _cost_of_meeting(model, tokenizer, sample[0])


def _cost_of_meeting(model, tokenizer, turn) -> None:
    batcher = Batcher(lambda steps: steps)
    with batcher.slot() as slot:
        (overhead,) = best_of(5, lambda: timed(lambda: [batcher.together(slot, 1) for _ in range(1000)]) / 1000)
    options = turn.scripted(tokenizer) | {"max_new_tokens": _TOKENS}
    stock(model, tokenizer, turn, **options)
    step = (perf_counter() - options["logits_processor"][0].started) / _TOKENS
    print(
        f"A turn that is alone spends {overhead * 1e6:.0f} µs a pass on batcher others, {overhead / step:.2%} of it.\n"
    )
