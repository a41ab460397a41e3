"""torch's fault in masked passes of 33, 65, 97... tokens, imitated on the CPU."""

import json

import pytest
import torch
from transformers import pipeline
from transformers.integrations import sdpa_attention
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from gemma4_hf import Drafts, Gemma4Pipeline, PromptCache, build_prompt, stream
from gemma4_hf.decoding import attention
from gemma4_hf.decoding.drafts.costs import MeasuredCosts

from ..models import SHARED_KV, Script, counting_tokens, drafter_for, multimodal_model, tiny_model
from ..support import encode, user
from .support import PASSAGE, Start, Witness, at_once, noise, picture, turn

ONE_KV_HEAD = {**SHARED_KV, "num_attention_heads": 2}


def unsafe(lengths):
    return [length for length in lengths if length > 1 and length % 32 == 1]


@pytest.fixture(autouse=True)
def faults(monkeypatch):
    """The length of each attention that went wrong."""
    lengths, kernel = [], torch.nn.functional.scaled_dot_product_attention

    def as_on_cuda(query, key, value, attn_mask=None, **options):
        if attn_mask is not None and unsafe([query.shape[2]]) and key.stride(1) == value.stride(1) == 0:
            lengths.append(query.shape[2])
            attn_mask = torch.cat([attn_mask[:, :, :-1], attn_mask[:, :, :1]], 2)
        return kernel(query, key, value, attn_mask, **options)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", as_on_cuda)
    monkeypatch.setattr(sdpa_attention, "use_gqa_in_sdpa", lambda *_: False)
    monkeypatch.setattr(attention, "HAS_FAULT", True)
    return lengths


@pytest.fixture
def model(tokenizer):
    return tiny_model(len(tokenizer), **ONE_KV_HEAD)


def of_length(tokenizer, length):
    """A question whose prompt has that many tokens."""
    messages = (user("7" * count) for count in range(1, length))
    return next(one for one in messages if build_prompt(tokenizer, one)["input_ids"].shape[1] == length)


def true_scores(tokenizer, ids, layout=ONE_KV_HEAD):
    with torch.no_grad():
        return tiny_model(len(tokenizer), **layout, attn_implementation="eager")(ids).logits[:, -1]


def test_plain_generate_goes_wrong_and_is_left_as_it_is(model, tokenizer, faults):
    inputs, witness = build_prompt(tokenizer, of_length(tokenizer, 33)), Witness()
    stream(model, tokenizer, user("Hi"), max_new_tokens=1).reply  # noqa: B018
    assert ALL_ATTENTION_FUNCTIONS["sdpa"] is sdpa_attention.sdpa_attention_forward
    with attention.safe_attention():  # on another thread
        at_once(lambda _: model.generate(**inputs, logits_processor=[witness.process], max_new_tokens=1), 1)
    assert faults and not witness.scores[0].allclose(true_scores(tokenizer, inputs["input_ids"]), atol=1e-3)


@pytest.mark.parametrize("rows", [1, 2])
@pytest.mark.parametrize("drafts", [False, "always"])
@pytest.mark.parametrize(("length", "chunk"), [(33, None), (65, None), (73, 40), (100, 33), (545, None)])
def test_no_prompt_chunk_or_remainder_has_such_a_length(model, tokenizer, faults, length, chunk, drafts, rows):
    messages, witness = of_length(tokenizer, length), Witness()
    options = {"prefill_chunk_size": chunk, "drafts": drafts, "num_return_sequences": rows, "do_sample": True}
    with counting_tokens(model) as lengths:
        stream(model, tokenizer, messages, logits_processor=[witness.process], max_new_tokens=2, **options).reply  # noqa: B018
    assert not unsafe(lengths) and not faults
    torch.testing.assert_close(
        witness.scores[0][:1], true_scores(tokenizer, build_prompt(tokenizer, messages).input_ids)
    )


def test_a_mended_torch_takes_them_whole(model, tokenizer, monkeypatch):
    monkeypatch.setattr(attention, "HAS_FAULT", False)
    with counting_tokens(model) as lengths:
        stream(model, tokenizer, of_length(tokenizer, 33), max_new_tokens=1).reply  # noqa: B018
    assert lengths == [33]


@pytest.mark.parametrize("drafts", [False, "always"])
def test_nor_what_a_cache_lacks_with_or_without_a_draft(model, tokenizer, faults, drafts):
    with counting_tokens(model) as lengths:
        for count in range(14, 36):
            cache = PromptCache(model)
            for text in ("a", "a" + "7" * count):
                turn(model, tokenizer, user(text), cache, thinking=True, drafts=drafts)
    assert {32, 34} <= set(lengths) and not unsafe(lengths) and not faults


