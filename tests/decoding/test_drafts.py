"""Drafts change nothing but the time."""

import json
import random
import textwrap
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import peft
import pytest
import torch
from PIL import Image
from transformers import DynamicCache

from gemma4_hf import Drafts, Gemma4Streamer, PromptCache, ToolCallLogitsProcessor, build_prompt, stream
from gemma4_hf.core import internals
from gemma4_hf.core.internals import CACHE_KEYWORD
from gemma4_hf.decoding.drafts.costs import MeasuredCosts
from gemma4_hf.decoding.drafts.proposer import FILLER, Draft, DraftHistory
from gemma4_hf.demo import add

from ..models import SHARED_KV, Script, counting_tokens, multimodal_model, tiny_model
from ..replay import real_turns, replay
from ..support import encode, read_rows, shared, tool, user
from .support import EXPERTS, PASSAGE, witnessed


def check_the_same(model, tokenizer, inputs, make_options=dict, **options):
    plain = witnessed(model, tokenizer, inputs, make_options, **options)
    drafts = Drafts(tokenizer, [add], adaptive=False)
    drafted = witnessed(model, tokenizer, inputs, make_options, custom_generate=drafts, **options)
    assert drafted.calls == plain.calls
    torch.testing.assert_close(drafted.scores, plain.scores)
    return plain, drafted


@pytest.fixture
def inputs(tokenizer):
    return build_prompt(tokenizer, user(PASSAGE), tools=[add])


@pytest.mark.parametrize("sampling", [{}, {"do_sample": True, "top_k": 0, "repetition_penalty": 1.1}])
def test_every_hook_sees_the_same_calls_and_logits(layout, tokenizer, inputs, sampling):
    plain, drafted = check_the_same(layout, tokenizer, inputs, **sampling)
    assert drafted.passes < 0.7 * plain.passes


def test_a_wrong_cache_would_be_noticed(model, tokenizer, inputs, monkeypatch):
    def forget(cache, index, states, length):
        set_layer(cache, index, (states[0], 0 * states[1]), length)

    set_layer = internals.set_layer
    monkeypatch.setattr(internals, "set_layer", forget)
    with pytest.raises(AssertionError, match="not close"):
        check_the_same(model, tokenizer, inputs)


@pytest.mark.parametrize("only_the_rest", [False, True])
def test_on_a_kept_cache_which_is_handed_back_as_usual(model, tokenizer, inputs, only_the_rest):
    ids = inputs["input_ids"]

    def kept():
        model(ids[:, :40], **{CACHE_KEYWORD: (cache := DynamicCache(config=model.config))})
        return {CACHE_KEYWORD: cache, "return_dict_in_generate": True, "output_scores": True, "output_logits": True}

    with torch.no_grad():
        runs = check_the_same(model, tokenizer, {**inputs, "input_ids": ids[:, 40 * only_the_rest :]}, kept)
    plain, drafted = (
        (
            run.output.scores,
            run.output.logits,
            [(one.keys, one.get_seq_length()) for one in run.output[CACHE_KEYWORD].layers],
        )
        for run in runs
    )
    torch.testing.assert_close(drafted, plain)


@pytest.mark.parametrize("limit", [1, 2, 17])
def test_a_limit_inside_a_block_and_a_padded_prompt(model, tokenizer, inputs, limit):
    padded = {name: torch.nn.functional.pad(value, (3, 0)) for name, value in inputs.items()}
    check_the_same(model, tokenizer, padded, max_new_tokens=limit)


@pytest.mark.parametrize("attention", [None, "vision"])
def test_with_a_picture(processor, attention):
    model = multimodal_model(262_144, use_bidirectional_attention=attention)
    content = [{"type": "image", "image": Image.new("RGB", (48, 48), "red")}, {"type": "text", "text": PASSAGE}]
    plain, drafted = check_the_same(model, processor.tokenizer, build_prompt(processor, user(content), tools=[add]))
    assert drafted.passes < 0.7 * plain.passes


