"""Decoding on CUDA or MPS where there is one, and otherwise on a pretended GPU. And one thing at a time."""

import sys
import threading
from collections import Counter
from functools import partial

import jinja2
import pytest
import torch
from transformers import AutoTokenizer, pipeline

from gemma4_hf import Chat, Drafts, Gemma4Pipeline, PromptCache, build_prompt, stream
from gemma4_hf.batch.answering import Answerer
from gemma4_hf.core import model_lock
from gemma4_hf.core.model_lock import lock_of
from gemma4_hf.demo import CHECKPOINT, add
from gemma4_hf.files.records import Record
from gemma4_hf.grammar.engine import Engine
from gemma4_hf.parsing.vocabulary import Vocabulary

from ..models import SHARED_KV, Turns, counting_tokens, drafter_for, offloaded, tiny_model
from ..pretended_devices import KIND, GpuTensor
from ..support import user
from .support import PASSAGE, Witness, at_once, noise, witnessed

CLOSE = {"atol": 1e-4, "rtol": 1e-4, "check_device": False}
LAYOUT = {**SHARED_KV, "num_attention_heads": 2}  # E2B's: one head of keys, which later layers share


@pytest.fixture
def make(tokenizer):
    return lambda device="cpu", **changes: tiny_model(len(tokenizer), **LAYOUT, **changes).to(device)


on_one_device = pytest.mark.parametrize("layout", ["shared", "experts", "eager", "multimodal", "lora"], indirect=True)


@on_one_device
def test_drafts_and_chunks_give_the_logits_of_the_cpu(layout, tokenizer, accelerator):
    inputs = build_prompt(tokenizer, user(PASSAGE), tools=[add])
    plain = witnessed(layout, tokenizer, inputs)
    options = {"custom_generate": Drafts(tokenizer, [add], adaptive=False), "prefill_chunk_size": 33}
    drafted = witnessed(layout.to(accelerator), tokenizer, inputs.to(accelerator), **options)
    assert drafted.calls == plain.calls and drafted.passes < plain.passes
    torch.testing.assert_close(drafted.scores, plain.scores, **CLOSE)


def test_and_so_does_a_drafter(make, tokenizer, accelerator):
    inputs, drafter = build_prompt(tokenizer, user(PASSAGE)), drafter_for(make()).to(accelerator)
    plain = witnessed(make(), tokenizer, inputs)
    options = {"custom_generate": Drafts(tokenizer, adaptive=False), "assistant_model": drafter}
    with counting_tokens(drafter) as lengths:
        drafted = witnessed(make(accelerator), tokenizer, inputs.to(accelerator), **options)
    assert lengths and drafted.calls == plain.calls
    torch.testing.assert_close(drafted.scores, plain.scores, **CLOSE)


def test_a_cached_prompt_gives_the_logits_of_the_cpu(make, tokenizer, accelerator):
    cache = PromptCache(model := make(accelerator))
    for count in range(14, 24):
        script, messages = Turns(tokenizer, "So."), user(PASSAGE + f"{count}" + "7" * count)
        reply = stream(model, tokenizer, messages, prompt_cache=cache, logits_processor=[script]).reply
        torch.testing.assert_close(script.scores[0], make()(torch.tensor(script.prompts)).logits[0, -1], **CLOSE)
    assert reply.usage.cached_tokens > 20


@on_one_device
def test_turns_at_once_give_the_logits_of_the_cpu(layout, tokenizer, accelerator, patient):
    def scores(number):
        witness = Witness()
        noise(layout, tokenizer, number, witness.process, length=20).reply  # noqa: B018
        return witness.scores

    alone = [scores(number) for number in range(4)]
    with counting_tokens(layout.to(accelerator)) as lengths:
        shared = at_once(scores, 4)
    torch.testing.assert_close(shared, alone, **CLOSE)
    assert len(lengths) < 4 * 20


@pytest.mark.parametrize("rows", [1, 2])
def test_sampling_with_the_grammar_and_logprobs(make, tokenizer, accelerator, rows):
    options = {"tools": [add], "tool_choice": "required", "constrain": True, "logprobs": 2, "max_new_tokens": 8}
    reply = stream(make(accelerator), tokenizer, user("Hi"), do_sample=True, num_return_sequences=rows, **options).reply
    assert reply.raw.startswith("<|") and len(reply.logprobs) == reply.completion_tokens


# One thing at a time


