"""All the hooks at once: under each way of decoding, and without stalling a GPU."""

import pickle
import random

import pytest
import torch
from torch.overrides import TorchFunctionMode
from transformers import LogitsProcessorList

from gemma4_hf import (
    RepetitionCriteria,
    ThinkingBudgetLogitsProcessor,
    ToolCallLogitsProcessor,
    TurnEndCriteria,
    parse_ids,
)
from gemma4_hf.parsing.markers import THOUGHT_END

from ..models import DEVICES, diffusion_model, generate, tiny_model
from ..support import NEW_TURN, ROOT, encode, g, tool
from .support import THINKING, criteria, processors


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("mode", ["greedy", "sample", "beams", "lookup", "assistant", "sampled assistant", "bans"])
def test_every_way_of_decoding_twice(tokenizer, mode, device):
    model, assistant = (tiny_model(len(tokenizer), seed).to(device) for seed in (0, 1))
    options = {
        "greedy": {},
        "sample": {"do_sample": True},
        "beams": {"num_beams": 3},
        "lookup": {"prompt_lookup_num_tokens": 5},
        "assistant": {"assistant_model": assistant},
        "sampled assistant": {"assistant_model": assistant, "do_sample": True},
        "bans": {"no_repeat_ngram_size": 1, "do_sample": True},
    }[mode]
    hooks = {"logits_processor": processors(tokenizer), "stopping_criteria": criteria()}
    for filler in ("⟦f{a:§x§,c:1}⟧ " * 12, "⟦f{b:1000}⟧ " * 20):
        prompts = [g(filler + THINKING), THINKING][: 1 if "assistant" in mode or mode == "lookup" else 2]
        inputs = tokenizer(prompts, padding=True, add_special_tokens=False, return_tensors="pt").to(device)
        start = inputs["input_ids"].shape[1]
        for ids in model.generate(**inputs, **hooks, **options, max_new_tokens=60):
            reply = parse_ids(ids[start:], tokenizer, prompt=ids[:start])
            call = reply.tool_calls[0]
            assert call.arguments["a"] in ("x", "yy") and 0 <= call.arguments["b"] <= 99 and not call.repairs
            assert reply.reasoning.endswith("So.") and not reply.content


def test_the_mask_depends_only_on_the_ids(tokenizer):
    """Rows grow, shrink, swap and change under one processor, and each mask equals a new processor's."""
    rng, tools = random.Random(0), [tool(a={"type": "string", "maxLength": 400})]
    texts = [f"{NEW_TURN}{start}⟦f{{a:§{'xy' * 150}§}}⟧" * 2 for start in ("", "qq", "<|channel>thought\n", "⟦f{a:§")]
    rows = [encode(tokenizer, text)[:600] for text in texts]
    reused, scores, length, order = (
        ToolCallLogitsProcessor(tokenizer, tools),
        torch.zeros(3, len(tokenizer)),
        1,
        [0, 1, 2],
    )
    for _ in range(400):
        length = max(1, (length + rng.choice([1, 1, 1, 2, 9, 30, -1, -8])) % 600)
        order = rng.choices(range(4), k=3) if rng.random() < 0.2 else order
        ids = torch.tensor([rows[index][:length] for index in order])
        assert torch.equal(reused(ids, scores), ToolCallLogitsProcessor(tokenizer, tools)(ids, scores))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("prompt", [THINKING + "xxxxxx", NEW_TURN + "⟦f{"])
def test_scores_keep_their_form_and_are_not_changed_in_place(tokenizer, device, dtype, prompt):
    ids = torch.tensor([encode(tokenizer, prompt)] * 2, device=device)
    scores = torch.ones(2, len(tokenizer) + 13, dtype=dtype, device=device)
    for processor in processors(tokenizer):
        result = processor(ids, scores)
        assert (result.dtype, result.device, result.shape) == (dtype, scores.device, scores.shape)
        assert result.isfinite().any(1).all() and not result.isnan().any() and (scores == 1).all()
    assert result[:, len(tokenizer) :].isinf().all() == ("⟦" in prompt)


class Copies(TorchFunctionMode):
    """Records the size of what would cross between a device and the host."""

    def __init__(self):
        super().__init__()
        self.down, self.up = [], []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), getattr(function, "__name__", "")
        if name in ("tolist", "item", "numpy", "cpu", "__bool__", "__int__", "__index__", "equal", "nonzero"):
            self.down.append(args[0].nbytes)
        elif name == "tensor" or (name == "to" and isinstance(args[1], torch.device)):
            self.up.append(result.nbytes)
        return result


def test_the_grammar_makes_one_small_copy_each_way(tokenizer):
    processor = ToolCallLogitsProcessor(tokenizer, [tool(a={"type": "string"})])
    rows = torch.tensor([encode(tokenizer, filler * 5000 + NEW_TURN + "⟦f{a:§" + filler * 300) for filler in "xyz"])
    scores = torch.zeros(3, len(tokenizer), device="meta")  # so every tensor that meets them must be there too
    processor(rows[:, :5000], scores)
    uploads = set()
    for length in range(5001, rows.shape[1]):
        with Copies() as copies:
            assert processor(rows.roll(length, 0)[:, :length], scores).is_meta
        assert len(copies.down) == 1 and copies.down[0] <= 3 * 8 * 130
        uploads.add(tuple(copies.up))
    assert uploads == {(), (3 * ((len(tokenizer) + 7) // 8),)}


def test_all_hooks_share_one_small_copy_a_step(tokenizer):
    ids = torch.tensor([encode(tokenizer, "x" * 3000 + THINKING + "y" * 300)] * 2)
    steering, stops, scores = processors(tokenizer), criteria(), torch.zeros(2, len(tokenizer), device="meta")
    stops[0](ids[:, :3000], None)
    for length in range(3001, ids.shape[1]):
        with Copies() as copies:
            step = ids[:, :length]
            assert all(stop(step, None).shape == (2,) for stop in stops)
            assert all(processor(step, scores).is_meta for processor in steering)
        assert len(copies.down) == 1 and copies.down[0] <= 2 * 8 * 130


def test_ids_that_are_changed_in_place_are_read_again(tokenizer):
    ids, stop = torch.tensor([encode(tokenizer, NEW_TURN + "xy")]), TurnEndCriteria()
    assert not stop(ids, None)
    ids[0, -1] = 106
    assert stop(ids, None)


@pytest.mark.parametrize("index", [0, 1])
def test_diffusion_is_refused(tokenizer, index):
    with pytest.raises(ValueError, match="DiffusionGemma"):
        diffusion_model(len(tokenizer)).generate(
            torch.tensor([[2]]), logits_processor=LogitsProcessorList([processors(tokenizer)[index]]), max_new_tokens=8
        )


def test_hooks_that_an_earlier_release_pickled_still_work(model, tokenizer):
    budget, *criteria = pickle.loads((ROOT / "tests" / "hooks" / "hooks_v1.pickle").read_bytes())
    script = "<|channel>thought\n" + "so " * 400
    fresh = generate(
        model, tokenizer, script, after=[ThinkingBudgetLogitsProcessor(5)], stopping_criteria=[RepetitionCriteria()]
    )
    assert generate(model, tokenizer, script, after=[budget], stopping_criteria=criteria) == fresh
    assert THOUGHT_END.id in fresh[0] and len(fresh[0]) < 400
