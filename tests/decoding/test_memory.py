"""Long prompts, running out of memory, and models that bring their own cache."""

import gc
import weakref
from types import MethodType

import numpy as np
import pytest
import torch
from transformers.utils import is_torchvision_available

from gemma4_hf import Chat, Drafts, PromptCache, build_prompt, stream
from gemma4_hf.core.internals import MASKS_PICTURES_AFTER_CACHE

from ..models import SHARED_KV, Turns, counting_tokens, multimodal_model, tiny_model
from ..support import user
from .support import PASSAGE, Witness, picture, turn


@pytest.mark.parametrize("drafts", [True, False])
def test_a_long_prompt_is_prefilled_in_chunks(tokenizer, drafts):
    model, script = tiny_model(len(tokenizer), **SHARED_KV), Turns(tokenizer, "So.")
    with counting_tokens(model) as lengths:
        stream(model, tokenizer, user("x y " * 2500), logits_processor=[script], drafts=drafts).reply  # noqa: B018
    assert max(lengths) == 512 < len(script.prompts[0])
    with torch.no_grad():
        torch.testing.assert_close(
            model(torch.tensor(script.prompts), logits_to_keep=1).logits[0, -1], script.scores[0]
        )


def first_scores(model, inputs, **options):
    witness = Witness()
    with counting_tokens(model) as lengths:
        model.generate(**inputs, logits_processor=[witness.process], max_new_tokens=3, **options)
    return witness.scores, lengths


@pytest.mark.parametrize("attention", [None, "vision"])
def test_media_in_chunks_give_the_logits_of_one_pass(processor, attention):
    model = multimodal_model(262_144, use_bidirectional_attention=attention, sliding_window=100)
    text, sound = {"type": "text", "text": PASSAGE * 3}, {"type": "audio", "audio": np.sin(np.arange(4000.0))}
    messages = user([text, picture("red"), text, sound, picture("blue"), text])
    inputs = build_prompt(processor, messages)
    whole, _ = first_scores(model, inputs)
    chunks, lengths = first_scores(model, inputs, custom_generate=Drafts(processor), prefill_chunk_size=70)
    torch.testing.assert_close(chunks, whole)
    script = Turns(processor.tokenizer, "So.")
    stream(model, processor, messages, logits_processor=[script], prefill_chunk_size=30).reply  # noqa: B018
    torch.testing.assert_close(script.scores[0], whole[0][0])
    assert max(lengths) <= 70 or (attention and not MASKS_PICTURES_AFTER_CACHE)


@pytest.mark.skipif(not is_torchvision_available(), reason="the video processor needs torchvision")
def test_a_video_after_a_chunk_of_text(processor):
    model = multimodal_model(262_144, use_bidirectional_attention="vision", sliding_window=100)
    video = {"type": "video", "video": [picture(colour)["image"] for colour in ("red", "blue")]}
    inputs = build_prompt(processor, user([{"type": "text", "text": PASSAGE * 6}, video]))
    chunks, _ = first_scores(model, inputs, custom_generate=Drafts(processor), prefill_chunk_size=70)
    torch.testing.assert_close(chunks, first_scores(model, inputs)[0])


def test_a_batch_is_prefilled_in_chunks_too(tokenizer):
    model = tiny_model(len(tokenizer), **SHARED_KV)
    inputs = tokenizer([PASSAGE * 24, PASSAGE], padding=True, return_tensors="pt")
    (whole, _), (chunks, lengths) = (
        first_scores(model, inputs, custom_generate=one) for one in (None, Drafts(tokenizer))
    )
    torch.testing.assert_close(chunks, whole)
    assert max(lengths) == 512


def failing(model, fails):
    """Run out of memory in the passes that `fails` picks by their number. Gives references to what they held."""
    tensors, passes = [], []

    def fail(_, inputs):
        passes.append(None)
        if fails(len(passes)):
            tensors.append(weakref.ref(inputs[0]))
            raise torch.OutOfMemoryError("CUDA out of memory.")

    model.model.layers[-1].register_forward_pre_hook(fail)
    return tensors


@pytest.fixture
def no_collector():
    gc.disable()
    yield
    gc.enable()


def test_where_no_chunk_is_smaller_a_shared_cache_is_emptied_for_one_more_try(tokenizer, no_collector):
    cache = PromptCache(model := tiny_model(len(tokenizer)))
    turn(model, tokenizer, user(PASSAGE), cache)
    tensors, seen = failing(model, lambda number: number == 1), []
    model.register_forward_hook(lambda *_: seen.append((len(cache._runs()), tensors[0]())))
    reply = stream(model, tokenizer, user("Hi"), prompt_cache=cache, logits_processor=[Turns(tokenizer, "So.")]).reply
    assert (reply.content, seen[0]) == ("So.", (0, None))


@pytest.mark.parametrize(("fails", "tries"), [(lambda number: True, 2), (lambda number: number == 3, 1)])
def test_otherwise_the_error_says_what_to_try_and_holds_no_memory(tokenizer, no_collector, fails, tries):
    tensors = failing(model := tiny_model(len(tokenizer)), fails)
    chat = Chat(model, tokenizer, logits_processor=[Turns(tokenizer, "So it is.")], drafts=False)
    with pytest.raises(torch.OutOfMemoryError, match="prefill_chunk_size") as caught:
        chat.send("Hi")
    assert caught.value and [tensor() for tensor in tensors] == [None] * tries


@pytest.mark.parametrize("keeps_the_old", [True, False])
def test_a_wrapper_that_asks_for_a_static_cache(tokenizer, keeps_the_old):
    model = tiny_model(len(tokenizer), **SHARED_KV)
    generate = model.generate
    model.generate = MethodType(lambda _, **options: generate(**options | {"cache_implementation": "static"}), model)
    if keeps_the_old:
        model._old_generate = generate
    chat = Chat(model, tokenizer, logits_processor=[Turns(tokenizer, "One.", "Two.")], max_new_tokens=9)
    assert [chat.send(text).content for text in ("Hi", "And?")] == ["One.", "Two."]
