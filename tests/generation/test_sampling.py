"""Seeds, a temperature of 0, log-probabilities and usage, at each entry point."""

import pickle
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from transformers import pipeline

from gemma4_hf import Chat, Gemma4Pipeline, build_prompt, stream
from gemma4_hf.parsing.reply import Usage

from ..models import Turns
from ..support import encode, user

HI = user("Hello!")
SAMPLED = {"do_sample": True, "temperature": 1.0, "top_k": 64, "top_p": 0.95}


def piped(model, tokenizer, **options):
    generator = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    return str(generator(HI, **options)[0]["generated_text"])


entry_points = pytest.mark.parametrize(
    "write",
    [
        lambda model, tokenizer, **options: stream(model, tokenizer, HI, **options).reply.raw,
        lambda model, tokenizer, **options: Chat(model, tokenizer, max_steps=1, **options).send("Hello!").raw,
        piped,
    ],
    ids=["stream", "Chat", "pipeline"],
)


@pytest.fixture
def sampling_model(model, monkeypatch):
    """With Gemma's own generation config."""
    monkeypatch.setattr(model, "generation_config", deepcopy(model.generation_config))
    vars(model.generation_config).update(SAMPLED)
    return model


@entry_points
def test_a_seed_repeats_and_leaves_torch_alone(write, sampling_model, tokenizer):
    texts = []
    for number, seed in enumerate([1, 1, 2]):
        torch.manual_seed(number)
        texts.append(write(sampling_model, tokenizer, seed=seed, max_new_tokens=12))
    assert texts[0] == texts[1] != texts[2]


@entry_points
@pytest.mark.parametrize("kind", [np.int64, np.uint8])
def test_a_seed_may_come_from_numpy(write, sampling_model, tokenizer, kind):
    expected = write(sampling_model, tokenizer, seed=1, max_new_tokens=8)
    assert write(sampling_model, tokenizer, seed=kind(1), max_new_tokens=8) == expected


@entry_points
@pytest.mark.parametrize("temperature", [0, 1e-40, 5e-324])
def test_a_temperature_of_0_is_greedy(write, sampling_model, tokenizer, temperature):
    greedy = write(sampling_model, tokenizer, do_sample=False, max_new_tokens=8)
    assert write(sampling_model, tokenizer, temperature=temperature, max_new_tokens=8) == greedy


@pytest.mark.parametrize("drafts", [False, "always"])
def test_logprobs_are_the_models_own(model, tokenizer, drafts):
    text = "<|channel>thought\nHm.<channel|>Hello! Hello! Hello!<turn|>"
    reply = stream(model, tokenizer, HI, logits_processor=[Turns(tokenizer, text)], logprobs=3, drafts=drafts).reply
    prompt, written = build_prompt(tokenizer, HI)["input_ids"][0].tolist(), encode(tokenizer, text)
    with torch.no_grad():
        expected = model(torch.tensor([prompt + written])).logits[0, len(prompt) - 1 : -1].log_softmax(-1)
    assert [token.id for token in reply.logprobs] == written
    assert "".join(token.text for token in reply.logprobs) == text
    for token, row in zip(reply.logprobs, expected, strict=True):
        assert token.logprob == pytest.approx(float(row[token.id]), abs=1e-4)
        assert [one.logprob for one in token.top] == pytest.approx(row.topk(3).values.tolist(), abs=1e-4)


def test_logprobs_are_off_unless_asked_for_and_never_dropped_in_silence(model, tokenizer):
    assert stream(model, tokenizer, HI, max_new_tokens=2).reply.logprobs is None
    assert [token.top for token in stream(model, tokenizer, HI, max_new_tokens=2, logprobs=True).reply.logprobs] == [
        (),
        (),
    ]
    with pytest.raises(ValueError, match="one at a time"):
        stream(model, tokenizer, HI, logprobs=True, prompt_lookup_num_tokens=3)


def test_usage_counts_the_thought_and_ignores_times(model, tokenizer):
    thought, answer = "<|channel>thought\nHm.<channel|>", "Hello.<turn|>"
    reply = stream(model, tokenizer, HI, logits_processor=[Turns(tokenizer, thought + answer)]).reply
    prompt = build_prompt(tokenizer, HI)["input_ids"].shape[1]
    assert reply.usage == Usage(prompt, 0, len(encode(tokenizer, thought + answer)), len(encode(tokenizer, thought)))
    assert replace(reply.usage, seconds=9) == reply.usage == pickle.loads(pickle.dumps(reply)).usage
