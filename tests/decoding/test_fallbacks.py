"""A cache is never stale, each fallback is logged once, and a turn's sampling and logprobs are its own."""

import logging

import peft
import pytest
import torch

from gemma4_hf import PromptCache, build_prompt, stream

from ..models import SHARED_KV, Script, counting_tokens, tiny_model
from ..support import encode, user
from .support import PASSAGE, Start, at_once, noise, turn


@pytest.fixture
def model(tokenizer):
    return tiny_model(len(tokenizer), **SHARED_KV)


def fused_step(model):
    model(ids := torch.arange(200, 220)[None], labels=ids).loss.backward()
    torch.optim.AdamW(model.parameters(), lr=0.1, fused=True).step()


def assigned_weights(model):
    model.load_state_dict(tiny_model(model.config.vocab_size, seed=1, **SHARED_KV).state_dict(), assign=True)


def new_hook(model):
    model.model.layers[0].mlp.register_forward_hook(lambda _, __, output: output + torch.arange(8))


def new_activation(model):
    model.model.layers[0].mlp.act_fn = torch.nn.Sigmoid()


def wrapped_layer(model):
    model.model.layers[0].mlp = torch.nn.Sequential(model.model.layers[0].mlp, torch.nn.Sigmoid())


def assigned_data(model):
    other = tiny_model(model.config.vocab_size, seed=1, **SHARED_KV)
    torch.nn.utils.vector_to_parameters(torch.nn.utils.parameters_to_vector(other.parameters()), model.parameters())


@pytest.mark.parametrize(
    "change", [fused_step, assigned_weights, assigned_data, new_hook, new_activation, wrapped_layer]
)
def test_a_changed_model_gets_no_stale_logits(model, tokenizer, caplog, change):
    cache = PromptCache(model)

    def cached():
        return turn(model, tokenizer, user(PASSAGE), cache)[0].usage.cached_tokens  # which checks the logits

    assert not cached() and cached()
    change(model)
    assert not cached() and cached()
    assert caplog.text.count("weights, hooks or adapters changed") == 1


@torch.inference_mode()
def test_nor_does_one_that_was_made_in_inference_mode(tokenizer):
    model, other = (tiny_model(len(tokenizer), seed=seed, **SHARED_KV) for seed in (0, 1))
    cache = PromptCache(model)

    def cached():
        return turn(model, tokenizer, user(PASSAGE), cache)[0].usage.cached_tokens

    assert not cached() and cached()
    model.load_state_dict(other.state_dict())
    assert not cached() and cached()


@pytest.mark.parametrize("drafts", [False, True])
@pytest.mark.parametrize("off_in_pass", [0, 2])
def test_nor_after_another_thread_turns_an_adapter_off_and_on(
    model, tokenizer, caplog, monkeypatch, drafts, off_in_pass
):
    config = peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["v_proj"], init_lora_weights=False)
    lora, passes = peft.get_peft_model(model, config).eval(), []
    cache, forward = PromptCache(lora), type(model.model).forward

    def disturbed(*given, **named):
        passes.append(None)
        if len(passes) != off_in_pass + 1:
            return forward(*given, **named)
        at_once(lambda _: lora.base_model.disable_adapter_layers(), 1)
        output = forward(*given, **named)
        at_once(lambda _: lora.base_model.enable_adapter_layers(), 1)
        return output

    monkeypatch.setattr(type(model.model), "forward", disturbed)
    options = {
        "prompt_cache": cache,
        "drafts": drafts,
        "logits_processor": [Script([encode(tokenizer, "Soon, at 4.")])],
    }
    reply = stream(lora, tokenizer, user(PASSAGE), **options).reply
    turn(lora, tokenizer, [*user(PASSAGE), reply.to_message(), *user("Sure?")], cache)
    assert caplog.text.count("the model changed during a turn") == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"use_cache": False}, "Drafts, the prompt cache and shared passes are off, because use_cache is False"),
        ({"cache_implementation": "static"}, "are off, because a static cache"),
        ({"prompt_lookup_num_tokens": 2}, "are off, because these options choose another"),
        ({"num_return_sequences": 2, "do_sample": True}, "are off for a batch of several sequences"),
        ({"output_hidden_states": True, "return_dict_in_generate": True}, "are off, because attentions or hidden"),
    ],
)
def test_a_turn_in_the_stock_loop_says_so_once(model, tokenizer, caplog, options, words):
    caplog.set_level(logging.INFO, "gemma4_hf")
    for _ in range(2):
        stream(model, tokenizer, user("A secret"), max_new_tokens=2, **options).reply  # noqa: B018
    (message,) = (record.message for record in caplog.records if record.name == "gemma4_hf")
    assert words in message and "secret" not in message


