import copy
import io
from functools import wraps

import pytest
import torch
import transformers
from accelerate.hooks import remove_hook_from_submodules
from transformers.models.gemma4.modeling_gemma4 import Gemma4RMSNorm

from gemma4_hf import PromptCache, fuse_norms, load, stream
from gemma4_hf.loading.norms import FusedNorm

from ..models import SHARED_KV, drafter_for, newer_class, offloaded, text_settings, tiny_model
from ..replay import Counting, operations_in_a_step
from .support import IDS, logits, real_config, trained

HELLO = [{"role": "user", "content": "Say one two one two one two one two."}]
GREEDY = {"do_sample": False, "max_new_tokens": 12}


def fused(model):
    return [name for name, layer in model.named_modules() if isinstance(layer, FusedNorm)]


def fused_calls(model):
    with torch.inference_mode(), Counting() as counting:
        model(IDS)
    return counting.counts["rms_norm"]


@pytest.mark.filterwarnings("ignore:.*past_key_values")
def test_a_step_of_e2b_has_at_most_1200_operations():
    with torch.device("meta"):
        config = transformers.Gemma4Config(**real_config("E2B"))
        model = transformers.AutoModelForMultimodalLM.from_config(config, dtype=torch.bfloat16).eval()
    before, after = operations_in_a_step(model), operations_in_a_step(fuse_norms(model))
    print(f"{before.total()} operations, and {after.total()} when fused: {after.most_common()}")
    assert before.total() > 3000 and after.total() <= 1200 and after["rms_norm"] == 242


def test_load_fuses_the_text_model_and_nothing_else(base):
    plain, model = load(base.name_or_path, fuse=False)[0], load(base.name_or_path)[0]
    norms = [name for name, layer in model.named_modules() if isinstance(layer, Gemma4RMSNorm)]
    assert fused(model) == [name for name in norms if "language_model" in name] != norms
    assert fused_calls(model) > fused_calls(plain) == 0
    assert fused(fuse_norms(model)) == fused(model) and list(model.state_dict()) == list(plain.state_dict())


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_the_logits_are_the_same_on_a_device(base, accelerator, dtype):
    plain, model = (
        load(base.name_or_path, device_map=accelerator, dtype=dtype, fuse=fuse)[0] for fuse in (False, True)
    )
    assert fused(model) and model.device == accelerator
    torch.testing.assert_close(logits(model), logits(plain), atol=max(torch.finfo(dtype).eps, 1e-5), rtol=0)


def test_fusing_draws_no_random_number(base):
    state = torch.get_rng_state()
    assert fused(fuse_norms(base)) and torch.get_rng_state().equal(state)


def test_copies_are_fused_and_have_their_own_weights(base):
    expected, pickled = logits(base), io.BytesIO()
    torch.save(fuse_norms(base), pickled)
    copies = copy.deepcopy(base), torch.load(io.BytesIO(pickled.getvalue()), weights_only=False)
    base.get_decoder().norm.weight.data.zero_()
    for model in copies:
        assert fused(model) == fused(base)
        torch.testing.assert_close(logits(model), expected)


@pytest.mark.parametrize("way", ["whole", "lora", "autocast", "float32 norms"])
def test_training_gives_the_same_gradients(base, way):
    def gradients(model):
        if way == "float32 norms":
            model.bfloat16().get_decoder().norm.float()
        with torch.autocast("cpu", enabled=way == "autocast"):
            model.train()(input_ids=IDS, labels=IDS).loss.backward()
        return {name: weight.grad for name, weight in model.named_parameters() if weight.grad is not None}

    plain = trained(base, target_modules=r".*language_model.*q_proj") if way == "lora" else base
    model = fuse_norms(copy.deepcopy(plain))
    assert fused(model)
    tolerance = 1e-4 if way in ("whole", "lora") else 0.05
    torch.testing.assert_close(gradients(model), gradients(plain), atol=tolerance, rtol=tolerance)


def test_an_offloaded_model_is_fused_under_its_hooks(tmp_path):
    model = fuse_norms(offloaded(plain := tiny_model(400), tmp_path))
    assert fused_calls(model) == fused_calls(fuse_norms(copy.deepcopy(plain))) > 0
    torch.testing.assert_close(logits(model), logits(plain))
    remove_hook_from_submodules(model.model.norm)
    assert model.model.norm.forward.__func__ is FusedNorm.forward


@pytest.mark.parametrize("way", ["subclass", "object's forward", "class's forward", "class's _norm"])
def test_a_norm_that_another_library_replaced_is_left_alone(monkeypatch, way):
    model = tiny_model(400)
    norm, name = model.model.norm, way.split()[-1]
    if way == "subclass":
        norm.__class__ = type("Gemma4RMSNorm", (Gemma4RMSNorm,), {})
    else:
        owner = norm if way.startswith("object") else Gemma4RMSNorm
        stock = getattr(owner, name)
        monkeypatch.setattr(owner, name, wraps(stock)(lambda *arguments: stock(*arguments)))
    names = fused(fuse_norms(model))
    assert "model.norm" not in names and bool(names) != way.startswith("class")


def fail(*arguments):
    raise NotImplementedError("no such kernel")


def overflow(rows, shape, weight, epsilon):
    return rows * (rows.pow(2).mean(-1, keepdim=True) + epsilon).rsqrt() * (1 if weight is None else weight)


@pytest.mark.parametrize("kernel", [fail, overflow])
def test_a_faulty_kernel_is_not_used(monkeypatch, caplog, kernel):
    monkeypatch.setattr(torch.nn.functional, "rms_norm", kernel)
    assert not fused(fuse_norms(tiny_model(400).half()))
    assert caplog.text.count("not fused") == 1


def test_what_is_no_model_is_refused():
    with pytest.raises(TypeError, match="not tuple"):
        fuse_norms(load("demo"))


def unified_model(vocab_size):
    torch.manual_seed(0)
    config = newer_class("Gemma4UnifiedTextConfig")(**text_settings(vocab_size))
    return newer_class("Gemma4UnifiedForCausalLM")(config).eval()


@pytest.mark.parametrize("kind", ["plain", "unified", "drafter"])
def test_our_loop_writes_the_same_in_inference_mode(tokenizer, monkeypatch, kind):
    plain = unified_model(len(tokenizer)) if kind == "unified" else tiny_model(len(tokenizer), **SHARED_KV)
    expected = stream(plain, tokenizer, HELLO, drafts=False, **GREEDY).reply.content
    model, modes, kernel = fuse_norms(copy.deepcopy(plain)), set(), torch.nn.functional.rms_norm
    options = {"prompt_cache": PromptCache(model), **GREEDY}
    if kind == "drafter":
        options["assistant_model"] = fuse_norms(drafter_for(model))
        assert fused(options["assistant_model"])

    def watched(*arguments):
        modes.add(torch.is_inference_mode_enabled())
        return kernel(*arguments)

    monkeypatch.setattr(torch.nn.functional, "rms_norm", watched)
    assert [stream(model, tokenizer, HELLO, **options).reply.content for _ in range(2)] == [expected] * 2
    assert expected and True in modes