@pytest.mark.parametrize("way", ["batch", "lookup", "assistant", "static", "no cache", "states", "prompt tuning"])
@pytest.mark.filterwarnings("ignore:Position ids")
def test_the_ordinary_loop_runs_where_drafts_cannot(tokenizer, inputs, way):
    # transformers 5.5 gives a static cache no layers unless some are shared.
    model = tiny_model(len(tokenizer), **(SHARED_KV if way == "static" else {}))
    options = {
        "batch": {"num_return_sequences": 2, "do_sample": True},
        "lookup": {"prompt_lookup_num_tokens": 3},
        "static": {"cache_implementation": "static"},
        "no cache": {"use_cache": False},
        "states": {"output_hidden_states": True, "return_dict_in_generate": True},
    }.get(way, {})
    if way == "prompt tuning":
        model = peft.get_peft_model(model, peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=3))
    make_options = (lambda: {"assistant_model": tiny_model(len(tokenizer), seed=1)}) if way == "assistant" else dict
    plain, drafted = check_the_same(model, tokenizer, inputs, make_options, max_new_tokens=20, **options)
    assert drafted.passes == plain.passes


def test_beams(model, tokenizer, inputs):
    options = {**inputs, "num_beams": 2, "max_new_tokens": 8}
    assert model.generate(**options, custom_generate=Drafts(tokenizer)).equal(model.generate(**options))


def test_the_headline_line_and_the_other_options(toy, tokenizer):
    question, streamer = user("What is 19 plus 23?"), Gemma4Streamer(display=False)
    hooks = {"streamer": streamer, "logits_processor": [ToolCallLogitsProcessor(tokenizer, [add])]}
    toy.generate(
        **build_prompt(tokenizer, question, tools=[add]),
        **hooks,
        custom_generate=Drafts(tokenizer, [add]),
        max_new_tokens=40,
    )
    assert streamer.reply.tool_calls[0].arguments == {"a": 19, "b": 23}
    options = {"tools": [add], "thinking": True, "thinking_budget": 3, "stop_strings": ["x"]}
    assert (
        len({stream(toy, tokenizer, question, drafts=way, **options).reply.raw for way in (True, "always", False)}) == 1
    )


def drafted(model, tokenizer, turns):
    """Tokens a pass, and tokens forwarded over tokens written."""
    written = passes = forwarded = 0
    for prompt, text, tools, answer in turns:
        ids, script = torch.tensor([prompt]), encode(tokenizer, text)
        options = {"logits_processor": [Script([script])], "max_new_tokens": len(script)}
        with counting_tokens(model) as lengths:
            output = model.generate(ids, custom_generate=Drafts(tokenizer, tools, answer, adaptive=False), **options)
        written, passes, forwarded = (
            written + output.shape[1] - len(prompt),
            passes + len(lengths),
            forwarded + sum(lengths) - len(prompt) + 1,
        )
    return written / passes, forwarded / written


def prompt_of(tokenizer, messages, tools=None):
    return build_prompt(tokenizer, messages, tools=tools)["input_ids"][0].tolist()


def test_real_turns_take_fewer_passes_and_fewer_still_through_one_cache(real_model, real_tokenizer):
    turns = real_turns(shared(""))[3::12]
    afresh, kept = (replay(real_model, real_tokenizer, turns, keeps_cache) for keeps_cache in (False, True))
    assert afresh[0] >= 1.55 and afresh[1] <= 2.4
    assert kept[0] >= 1.05 * afresh[0] and kept[1] <= 3


@pytest.mark.parametrize("keeper", [Drafts, PromptCache])
def test_earlier_turns_are_drafted_from_until_they_are_cleared(model, tokenizer, keeper):
    kept = Drafts(tokenizer, adaptive=False) if keeper is Drafts else PromptCache(model)
    options = {"custom_generate": kept} if keeper is Drafts else {"prompt_cache": kept, "drafts": "always"}

    def passes(question):
        script = Script([encode(tokenizer, PASSAGE)])
        with counting_tokens(model) as lengths:
            assert stream(model, tokenizer, user(question), logits_processor=[script], **options).reply.content
        return len(lengths)

    first, second = passes("When?"), passes("And tomorrow?")
    kept.clear()
    assert second < first / 3 and passes("When?") == first