@pytest.mark.filterwarnings("ignore:The model is in training mode")
def test_so_does_one_that_cannot_be_cached_or_shared(tokenizer, caplog):
    cache = PromptCache(model := tiny_model(len(tokenizer), attention_dropout=0.1).train())
    for _ in range(2):
        assert not stream(model, tokenizer, user("Hi"), prompt_cache=cache, max_new_tokens=2).reply.usage.cached_tokens
    assert caplog.text.count("The prompt cache and shared passes are off, because dropout is on") == 1


def test_so_does_one_with_positions_of_its_own(model, tokenizer, caplog):
    cache, positions = PromptCache(model), 5 + torch.arange(build_prompt(tokenizer, user("Hi")).input_ids.shape[1])
    for _ in range(2):
        stream(model, tokenizer, user("Hi"), prompt_cache=cache, position_ids=positions[None], max_new_tokens=2).reply  # noqa: B018
    assert caplog.text.count("Shared passes are off, because the prompt has padding or positions") == 1
    assert caplog.text.count("The prompt cache is off for a turn that brings its own") == 1


def test_and_a_shared_pass_that_fails(model, tokenizer, caplog, patient):
    failures = []

    def fail(_, __, inputs):
        if inputs["position_ids"].diff().ne(1).any():
            failures.append(None)
            raise ZeroDivisionError("a secret")

    model.model.layers[1].register_forward_pre_hook(fail, with_kwargs=True)
    while len(failures) < 2:
        start = Start(2)
        at_once(lambda number, start=start: noise(model, tokenizer, number, start, length=6).reply, 2)
    assert caplog.text.count("a shared pass that failed with ZeroDivisionError") == 1 and "secret" not in caplog.text


def test_a_seed_gives_the_same_text_alone_and_among_other_threads(model, tokenizer):
    def text(number, *first, **options):
        options |= {"do_sample": True, "top_k": 5, "min_new_tokens": 30, "max_new_tokens": 30, "stop_loops": False}
        seed = number if number < 3 else None  # the others draw from torch's own generator
        return stream(model, tokenizer, user(PASSAGE), seed=seed, logits_processor=list(first), **options).reply.raw

    alone, start = [text(number, drafts=False) for number in range(3)], Start(5)
    with counting_tokens(model) as lengths:
        assert at_once(lambda number: text(number, start), 5)[:3] == alone
    assert len(set(alone)) == 3 and len(lengths) < 5 * 30 and text(0, drafts="always") == alone[0]


@pytest.mark.parametrize(("turns", "drafts"), [(1, "always"), (3, True)])
def test_logprobs_are_those_of_a_plain_forward(model, tokenizer, turns, drafts):
    script, start = encode(tokenizer, PASSAGE), Start(turns)

    def logprobs(number):
        options = {"logits_processor": [start, Script([script])], "repetition_penalty": 1.5, "drafts": drafts}
        return stream(model, tokenizer, user(PASSAGE + "7" * number), logprobs=3, **options).reply.logprobs

    with counting_tokens(model) as lengths:
        results = at_once(logprobs, turns)
    assert len(lengths) < 0.7 * turns * len(script)
    for number, entries in enumerate(results):
        prompt = build_prompt(tokenizer, user(PASSAGE + "7" * number)).input_ids[0].tolist()
        true = model(torch.tensor([prompt + script])).logits[0, len(prompt) - 1 :].log_softmax(-1)
        assert [entry.id for entry in entries] == [*script, 106]
        for entry, row in zip(entries, true, strict=True):
            expected = [row[entry.id].item(), *row.topk(3).values.tolist()]
            assert [entry.logprob, *(one.logprob for one in entry.top)] == pytest.approx(expected, abs=1e-5)
