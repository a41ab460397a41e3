import json
from importlib.util import find_spec

import pytest
import torch
import transformers

from gemma4_hf import Chat, load
from gemma4_hf.loading import placing, quantization

from .support import like_e2b, logits, real_config, save, trained

needs_bitsandbytes = pytest.mark.skipif(not find_spec("bitsandbytes"), reason="needs bitsandbytes")


@pytest.mark.parametrize(("size", "whole", "in_four_bits"), [("E2B", 10.2, 7.5), ("E4B", 15.9, 10.2)])
def test_the_sizes_are_the_manuals(size, whole, in_four_bits):
    config = transformers.Gemma4Config(**real_config(size))
    outline = quantization.outline_of(transformers.AutoModelForMultimodalLM, config, torch.bfloat16, {})
    settings = {"load_in_4bit": True, "llm_int8_skip_modules": ["model.vision_tower", "model.audio_tower"]}
    sizes = [quantization.weight_bytes(outline, one) / 1e9 for one in ({}, settings)]
    assert sizes == pytest.approx([whole, in_four_bits], abs=0.15)


@needs_bitsandbytes
def test_four_bits_and_a_checkpoint_saved_in_them(tmp_path):
    model, tokenizer = load("demo", bits=4)
    assert type(model.model.layers[0].mlp.up_proj).__name__ == "Linear4bit"
    save(model, tokenizer, tmp_path)
    assert Chat(model, tokenizer, max_new_tokens=4).send("Hello!").completion_tokens == 4
    for bits in (None, 4):
        torch.testing.assert_close(logits(load(tmp_path, bits=bits)[0]), logits(model))
    with pytest.warns(UserWarning, match="stored in 4 bits"):
        load(tmp_path, bits=8)


@needs_bitsandbytes
def test_eight_bits_are_quiet(caplog):
    assert logits(load("demo", bits=8, dtype="bfloat16")[0]).isfinite().all()
    assert "will be cast" not in caplog.text


@needs_bitsandbytes
@pytest.mark.parametrize("bits", [4, 8])
def test_an_adapter_loads_on_quantized_weights_but_does_not_merge(tmp_path, bits):
    (tuned := trained(load("demo", bits=bits)[0])).save_pretrained(tmp_path)
    torch.testing.assert_close(logits(load(tmp_path, bits=bits)[0]), logits(tuned))
    with pytest.raises(ValueError, match="Leave out merge"):
        load(tmp_path, bits=bits, merge=True)


@needs_bitsandbytes
@pytest.mark.parametrize("method", ["compressed-tensors", "gemma"])
def test_a_checkpoint_is_not_quantized_twice(base, tmp_path, method):
    path = tmp_path / "base" / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"quantization_config": {"quant_method": method}}))
    with pytest.raises(ValueError, match="Leave out bits"):
        load(path.parent, bits=4)


@needs_bitsandbytes
@pytest.mark.parametrize("is_stored", [False, True])
def test_four_bits_load_with_the_table_apart(tokenizer, tmp_path, monkeypatch, is_stored):
    """The CPU stands for the GPU here, since bitsandbytes' weights can't be on a pretended one."""
    # On a CPU with native bfloat16, bitsandbytes takes no narrower layers.
    widths = ("hidden_size", "intermediate_size", "head_dim", "global_head_dim", "hidden_size_per_layer_input")
    folder = save(like_e2b(len(tokenizer), **dict.fromkeys(widths, 64)), tokenizer, tmp_path / "whole")
    expected = load(folder, bits=4, device_map="cpu")[0]
    folder = save(expected, tokenizer, tmp_path / "stored") if is_stored else folder
    table = f"model.language_model.{placing.TABLE}"
    device_map = placing._all_but(expected, table, torch.device("cpu")) | {table: "cpu"}
    monkeypatch.setattr(placing, "_choose_map", lambda *_: device_map)
    model = load(folder, bits=None if is_stored else 4)[0]
    assert model.get_submodule(table)._forward_hooks
    torch.testing.assert_close(logits(model), logits(expected))


@pytest.mark.parametrize("is_quantized", [False, True])
def test_bits_are_advised_only_where_they_would_be_taken(is_quantized):
    def run_out(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    model, tokenizer = load("demo")
    model.is_quantized = is_quantized
    model.model.norm.register_forward_hook(run_out)
    with pytest.raises(torch.OutOfMemoryError) as raised:
        Chat(model, tokenizer).send("Hello!")
    assert ("bits=4" in str(raised.value)) != is_quantized