@pytest.mark.parametrize("has_drafter", [False, True])
def test_nor_a_long_draft(model, tokenizer, faults, has_drafter):
    text = " ".join(map(str, range(100, 140)))
    options = {"custom_generate": Drafts(tokenizer, adaptive=False)}
    options["assistant_model"] = drafter_for(model) if has_drafter else None
    inputs, script = build_prompt(tokenizer, user(text)), encode(tokenizer, text)
    with counting_tokens(model) as lengths:
        for limit in range(33, 100, 1):
            output = model.generate(**inputs, logits_processor=[Script([script])], max_new_tokens=limit, **options)
            assert output[0, -limit:].tolist() == script[:limit]
    assert {32, 34} <= set(lengths) and not unsafe(lengths) and not faults


@pytest.mark.parametrize(("turns", "drafted", "sizes"), [(33, 0, {32, 1}), (11, 2, {32})])
def test_nor_a_shared_pass(model, tokenizer, faults, patient, monkeypatch, turns, drafted, sizes):
    monkeypatch.setattr(MeasuredCosts, "extras", lambda *_: [-0.5, -1][:drafted])
    messages, start = user("7" * 40), Start(turns)

    def scores(number, *first, **options):
        witness = Witness()
        processors = [*first, witness.process, Script([encode(tokenizer, "7" * 12)])]
        noise(model, tokenizer, number, length=12, messages=messages, logits_processor=processors, **options).reply  # noqa: B018
        return witness.scores

    with counting_tokens(model) as lengths:
        shared = at_once(lambda number: scores(number, start), turns)
    assert sizes <= set(lengths) and not unsafe(lengths) and not faults
    torch.testing.assert_close(shared, [scores(0, drafts=False)] * turns, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("way", ["beams", "lookup", "assistant", "static", "no cache"])
def test_where_transformers_chooses_the_length_the_attention_is_split(tokenizer, faults, way):
    # transformers 5.5 needs a cache where layers share their keys, and gives a static one no layers where they don't.
    model = tiny_model(len(tokenizer), **(layout := {"num_attention_heads": 2} if way == "no cache" else ONE_KV_HEAD))
    options = {
        "beams": {"num_beams": 2},
        "lookup": {"prompt_lookup_num_tokens": 3},
        "assistant": {"assistant_model": tiny_model(len(tokenizer), seed=1, **ONE_KV_HEAD)},
        "static": {"cache_implementation": "static"},
        "no cache": {"use_cache": False},
    }[way]
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    messages, witness = of_length(tokenizer, 33), Witness()
    with counting_tokens(model) as lengths:
        pipe(messages, logits_processor=[witness.process], max_new_tokens=1, do_sample=False, **options)
    assert 33 in lengths and not faults
    expected = true_scores(tokenizer, build_prompt(tokenizer, messages).input_ids, layout)
    torch.testing.assert_close(witness.scores[0][:1].log_softmax(-1), expected.log_softmax(-1))


def test_padded_batches_of_a_pipeline_and_of_the_command(model, tokenizer, faults, command, tmp_path):
    chats = [of_length(tokenizer, 65), user("Hi")]
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path / "model")
    (tmp_path / "in.jsonl").write_text("".join(json.dumps({"messages": chat}) + "\n" for chat in chats))
    with counting_tokens(model) as lengths:
        pipe(chats, batch_size=2, max_new_tokens=1)
    assert lengths == [64, 1]
    assert not command("batch", "in.jsonl", "out.jsonl", "--model", tmp_path / "model", "--max-new-tokens", 1).code
    assert len((tmp_path / "out.jsonl").read_text().splitlines()) == 2 and not faults


@pytest.mark.parametrize("bidirectional", [None, "vision"])
def test_nor_a_chunk_with_a_picture(processor, faults, bidirectional):
    model = multimodal_model(262_144, use_bidirectional_attention=bidirectional, **ONE_KV_HEAD)
    with counting_tokens(model) as lengths:
        for count, chunk in ((0, 65), (26, 8), (26, 97), (20, None), (21, None), (22, None)):
            messages = user(
                [{"type": "text", "text": "7" * count}, picture("red"), {"type": "text", "text": PASSAGE[0]}]
            )
            stream(model, processor, messages, prefill_chunk_size=chunk, max_new_tokens=1).reply  # noqa: B018
    assert 96 in lengths and not unsafe(lengths) and not faults


def test_a_step_still_compiles_to_one_graph(model, monkeypatch):
    monkeypatch.undo()
    layer, states = model.model.layers[0].self_attn, torch.ones(3, 1, 1, 1, 8)

    def step(query, key, value):
        return ALL_ATTENTION_FUNCTIONS["sdpa"](layer, query.expand(1, 2, 1, 8), key, value, torch.zeros(1, 1, 1, 1))[0]

    with attention.safe_attention():
        torch.testing.assert_close(torch.compile(step, backend="eager", fullgraph=True)(*states), step(*states))