@pytest.fixture
def unlocked(gpus, monkeypatch):
    """Treats the pretended GPU as MPS. Gives the operations that another thread's could have met."""
    operations, dispatch = [], GpuTensor.__torch_dispatch__.__func__

    def watched(kind, operation, *rest):
        if threading.current_thread() is not threading.main_thread() and not model_lock._DEVICE_LOCK._is_mine():
            operations.append(operation)
        return dispatch(kind, operation, *rest)

    monkeypatch.setattr(GpuTensor, "__torch_dispatch__", classmethod(watched))
    monkeypatch.setattr(model_lock, "ONE_THREAD_DEVICES", {KIND})
    return operations


@pytest.mark.parametrize("options", [{}, {"drafts": False}, {"num_return_sequences": 2}, {"use_cache": False}])
def test_on_mps_every_operation_of_a_turn_holds_the_lock(make, tokenizer, unlocked, options):
    cache = PromptCache(model := make(KIND))
    options = {"do_sample": True, "logprobs": 1, "tools": [add], "max_new_tokens": 6, "prompt_cache": cache, **options}
    replies = at_once(lambda number: stream(model, tokenizer, user(PASSAGE + str(number)), **options).reply, 4)
    assert all(reply.logprobs for reply in replies) and not unlocked
    at_once(lambda _: model.lm_head.weight + 1, 1)
    assert unlocked


def test_and_so_does_a_chat_and_a_pipeline(make, tokenizer, unlocked):
    model = make(KIND)
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline, device=KIND)

    def work(number):
        chat = Chat(model, tokenizer, max_new_tokens=4, stop_loops=False)
        return pipe(user(PASSAGE), max_new_tokens=4) if number % 2 else [chat.send(PASSAGE), chat.send("And?")]

    assert all(at_once(work, 4)) and not unlocked


def test_and_so_does_a_batch(make, tokenizer, unlocked):
    answerer = Answerer(make(KIND), tokenizer, {"max_new_tokens": 4, "stop_loops": False})
    outcomes = at_once(lambda _: answerer.answer([Record(1, {"prompt": PASSAGE})]), 2)
    assert [reply.completion_tokens for (reply,) in outcomes] == [4, 4] and not unlocked


def test_on_mps_turns_still_share_passes_and_a_hook_may_run_a_turn(make, tokenizer, unlocked, patient):
    model, other, inner = make(KIND), make(KIND), []

    def nested(_, scores):
        inner.append(inner or noise(other, tokenizer, 0, length=2).reply)
        return scores

    with counting_tokens(model) as lengths:
        at_once(lambda number: noise(model, tokenizer, number, nested, length=20).reply, 4)
    assert len(lengths) < 60 and inner[0].completion_tokens == 2 and not unlocked


@pytest.mark.parametrize("options", [{}, {"drafts": False}, {"drafts": "always"}, {"use_cache": False}])
def test_an_offloaded_model_runs_one_pass_at_a_time(tokenizer, tmp_path, options):
    model = offloaded(tiny_model(len(tokenizer)), tmp_path)

    def scores(number):
        witness = Witness()
        noise(model, tokenizer, number, witness.process, length=10, **options).reply  # noqa: B018
        return witness.scores

    torch.testing.assert_close(at_once(scores, 8), [scores(number) for number in range(8)], **CLOSE)


def test_turns_that_start_together_set_each_thing_up_once(make, monkeypatch, request):
    model, made, barrier = make(), [], threading.Barrier(8)
    tokenizer = AutoTokenizer.from_pretrained(CHECKPOINT)
    tokenizer.chat_template += "{# which nobody has compiled #}"

    def count(kind, name):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *given, **named: made.append(kind) or method(*given, **named))

    def work(number):
        barrier.wait()
        return noise(model, tokenizer, number, length=2, tools=[add], constrain=True).reply

    for pair in ((Vocabulary, "__init__"), (jinja2.Environment, "from_string"), (Engine, "__init__")):
        count(*pair)
    request.addfinalizer(partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1e-5)
    at_once(work, 8)
    assert Counter(made) == {Vocabulary: 1, jinja2.Environment: 1, Engine: 1}


def test_elsewhere_no_turn_waits_for_a_lock(make, tokenizer):
    with lock_of(model := make()).held():
        assert at_once(lambda number: noise(model, tokenizer, number, length=2).reply.completion_tokens, 2) == [2, 2]