def test_that_memory_is_bounded():
    memory = DraftHistory()
    for _ in range(50):
        memory.add(np.arange(10_000, dtype=np.int32))
    assert memory.ids.base is None and memory.ids.nbytes <= 1 << 19


def test_no_draft_rides_on_a_cold_prompt_where_layers_share_their_states(tokenizer):
    model, kept = tiny_model(len(tokenizer), **SHARED_KV), []
    model.lm_head.register_forward_pre_hook(lambda _, inputs: kept.append(inputs[0].shape[1]))
    stream(model, tokenizer, user("Hi"), thinking=True, drafts="always", max_new_tokens=5).reply  # noqa: B018
    assert kept[0] == 1


@pytest.mark.parametrize("experts", [EXPERTS, {}])
def test_only_decoding_with_experts_switches_their_kernel(tokenizer, inputs, experts):
    model, inside = tiny_model(len(tokenizer), **experts), []

    @contextmanager
    def switch():
        before = len(lengths)
        yield
        inside.extend(range(before, len(lengths)))

    model._optimize_model_for_decode = switch
    with counting_tokens(model) as lengths:
        model.generate(**inputs, custom_generate=Drafts(tokenizer), max_new_tokens=6, min_new_tokens=6)
    assert len(lengths) > 1 and inside == (list(range(1, len(lengths))) if experts else [])


@pytest.mark.parametrize("options", [{}, {"drafts": False}, {"num_return_sequences": 2}, {"use_cache": False}])
def test_a_masked_token_is_never_drawn(model, tokenizer, monkeypatch, options):
    def as_on_mps(chances, *_, **__):
        return chances.argmin(-1, keepdim=True)

    monkeypatch.setattr(torch, "multinomial", as_on_mps)
    script = Script([encode(tokenizer, "⟦add{a:1,b:2}⟧<|tool_response>")])
    given = {"tools": [add], "do_sample": True, "top_k": 5, "max_new_tokens": 30, **options}
    assert stream(model, tokenizer, user("Hi"), logits_processor=[script], **given).reply.tool_calls[0].arguments == {
        "a": 1,
        "b": 2,
    }


def test_a_sampled_batch_has_the_scores_of_the_ordinary_loop(model, tokenizer, inputs):
    options = {"do_sample": True, "num_return_sequences": 2, "return_dict_in_generate": True, "output_scores": True}
    plain, ours = check_the_same(model, tokenizer, inputs, max_new_tokens=5, **options)
    torch.testing.assert_close(ours.output.scores, plain.output.scores)


def test_a_rewritten_file_is_copied_in_long_blocks(real_model, real_tokenizer):
    lines = Path(textwrap.__file__).read_text(encoding="utf-8").split("\n")[60:260]
    changed = ["    changed = compute(value)" if number % 70 == 30 else line for number, line in enumerate(lines)]
    tools = [tool(required=["text"], text={"type": "string"})]
    turn = (
        prompt_of(real_tokenizer, user("\n".join(lines)), tools),
        "⟦f{text:§" + "\n".join(changed) + "§}⟧",
        tools,
        None,
    )
    per_pass, forwarded = drafted(real_model, real_tokenizer, [turn])
    assert per_pass >= 25 and forwarded <= 1.3


def test_an_answer_is_drafted_from_its_schema(real_model, real_tokenizer):
    schema = tool(required=["destination", "days"], destination={"type": "string"}, days={"type": "integer"})
    prompt, text = (
        prompt_of(real_tokenizer, user("Go to Oban for 3 days")),
        json.dumps({"destination": "Oban", "days": 3}),
    )
    assert drafted(real_model, real_tokenizer, [(prompt, text, None, schema["parameters"])])[0] > 2


