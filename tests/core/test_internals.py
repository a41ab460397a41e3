"""What core/internals.py assumes of transformers. A failure here names what a new release has changed."""

import inspect
from types import FunctionType

import pytest
import torch
from transformers import DynamicCache, GenerationMixin, StaticCache, StoppingCriteria

from gemma4_hf import Chat, Drafts, Gemma4Streamer, build_prompt, stream
from gemma4_hf.core import internals

from ..models import drafter_for
from ..support import user


@pytest.fixture
def inputs(tokenizer):
    return build_prompt(tokenizer, user("Hello!"))


class Asking(StoppingCriteria):
    def __init__(self, question):
        self.question, self.answers = question, []

    def __call__(self, input_ids, scores, **kwargs):
        self.answers.append(self.question())
        return torch.zeros(len(input_ids), dtype=torch.bool)


def test_a_hook_finds_the_settings_on_the_stack(model, tokenizer, inputs):
    streamer = Gemma4Streamer(tokenizer, display=False)
    asking = Asking(lambda: (internals.prompt_length(), internals.ending_settings(), internals.generate_call()))
    model.generate(**inputs, max_new_tokens=1, pad_token_id=0, streamer=streamer, stopping_criteria=[asking])
    length, endings, (models, kept_back) = asking.answers[0]
    assert (length, endings) == (inputs["input_ids"].shape[1], ([1, 106, 50], 0, None))
    assert (models, kept_back["streamer"]) == ([model], streamer)
    assert internals.loop_arguments(model, kept_back)["streamer"] is streamer


def test_the_end_of_generate_can_be_seen(model, tokenizer, inputs):
    watches = []
    asking = Asking(lambda: watches.append(internals.watch_generate()) or watches[-1]())
    streamer = Gemma4Streamer(tokenizer, display=False)
    model.generate(**inputs, max_new_tokens=1, streamer=streamer, stopping_criteria=[asking])
    assert (asking.answers[0], watches[0]()) == (True, False)


def test_a_cache_goes_in_and_comes_out_under_its_keyword(model, inputs):
    cache = DynamicCache(config=model.config)
    given = {internals.CACHE_KEYWORD: cache}
    output = model.generate(**inputs, **given, max_new_tokens=1, return_dict_in_generate=True)
    assert output[internals.CACHE_KEYWORD] is cache and internals.can_rewind(cache)
    assert not internals.can_rewind(StaticCache(config=model.config, max_cache_len=8))


@torch.no_grad()
def test_states_can_be_tapped_and_put_into_another_cache(model, inputs):
    ids, tapped = inputs["input_ids"], {}
    first, second = DynamicCache(config=model.config), DynamicCache(config=model.config)
    with internals.tapping(first, lambda layer, new, visible: tapped.update({layer: new})):
        model(ids[:, :8], **{internals.CACHE_KEYWORD: first})
    for layer, states in tapped.items():
        internals.set_layer(second, layer, states, 8)
    kept = [states[0].clone() for states in tapped.values()]
    resumed = model(ids[:, 8:], **{internals.CACHE_KEYWORD: second}).logits
    torch.testing.assert_close(resumed, model(ids).logits[:, 8:])
    assert len(kept) == 2 and all(map(torch.equal, kept, (states[0] for states in tapped.values())))


def test_drafters_and_attention_are_told_by_name(model):
    assert internals.attention_of(model) == "sdpa"
    assert internals.is_drafter(drafter_for(model)) and not internals.is_drafter(model)


@pytest.fixture
def renamed(monkeypatch):
    """transformers' own generate(), whose frame has another name."""
    function = inspect.unwrap(GenerationMixin.generate)
    code = function.__code__.replace(co_name="run")
    copy = FunctionType(code, function.__globals__, "run", function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    monkeypatch.setattr(GenerationMixin, "generate", torch.no_grad()(copy))


def test_our_entry_points_need_no_stack(toy, tokenizer, renamed):
    assert stream(toy, tokenizer, user("Hello!")).reply.content.startswith("I am a toy")
    assert Chat(toy, tokenizer).send("Hello!").content.startswith("I am a toy")


def test_a_users_hook_that_needs_the_stack_says_so(toy, tokenizer, inputs, renamed):
    with pytest.raises(RuntimeError, match="can't find the generate"):
        toy.generate(**inputs, max_new_tokens=2, custom_generate=Drafts(tokenizer))
    with pytest.raises((RuntimeError, ValueError), match="tokenizer"):
        toy.generate(**inputs, max_new_tokens=2, streamer=Gemma4Streamer())
