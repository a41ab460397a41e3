"""The server under load, and what it adds to the in-process client's time."""

import json
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil

from gemma4_hf import Tool
from gemma4_hf.demo import add
from gemma4_hf.interop.openai import client
from tests.replay import Script, encode, real_turns, stand_in
from tests.serving.support import command_serving, serving

from .measuring import best_of, table, timed

_REQUESTS, _CONNECTIONS, _ROUNDS = 1000, 50, 4
_TOOLS = [{"type": "function", "function": {"name": "add", "parameters": Tool.from_function(add).parameters}}]


def server(tokenizer, data: Path) -> None:
    _under_load()
    _overhead(tokenizer, data)


def _under_load() -> None:
    """The toy copies a question's numbers into its call, so a reply shows whose it is."""
    with command_serving("--model", "demo") as address, ThreadPoolExecutor(_CONNECTIONS) as pool:
        process, rows = psutil.Process(address.process.pid), []
        request = partial(_one_request, address, threading.local())
        for first in range(0, _REQUESTS, size := _REQUESTS // _ROUNDS):
            outcomes = Counter(pool.map(request, range(size)))  # the same again, or the prompt cache would grow
            counts = (outcomes[name] for name in ("right", "cut off", "refused", "wrong"))
            rows.append([f"{first + 1} to {first + size}", *counts, process.memory_info().rss >> 20])
    table(["Requests", "Right", "Cut off by the client", "Malformed, and refused", "Lost or wrong", "Memory, MB"], rows)


def _one_request(address, own: threading.local, number: int) -> str:
    question = {"role": "user", "content": f"What is {number} plus 7?"}
    request = {"model": "demo", "messages": [question], "tools": _TOOLS}
    if number % 10 == 3:
        connection = address.start(request | {"stream": True})
        connection.getresponse().readline()
        connection.close()
        return "cut off"
    if number % 10 == 6:
        return "refused" if address.ask(json.dumps(request)[: number % 97 + 1].encode()).status == 400 else "wrong"
    own.client = getattr(own, "client", None) or address.client()
    if number % 2:
        messages = [chunk.choices[0].delta for chunk in own.client.chat.completions.create(**request, stream=True)]
    else:
        messages = [own.client.chat.completions.create(**request).choices[0].message]
    calls = [json.loads(call.function.arguments) for message in messages for call in message.tool_calls or ()]
    return "right" if calls == [{"a": number, "b": 7}] else "wrong"


def _overhead(tokenizer, data: Path) -> None:
    """Drafts and the cache are off, so that both sides make the same passes, whichever goes first."""
    model, turns, script = stand_in(35, 64), real_turns(data)[::100], Script([])
    options = {"logits_processor": [script], "drafts": False, "prompt_cache": False, "stop_loops": False}

    def seconds(through, turn) -> float:
        script.ids, script.start = encode(tokenizer, turn.text), None
        request = {"model": "", "messages": turn.messages, "tools": turn.tools, "max_tokens": len(script.ids)}
        create = partial(through.chat.completions.create, **request, extra_body={"think": turn.thinking}, stream=True)
        return timed(lambda: list(create()))

    with serving(model, tokenizer, **options) as address:
        clients = client(model, tokenizer, **options), address.client()
        times = [best_of(3, *(partial(seconds, one, turn) for one in clients)) for turn in turns]
    local, remote = map(sum, zip(*times, strict=True))
    rows = [["In process", f"{local:.1f}", "1.000"], ["Over HTTP", f"{remote:.1f}", f"{remote / local:.3f}"]]
    table([f"{len(turns)} real turns, streamed", "Seconds", "Ratio"], rows)
