"""Google's drafter, as one more source of drafts."""

import pytest
import torch
from transformers import pipeline

from gemma4_hf import Chat, Drafts, Gemma4Pipeline, PromptCache, build_prompt, stream

from ..models import SHARED_KV, Script, counting_tokens, drafter_for, tiny_model
from ..support import encode, user
from .support import PASSAGE, witnessed

QUESTION = user("When does the next ferry to the islands leave?")


@pytest.fixture(params=[{}, SHARED_KV], ids=["own", "shared"])
def model(request, tokenizer):
    return tiny_model(len(tokenizer), **request.param)


def watched(drafter, script=None, is_right=lambda position: True):
    """The inputs and the logits of each of its steps. With a script, it then drafts that."""
    steps = []

    def watch(_, __, inputs, output):
        position = int(inputs["position_ids"])
        steps.append((position, inputs["shared_kv_states"], output.logits.clone()))
        position += sum(earlier == position for earlier, *_ in steps)
        if script and is_right(position):
            output.logits[..., script.wanted(0, range(position))] = 100

    drafter.register_forward_hook(watch, with_kwargs=True)
    return steps


@pytest.mark.parametrize("sampling", [{}, {"do_sample": True, "top_k": 0}])
def test_every_hook_sees_what_it_would_with_no_drafter(model, tokenizer, sampling):
    inputs, drafter = build_prompt(tokenizer, QUESTION), drafter_for(model)
    steps, options = (
        watched(drafter),
        {"custom_generate": Drafts(tokenizer, adaptive=False), "assistant_model": drafter},
    )
    plain, drafted = (witnessed(model, tokenizer, inputs, **sampling, **more) for more in ({}, options))
    assert steps and drafted.calls == plain.calls
    torch.testing.assert_close(drafted.scores, plain.scores)


def test_it_is_fed_what_transformers_feeds_it(model, tokenizer):
    inputs, drafter = build_prompt(tokenizer, QUESTION), drafter_for(model)
    steps, options = watched(drafter), {"assistant_model": drafter, "max_new_tokens": 12, "min_new_tokens": 12}
    model.generate(**inputs, **options)
    theirs = [logits for *_, logits in steps[:2]]
    steps.clear()
    stream(model, tokenizer, QUESTION, drafts=False, **options).reply  # noqa: B018
    torch.testing.assert_close([logits for *_, logits in steps[:2]], theirs)


def test_it_never_sees_a_rejected_token_and_saves_passes_on_a_kept_cache(model, tokenizer):
    ids, drafter, cache = encode(tokenizer, PASSAGE), drafter_for(model), PromptCache(model)
    stream(model, tokenizer, QUESTION, prompt_cache=cache, drafts=False, max_new_tokens=1).reply  # noqa: B018
    steps = watched(drafter, script := Script([ids]), is_right=lambda position: position % 4)
    options = {"assistant_model": drafter, "prompt_cache": cache, "drafts": False, "logits_processor": [script]}
    with counting_tokens(model) as lengths:
        assert stream(model, tokenizer, QUESTION, **options).reply.content == PASSAGE.strip()
    assert lengths[0] == 1 and len(lengths) < len(ids) / 2
    whole = torch.cat([build_prompt(tokenizer, QUESTION)["input_ids"], torch.tensor([ids])], 1)
    true = model(whole, return_shared_kv_states=True).shared_kv_states
    for position, shared, _ in steps:
        for kind, (keys, _) in shared.items():
            assert keys.shape[-2] >= (position if kind == "full_attention" else 16)
            torch.testing.assert_close(keys, true[kind][0][..., position - keys.shape[-2] : position, :])


def test_one_that_is_never_right_is_left_idle(model, tokenizer):
    steps = watched(drafter := drafter_for(model))
    options = {"max_new_tokens": 300, "min_new_tokens": 300, "do_sample": True, "top_k": 0, "stop_loops": False}
    torch.manual_seed(0)
    stream(model, tokenizer, QUESTION, assistant_model=drafter, drafts="always", **options).reply  # noqa: B018
    assert 0 < len(steps) < 50


def test_every_entry_point_takes_it(model, tokenizer):
    steps = watched(drafter := drafter_for(model))
    options = {"assistant_model": drafter, "drafts": "always", "max_new_tokens": 6, "min_new_tokens": 6}
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    for run in (lambda: Chat(model, tokenizer, **options).send("Hi"), lambda: pipe(QUESTION, **options)):
        steps.clear()
        assert run() and steps
    assert stream(model, tokenizer, QUESTION, num_return_sequences=2, do_sample=True, **options).reply


def test_one_for_another_model_is_refused(tokenizer):
    drafter = drafter_for(model := tiny_model(len(tokenizer)))
    drafter.config.backbone_hidden_size = 16
    with pytest.raises(ValueError, match="named after your checkpoint"):
        stream(model, tokenizer, QUESTION, assistant_model=drafter).reply  # noqa: B018
