"""Memory, on narrow models with the real checkpoints' layers and windows."""

import asyncio
import ctypes
import gc
import threading
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from gemma4_hf import Chat, PromptCache, stream
from gemma4_hf.decoding.memory import Sizes
from gemma4_hf.interop.openai import async_client
from tests.replay import Script, real_turns, stand_in

from .measuring import table
from .workloads import encode, prose

_ONE_HEAD = {"num_attention_heads": 1, "head_dim": 8, "global_head_dim": 16}
# Its keys are 1/256 as wide as 31B's, in float32 for bfloat16, so a byte here stands for 128.
_31B = {
    "layer_types": (["sliding_attention"] * 5 + ["full_attention"]) * 10,
    "num_kv_shared_layers": 0,
    "sliding_window": 1024,
    **{"num_attention_heads": 1, "head_dim": 16, "global_head_dim": 8},
}
_31B_SCALE = 128


def memory(tokenizer, data: Path) -> None:
    _long_prompts(tokenizer)
    _kept(tokenizer, data)
    _many_requests(tokenizer, data)


def _peak(work) -> str:
    """What the process grows by, at most, in MB."""
    gc.collect()
    with suppress(OSError, AttributeError):  # or memory that was freed earlier would be used again, unseen
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    process, is_done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not is_done.wait(0.005):
            sizes.append(process.memory_info().rss)

    (watcher := threading.Thread(target=watch)).start()
    work()
    is_done.set()
    watcher.join()
    return f"{(max(sizes) - sizes[0]) / 1e6:,.0f}"


def _long_prompts(tokenizer) -> None:
    model, rows = stand_in(35, 16, **_ONE_HEAD), []
    stream(model, tokenizer, [{"role": "user", "content": "Hi"}], max_new_tokens=2).reply  # noqa: B018 - to warm up
    for length in (3000, 30_000):
        messages = [{"role": "user", "content": tokenizer.decode(prose(tokenizer, length).ids[:-1], True)}]
        ours = _peak(lambda messages=messages: stream(model, tokenizer, messages, max_new_tokens=2).reply)
        plain = _peak(lambda length=length: model.generate(torch.full((1, length), 1000), max_new_tokens=2))
        rows.append([f"{length:,}", plain, ours])
    table(["Prompt, in tokens", "Peak of plain `generate()`, MB", "Ours"], rows)


def _held(cache) -> str:
    return f"{sum(run.bytes for run, _ in cache._runs()) * _31B_SCALE / 1e9:.2f}"


def _kept(tokenizer, data: Path) -> None:
    model, turns = stand_in(60, 16, **_31B), real_turns(data)
    first = turns[0]

    def answer():
        return {"logits_processor": [Script(encode(tokenizer, "Done.<turn|>"))]}

    chat = Chat(model, tokenizer, **answer())
    reply = chat.send(tokenizer.decode(prose(tokenizer, 3000).ids[:-1], True))
    rows = [
        [
            "An ordinary cache of 3,000 tokens",
            f"{Sizes.of(model).ordinary(reply.prompt_tokens) * _31B_SCALE / 1e9:.2f}",
        ],
        ["A `Chat`, after an exchange of that length", _held(chat._cache)],
    ]
    cache = PromptCache(model, max_bytes=int(4e9 / _31B_SCALE))
    for turn in [first, *turns[60::60]]:
        stream(model, tokenizer, turn.messages, tools=turn.tools, prompt_cache=cache, **answer()).reply  # noqa: B018
    table(["At 31B's size", "GB"], [*rows, ["A `PromptCache` of 4 GB, after 10 real prompts", _held(cache)]])


def _many_requests(tokenizer, data: Path) -> None:
    model, (turn, *_) = stand_in(35, 16, **_ONE_HEAD), real_turns(data)
    create = async_client(model, tokenizer).chat.completions.create

    async def at_once(count: int):
        histories = ([*turn.messages[:-1], {"role": "user", "content": f"Turn on light {n}."}] for n in range(count))
        await asyncio.gather(*(create(model="", messages=one, tools=turn.tools, max_tokens=8) for one in histories))

    asyncio.run(at_once(1))
    rows = ([count, _peak(lambda count=count: asyncio.run(at_once(count)))] for count in (20, 200))
    table(["Requests at once", "Peak, MB"], rows)
