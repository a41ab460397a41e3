"""Turns that run at the same time share forward passes, and nothing else."""

import random
import threading

import pytest
import torch

from gemma4_hf import Drafts, PromptCache
from gemma4_hf.decoding.batching.batcher import Batcher

from ..models import SHARED_KV, counting_tokens, tiny_model
from ..support import user
from .support import DEADLINE, PASSAGE, Start, Witness, at_once, noise, scores_of


def test_each_turn_gets_the_logits_that_it_would_get_alone(layout, tokenizer):
    alone, start = [scores_of(layout, tokenizer, number) for number in range(4)], Start(4)
    with counting_tokens(layout) as lengths:
        shared = at_once(
            lambda number: scores_of(layout, tokenizer, number, start, custom_generate=Drafts(tokenizer)), 4
        )
    torch.testing.assert_close(shared, alone, atol=1e-5, rtol=1e-4)
    assert len(lengths) < 0.6 * sum(map(len, alone))


@pytest.fixture
def model(tokenizer):
    return tiny_model(len(tokenizer), **SHARED_KV)


def test_eight_turns_take_few_more_passes_than_one(model, tokenizer):
    start = Start(8)
    with counting_tokens(model) as lengths:
        replies = at_once(lambda number: noise(model, tokenizer, number, start).reply, 8)
    assert [reply.completion_tokens for reply in replies] == [60] * 8 and len(lengths) <= 110


@pytest.mark.parametrize("way", ["always", False, "modes"])
def test_turns_that_must_not_share(model, tokenizer, way):
    start = Start(2)

    def work(number):
        with torch.inference_mode(way == "modes" and bool(number)):
            return noise(model, tokenizer, number, start, length=20, drafts=way == "modes" or way).reply

    with counting_tokens(model) as lengths:
        at_once(work, 2)
    assert len(lengths) == 40


def test_a_blocked_turn_holds_up_nobody(model, tokenizer):
    start, others_are_done, steps = Start(3), threading.Barrier(3), []

    def block(input_ids, scores):
        steps.append(None)
        if len(steps) == 5:
            others_are_done.wait(DEADLINE)
        return scores

    def work(number):
        reply = noise(model, tokenizer, number, start, *[block] * (not number)).reply
        if number:
            others_are_done.wait(DEADLINE)
        return reply.completion_tokens

    assert at_once(work, 3) == [60] * 3


def test_the_turns_of_a_shared_pass_that_fails_try_again_alone(model, tokenizer):
    alone, start, failures = [scores_of(model, tokenizer, number) for number in range(3)], Start(3), []

    def fail(_, __, inputs):
        if inputs["position_ids"].diff().ne(1).any():
            failures.append(None)
            raise torch.OutOfMemoryError

    model.model.layers[1].register_forward_pre_hook(fail, with_kwargs=True)
    shared = at_once(lambda number: scores_of(model, tokenizer, number, start, custom_generate=Drafts(tokenizer)), 3)
    torch.testing.assert_close(shared, alone, atol=1e-5, rtol=1e-4)
    assert failures


def test_a_long_prompt_is_prefilled_between_the_steps_of_the_others(model, tokenizer):
    with counting_tokens(model) as lengths, noise(model, tokenizer, 0, length=400, stop_loops=False) as running:
        next(running)
        noise(model, tokenizer, 1, length=1, messages=user("x y " * 2000)).reply  # noqa: B018
    chunks = [index for index, count in enumerate(lengths) if count > 200]
    assert max(lengths) <= 1024 and len(chunks) < chunks[-1] - chunks[0] + 1


def test_turns_that_arrive_together_prefill_their_system_prompt_once(model, tokenizer):
    cache, system = PromptCache(model), {"role": "system", "content": "Be brief. " * 300}

    def work(number):
        return noise(
            model, tokenizer, number, length=2, messages=[system, *user(str(number))], prompt_cache=cache
        ).reply

    with counting_tokens(model) as lengths:
        replies = at_once(work, 8)
    assert sum(lengths) < 1.2 * replies[0].prompt_tokens


def test_turns_that_start_fail_and_are_cancelled_at_random(model, tokenizer):
    cache, other = PromptCache(model, max_bytes=30_000), tiny_model(len(tokenizer))

    def one(number, rng, **options):
        fate, when = rng.choice(["end", "end", "fail", "cancel", "dawdle"]), rng.randrange(1, 15)
        witness, messages = Witness(), user(PASSAGE[: rng.choice([5, 30, 58])] * rng.choice([1, 3]))

        def disturb(input_ids, scores):
            if fate == "fail" and len(witness.scores) == when:
                raise ZeroDivisionError
            if fate == "dawdle" and len(witness.scores) % when == 0:  # long enough to miss a pass
                noise(other, tokenizer, number, length=2).reply  # noqa: B018
            return scores

        events = noise(model, tokenizer, number, disturb, witness.process, length=20, messages=messages, **options)
        try:
            for count, _ in enumerate(events):
                if fate == "cancel" and count == when:
                    break
        except ZeroDivisionError:
            assert fate == "fail"
        return witness.scores[: when if fate == "cancel" else None]

    def several(worker, **options):
        return [one(seed, random.Random(seed), **options) for seed in range(6 * worker, 6 * worker + 6)]

    shared = at_once(lambda worker: several(worker, prompt_cache=cache, prefill_chunk_size=16), 8)
    torch.testing.assert_close(shared, [several(worker, drafts=False) for worker in range(8)], atol=1e-5, rtol=1e-4)


def test_a_turn_that_comes_during_a_pass_joins_the_others_and_does_not_alternate_with_them(patient):
    sizes, is_running, has_come = [], threading.Event(), threading.Event()

    class Watched(Batcher):
        def _arrive(self, slot, step):
            super()._arrive(slot, step)
            if is_running.is_set():
                has_come.set()

    def run(steps):
        sizes.append(len(steps))
        is_running.set()
        assert has_come.wait(DEADLINE)
        return steps

    def take_steps(is_late):
        assert not is_late or is_running.wait(DEADLINE)
        with batcher.slot() as slot:
            return [batcher.together(slot, number) for number in range(1, 9)]

    batcher = Watched(run, pytest.fail)
    assert at_once(take_steps, 2) == [list(range(1, 9))] * 2
    assert sizes == [1, *[2] * 7, 1]
