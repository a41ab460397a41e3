"""The size of a prefill's chunks, and what follows when one runs out of memory."""

import pytest
import torch
import transformers
from transformers.cache_utils import DynamicSlidingWindowLayer

from gemma4_hf import Chat, PromptCache, build_prompt, stream
from gemma4_hf.decoding import chunks

from ..loading.support import real_config
from ..models import SHARED_KV, Turns, counting_tokens, tiny_model
from ..support import user
from .support import Witness, turn

LONG = "The ferry leaves at nine. " * 70


@pytest.fixture
def model(tokenizer):
    return tiny_model(len(tokenizer), **SHARED_KV)


def with_room_for(model, tokens, layer=1):
    """Gives the sizes of the passes that ran out of memory, half-way through the layers."""
    failed = []

    def fail(_, inputs):
        if (size := inputs[0].shape[:2].numel()) > tokens:
            failed.append(size)
            raise torch.OutOfMemoryError("CUDA out of memory.")

    model.model.layers[layer].register_forward_pre_hook(fail)
    return failed


@pytest.mark.parametrize(
    ("device", "capability", "free", "length", "size"),
    [
        ("cpu", None, 16e9, 16_000, 512),
        ("cuda", (8, 0), 30e9, 16_000, 4096),
        ("cuda", (8, 0), 1e9, 16_000, 2048),
        ("cuda", (7, 5), 5e9, 16_000, 1024),
        ("cuda", (7, 5), 1e9, 16_000, 256),
        ("cuda", (7, 5), 0, 16_000, 128),
        ("mps", None, 8e9, 4000, 1024),
    ],
)
def test_the_size_suits_the_device_its_kernel_and_its_free_memory(monkeypatch, device, capability, free, length, size):
    with torch.device("meta"):
        config = transformers.Gemma4Config(**real_config("E2B"))
        model = transformers.AutoModelForMultimodalLM.from_config(config, dtype=torch.bfloat16)
    weight = type("Weight", (), {"device": torch.device(device)})
    for layer in model.get_decoder().layers:
        layer.parameters = lambda: iter([weight])
    monkeypatch.setattr(chunks, "free_on", lambda _: free)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: capability)
    assert chunks.Chunks(model, length, None).size == size
    assert chunks.Chunks(model, length, 3000).size == 3000


@pytest.mark.parametrize("layer", [0, 1])
def test_a_chat_halves_its_chunks_keeps_that_size_and_keeps_its_cache(model, tokenizer, caplog, layer):
    failed, script = with_room_for(model, 130, layer), Turns(tokenizer, "One.", "Two.", "Three.")
    chat = Chat(model, tokenizer, logits_processor=[script], drafts=False)
    first = chat.send("Hi")
    second = chat.send(LONG)
    assert failed == [512, 256] and second.usage.cached_tokens >= first.prompt_tokens
    with counting_tokens(model) as lengths:
        third = chat.send(LONG)
    assert failed == [512, 256] and max(lengths) == 128 and third.usage.cached_tokens >= second.prompt_tokens
    assert caplog.text.count("ran out of memory") == 1 and "chunks of 128" in caplog.text
    plain = tiny_model(len(tokenizer), **SHARED_KV)
    torch.testing.assert_close([plain(torch.tensor([ids])).logits[0, -1] for ids in script.prompts], script.scores)


def test_what_is_cached_after_a_failed_first_chunk_is_right(model, tokenizer):
    failed, cache = with_room_for(model, 300), PromptCache(model)
    for text in (LONG, LONG[:400] + "Why?", LONG + "How?"):
        reply, _ = turn(model, tokenizer, user(text), cache)
    assert failed == [512] and reply.usage.cached_tokens > 512


def test_running_out_inside_the_kv_cache_leaves_no_trace(model, tokenizer, monkeypatch):
    update, cache = DynamicSlidingWindowLayer.update, PromptCache(model)

    def fail_late(layer, keys, *rest, **named):
        states = update(layer, keys, *rest, **named)
        if keys.shape[-2] > 300:
            raise RuntimeError("MPS backend out of memory")
        return states

    turn(model, tokenizer, user("7" * 95), cache)
    monkeypatch.setattr(DynamicSlidingWindowLayer, "update", fail_late)
    assert turn(model, tokenizer, user(LONG), cache)[0].usage.cached_tokens


def test_a_hopeless_prompt_costs_neither_the_cache_nor_the_size(model, tokenizer):
    failed = with_room_for(model, 100)
    chat = Chat(model, tokenizer, logits_processor=[Turns(tokenizer, "One.", "Two.")], drafts=False)
    first = chat.send("Hi")
    with pytest.raises(torch.OutOfMemoryError, match="shorter prompt"):
        chat.send(LONG)
    assert min(failed) == 128 and chunks.Chunks(model, 1000, None).size == 512
    assert chat.send("And?").usage.cached_tokens >= first.prompt_tokens


def test_the_stock_loop_halves_too(model, tokenizer):
    expected = model(**build_prompt(tokenizer, user(LONG))).logits[0, -1]
    failed, options = with_room_for(model, 300), {"num_return_sequences": 2, "do_sample": True, "max_new_tokens": 2}
    for witness in (Witness(), Witness()):
        stream(model, tokenizer, user(LONG), logits_processor=[witness.process], **options).reply  # noqa: B018
        torch.testing.assert_close(witness.scores[0][1], expected)
    assert failed == [1024, 512]


@pytest.mark.parametrize(("has_hook", "passes"), [(False, 1), (True, 3)])
def test_only_the_last_chunk_goes_through_the_layers_that_keep_nothing(model, tokenizer, monkeypatch, has_hook, passes):
    inputs, witness, seen = build_prompt(tokenizer, user("7" * 95)), Witness(), []
    expected, layer = model(**inputs).logits[:, -1], model.model.layers[2]
    forward = type(layer).forward
    monkeypatch.setattr(
        type(layer), "forward", lambda one, *given, **named: seen.append(one) or forward(one, *given, **named)
    )
    if has_hook:
        model.register_forward_hook(lambda *_: None)
    options = {"prefill_chunk_size": 40, "max_new_tokens": 1, "drafts": False}
    stream(model, tokenizer, user("7" * 95), logits_processor=[witness.process], **options).reply  # noqa: B018
    torch.testing.assert_close(witness.scores, [expected])
    assert (seen.count(model.model.layers[1]), seen.count(layer)) == (3, passes)
