"""Nothing hangs or aborts: not at a collection, at the exit, or after a fork. Each case has a process of its own."""

import os
import subprocess
import sys

import pytest

from ..support import ROOT

START = """
import gc, os, threading, weakref, torch
from gemma4_hf import Chat, load, stream
from gemma4_hf.interop.openai import client

torch.set_num_threads(1)
model, tokenizer = load("demo")
hello = [{"role": "user", "content": "Hello!"}]
endless = {"min_new_tokens": 10**6, "max_new_tokens": 10**6, "stop_loops": False, "suppress_tokens": [1, 50, 106]}
"""

COLLECTED_IN_A_PASS = """
gc.disable()
drop = threading.Event()

@model.register_forward_hook
def collect(*_):
    if drop.is_set():
        drop.clear()
        gc.collect()

for is_chat in [False, True] * 3:
    turn = Chat(model, tokenizer, **endless).stream("Hi") if is_chat else stream(model, tokenizer, hello, **endless)
    next(turn)
    cycle, handle = [turn], weakref.ref(turn)
    cycle.append(cycle)
    del turn, cycle
    drop.set()
    assert stream(model, tokenizer, hello).reply.content and handle() is None
"""

UNFINISHED = """
turn = stream(model, tokenizer, hello, **endless)
next(turn)
chunks = client(model, tokenizer, **endless).chat.completions.create(model="any", messages=hello, stream=True)
next(chunks), next(chunks)
"""

FORKED = """
local = client(model, tokenizer)
ask = lambda: local.chat.completions.create(model="any", messages=hello).choices[0].message.content
answer = ask()
turn = stream(model, tokenizer, hello, **endless)
next(turn)
if (child := os.fork()) == 0:
    os._exit(ask() != answer)
assert os.waitpid(child, 0)[1] == 0
"""

WITH_OPENMP = """
torch.set_num_threads(2)
multiply = lambda: float((torch.ones(512, 512) @ torch.ones(512, 512)).sum())
product, answer = multiply(), stream(model, tokenizer, hello).reply.content
assert (multiply(), torch.get_num_threads()) == (product, 2)
if (child := os.fork()) == 0:
    os._exit(stream(model, tokenizer, hello).reply.content != answer)
assert os.waitpid(child, 0)[1] == 0
"""
SCRIPTS = {"collected": COLLECTED_IN_A_PASS, "unfinished": UNFINISHED, "forked": FORKED, "openmp": WITH_OPENMP}


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_a_script_ends_cleanly(script):
    pytest.importorskip("openai")
    if "os.fork" in script and not hasattr(os, "fork"):
        pytest.skip("needs fork")
    done = subprocess.run([sys.executable, "-c", START + script], cwd=ROOT, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and "gemma4_hf" not in done.stderr, done.stderr