def test_no_schema_or_output_breaks_the_drafter(model, tokenizer):
    rng, chunks = random.Random(0), [*'{}[],:"\\ 1a', "§", "⟦f{", "⟧", "v", "<|channel>", "<channel|>", "é"]
    for row in read_rows(shared("schema-suite.jsonl")):
        tools, key = [{"name": "f", "parameters": row["parameters"]}], next(iter(row["parameters"]["properties"]))
        text = rng.choice([f"⟦f{{{key}:", f'{{"{key}":']) + "".join(rng.choices(chunks, k=8))
        assert (
            drafted(model, tokenizer, [(prompt_of(tokenizer, user("1 'a'")), text, tools, row["parameters"])])[0] >= 1
        )


def checked(costs, batch_size=1):
    return costs.worth_checking(Draft.of([7] * 7, [0.6] * 7), room=99, batch_size=batch_size)[1]


@pytest.mark.parametrize(("block_seconds", "count"), [(1.2, 7), (9, 0)])
def test_drafts_are_checked_only_where_blocks_are_cheap(block_seconds, count):
    costs = MeasuredCosts()
    assert checked(costs) == 0  # it has nothing to compare with yet
    for drafted in (0, 0, 1, 3, 7, 1, 3, 7):
        costs.record(1, drafted, block_seconds if drafted else 1)
    assert checked(costs) == count


def test_one_slow_block_counts_for_nothing_and_two_for_a_while():
    costs, counts = MeasuredCosts(), []
    for drafted in (0, 0, 7, 7, *[0] * 10):
        costs.record(1, drafted, 50 if drafted else 1)
        counts.append(checked(costs))
    assert (counts[2], counts[3], counts[-1]) == (7, 0, 7)


def test_drafts_get_shorter_in_a_pass_that_is_measured_to_be_full():
    costs = MeasuredCosts()
    for batch_size, slope in ((1, 0.02), (8, 0.1)):
        for drafted in (0, 0, 1, 3, 7, 1, 3, 7):
            costs.record(batch_size, batch_size * drafted, 1 + slope * batch_size * drafted)
    assert checked(costs, 8) < checked(costs, 1)


def test_steps_run_in_inference_mode_but_nobody_gets_its_tensors(tokenizer, monkeypatch):
    model, inputs, modes = tiny_model(len(tokenizer)), build_prompt(tokenizer, user("Hi")), []
    forward = type(model.model).forward

    def spy(*given, **named):
        modes.append(torch.is_inference_mode_enabled())
        return forward(*given, **named)

    monkeypatch.setattr(type(model.model), "forward", spy)
    options = {"max_new_tokens": 4, "return_dict_in_generate": True, "output_scores": True, "output_logits": True}
    output = model.generate(**inputs, **options, custom_generate=Drafts(tokenizer))
    states = [tensor for layer in output[CACHE_KEYWORD].layers for tensor in (layer.keys, layer.values)]
    assert not modes[0] and modes[-1]
    assert not any(tensor.is_inference() for tensor in (output.sequences, *output.scores, *output.logits, *states))
    seen = []
    model.model.norm.register_forward_hook(lambda _, __, hidden: seen.append(hidden.is_inference()))
    model.generate(**inputs, **options, custom_generate=Drafts(tokenizer))
    assert len(seen) > 1 and not any(seen)


@pytest.mark.parametrize(("pair_seconds", "count"), [(0.8, 1), (0.98, 0), (1.1, 0)])
def test_a_token_is_added_where_two_cost_less_than_one(pair_seconds, count):
    costs = MeasuredCosts()
    for drafted in (0, 0, 1, 1):
        costs.record(1, drafted, pair_seconds if drafted else 1)
    assert costs.worth_checking(FILLER, room=99, batch_size=1)[1] == count
    assert min(costs.extras(1)[1:]) >= 0  # longer blocks were not measured
