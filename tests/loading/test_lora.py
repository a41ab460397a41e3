"""`load()` gives the fine-tune's logits, or an error."""

import copy
import json

import peft
import pytest
import torch
from safetensors.torch import load_file, save_file

from gemma4_hf import load

from .support import IDS, like_e2b, logits, save, text_model_of, trained

KINDS = {
    "plain names": {},
    "all linear": {"target_modules": "all-linear"},
    "a regex": {"target_modules": r"model\.layers\.[01]\.mlp\.\w+_proj"},
    "some layers": {"layers_to_transform": [1], "layers_pattern": "layers"},
    "exclusions": {"exclude_modules": ["model.layers.0.self_attn.q_proj"]},
    "patterns": {"rank_pattern": {"^model.layers.0.*": 2}, "alpha_pattern": {"model.layers.1.self_attn.q_proj": 64}},
    "dora": {"use_dora": True, "use_rslora": True},
    "whole norms": {"modules_to_save": ["input_layernorm", "model.norm"]},
    "whole head": {"modules_to_save": ["lm_head"]},
    "whole tied": {"modules_to_save": ["embed_tokens"], "ensure_weight_tying": True},
    "embeddings": {"target_modules": ["embed_tokens", "embed_tokens_per_layer", "q_proj"]},
    "head": {"target_modules": ["lm_head"]},
    "some tokens": {"trainable_token_indices": [300, 301]},
    "ia3": {"config": peft.IA3Config(target_modules=["q_proj", "down_proj"], feedforward_modules=["down_proj"])},
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")


def edit_weights(folder, edit):
    save_file(edit(load_file(path := folder / "adapter_model.safetensors")), path)


def edit_config(folder, **changes):
    path = folder / "adapter_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.fixture
def adapter(base, tmp_path):
    """The folder of a plain LoRA on the text model, and its logits."""
    (tuned := trained(text_model_of(base))).save_pretrained(tmp_path / "adapter")
    return tmp_path / "adapter", logits(tuned)


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_an_adapter_of_the_text_model_alone(base, tmp_path, kind, merge):
    before = logits(base)
    tuned = trained(text_model_of(base), **copy.deepcopy(KINDS[kind]))
    tuned.save_pretrained(tmp_path / "adapter")
    model, tokenizer = load(tmp_path / "adapter", merge=merge)
    assert not logits(tuned).allclose(before, atol=1e-4)
    torch.testing.assert_close(logits(model), logits(tuned))
    assert type(model) is type(base) and any("default" in name for name, _ in model.named_parameters()) != merge
    torch.testing.assert_close(logits(load(save(model, tokenizer, tmp_path / "again"))[0]), logits(tuned))


@pytest.mark.parametrize("part", ["whole", "decoder", "tower"])
def test_an_adapter_of_another_part(base, tmp_path, part):
    targets = {"whole": r".*language_model.*q_proj", "decoder": ["q_proj"], "tower": r".*vision.*q_proj\.linear"}
    tuned = trained(base.get_decoder() if part == "decoder" else base, target_modules=targets[part])
    tuned.save_pretrained(tmp_path / "adapter")
    edit_config(tmp_path / "adapter", base_model_name_or_path=base.name_or_path, target_modules=["q_proj"])
    model = load(tmp_path / "adapter")[0]
    torch.testing.assert_close(logits(model), logits(base))
    torch.testing.assert_close(model.state_dict(), base.state_dict())


def test_an_adapter_of_the_whole_on_a_text_checkpoint(base, tokenizer, tmp_path):
    base.name_or_path = str(save(text_model_of(base), tokenizer, tmp_path / "text"))
    trained(base, target_modules=r".*language_model.*q_proj").save_pretrained(tmp_path / "adapter")
    torch.testing.assert_close(logits(load(tmp_path / "adapter")[0]), logits(base))


@pytest.mark.parametrize("merge", [False, True])
def test_an_adapter_of_the_experts(tokenizer, tmp_path, merge):
    whole = like_e2b(len(tokenizer), enable_moe_block=True, num_experts=2, top_k_experts=1, moe_intermediate_size=8)
    save(whole, tokenizer, tmp_path / "base")
    parameters = ["model.layers.0.experts.gate_up_proj", "experts.down_proj"]
    tuned = trained(text_model_of(whole), target_parameters=parameters, alpha_pattern={parameters[0]: 32})
    tuned.save_pretrained(tmp_path / "adapter")
    torch.testing.assert_close(logits(load(tmp_path / "adapter", merge=merge)[0]), logits(tuned))


def test_an_adapter_keeps_its_precision_on_a_bfloat16_model(base, tmp_path):
    tuned = trained(text_model_of(load(base.name_or_path, dtype="bfloat16", fuse=False)[0]))
    tuned.save_pretrained(tmp_path / "adapter")
    assert logits(load(tmp_path / "adapter", dtype="bfloat16", fuse=False)[0]).equal(logits(tuned))


def test_transformers_own_switches_work(base, adapter):
    model = load(adapter[0])[0]
    model.disable_adapters()
    torch.testing.assert_close(logits(model), logits(load(base.name_or_path)[0]))
    model.enable_adapters()
    torch.testing.assert_close(logits(model), adapter[1])


@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.parametrize("way", ["whole modules", "new rows", "saved embeddings", "whole embeddings", "nothing saved"])
def test_added_tokens(base, tokenizer, tmp_path, recwarn, way, merge):
    (tokenizer := copy.deepcopy(tokenizer)).add_tokens(["<one>", "<two>"])
    size, model = len(tokenizer), text_model_of(base)
    table = model.model.embed_tokens_per_layer
    rows = torch.cat([table.weight, table.weight.mean(0).expand(2, -1)])
    model.resize_token_embeddings(size)
    model.model.embed_tokens_per_layer.weight = torch.nn.Parameter(rows)  # which 5.5 doesn't resize
    new = [size - 2, size - 1]
    options = {
        "whole modules": {"modules_to_save": ["embed_tokens", "embed_tokens_per_layer", "lm_head"]},
        "new rows": {"trainable_token_indices": {"embed_tokens": new, "embed_tokens_per_layer": new}},
        "whole embeddings": {"modules_to_save": ["embed_tokens"]},
    }
    tuned = trained(model, **options.get(way, {}))
    tuned.save_pretrained(tmp_path / "adapter", save_embedding_layers=way not in ("new rows", "nothing saved"))
    tokenizer.save_pretrained(tmp_path / "adapter")
    loaded, its_tokenizer = load(tmp_path / "adapter", merge=merge)
    ids = torch.cat([IDS, torch.tensor([new])], dim=1)
    assert its_tokenizer.convert_tokens_to_ids("<two>") == size - 1
    torch.testing.assert_close(logits(loaded, ids), logits(tuned, ids), atol=1e-3, rtol=0)
    assert any("mean row" in str(one.message) for one in recwarn) == (way not in ("whole modules", "new rows"))
    again = load(save(loaded, tokenizer, tmp_path / "again"))[0]
    torch.testing.assert_close(logits(again, ids), logits(loaded, ids), atol=1e-3, rtol=0)


def lora_on(name, value):
    pair = {"lora_A": torch.ones(8, 8), "lora_B": torch.full((8, 8), value)}
    return lambda weights: weights | {f"base_model.model.{name}.{half}.weight": pair[half] for half in pair}


@pytest.mark.parametrize(
    "edit",
    [
        lora_on("model.vision_tower.encoder.layers.0.self_attn.q_proj", 0.0),
        lora_on("model.layers.3.self_attn.v_proj", 1.0),
    ],
    ids=["an untrained tower", "a layer that shares its values"],
)
def test_what_had_no_effect_needs_no_place(adapter, edit):
    edit_weights(adapter[0], edit)
    torch.testing.assert_close(logits(load(adapter[0])[0]), adapter[1])


FAULTS = {
    "another depth": lora_on("model.layers.9.self_attn.q_proj", 1.0),
    "a patched tower": lora_on("model.vision_tower.encoder.layers.0.self_attn.q_proj", 1.0),
    "another width": lambda weights: {key: value.repeat(2, 2) for key, value in weights.items()},
    "half a pair": lambda weights: dict(list(weights.items())[1:]),
    "a stray weight": lambda weights: weights | {"base_model.model.score.weight": torch.ones(2, 8)},
    "empty": lambda weights: {},
}


@pytest.mark.parametrize("fault", FAULTS)
def test_an_adapter_that_does_not_fit_is_refused(adapter, fault):
    edit_weights(adapter[0], FAULTS[fault])
    with pytest.raises(ValueError, match="doesn't fit its base model"):
        load(adapter[0])


@pytest.mark.parametrize("name", [None, "", "/no/such/folder"])
def test_a_lost_base_is_named(adapter, name):
    edit_config(adapter[0], base_model_name_or_path=name)
    with pytest.raises(FileNotFoundError, match="Set base_model_name_or_path"):
        load(adapter[0])


def test_an_adapter_that_needs_pefts_wrapper_is_refused(adapter):
    edit_config(adapter[0], alora_invocation_tokens=[300], task_type="CAUSAL_LM")
    with pytest.raises(ValueError, match="PeftModel"):
        load(adapter[0])


def test_an_adapter_beside_a_config_or_beside_its_base(base, adapter, tmp_path):
    base.config.save_pretrained(adapter[0])
    torch.testing.assert_close(logits(load(adapter[0])[0]), adapter[1])
    edit_config(adapter[0], target_modules=r".*language_model.*q_proj", base_model_name_or_path="elsewhere/base")
    for path in adapter[0].glob("adapter_*"):
        path.rename(tmp_path / "base" / path.name)
    torch.testing.assert_close(logits(load(tmp_path / "base")[0]), adapter[1])


def test_an_adapter_on_an_offloaded_model(base, adapter, tmp_path):
    places = {name: "cpu" for name, _ in base.model.named_children() if name != "language_model"}
    places |= {f"language_model.{name}": "cpu" for name, _ in base.get_decoder().named_children()}
    places = {f"model.{name}": place for name, place in (places | {"language_model.layers": "disk"}).items()}
    options = {"device_map": places | {"lm_head": "cpu"}, "offload_folder": tmp_path / "offload"}
    torch.testing.assert_close(logits(load(adapter[0], **options)[0]), adapter[1])
    with pytest.raises(ValueError, match="leave out merge"):
        load(adapter[0], merge=True, **options)


def test_nothing_to_merge_is_said():
    with pytest.warns(UserWarning, match="nothing to merge"):
        load("demo", merge=True)


@pytest.mark.parametrize("merge", [False, True])
def test_an_adapter_on_a_device(adapter, accelerator, merge):
    model = load(adapter[0], merge=merge, device_map=accelerator)[0]
    assert {weight.device for weight in model.parameters()} == {accelerator}
    torch.testing.assert_close(logits(model), adapter[1], atol=1e-4, rtol=0)
