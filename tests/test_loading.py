import sys
from importlib.util import find_spec

import peft
import pytest
import tokenizers
import torch
from accelerate import dispatch_model
from transformers import PreTrainedTokenizerFast

from gemma4_hf import Chat, load
from gemma4_hf.demo import CHECKPOINT, add
from gemma4_hf.loading import placing

from .models import SHARED_KV, multimodal_model, tiny_model

CPU, META = torch.device("cpu"), torch.device("meta")
IDS = torch.tensor([[2, 300, 301, 302]])


@pytest.fixture
def with_table(tokenizer, tmp_path):
    per_layer = {"hidden_size_per_layer_input": 16, "vocab_size_per_layer_input": len(tokenizer)}
    model = multimodal_model(len(tokenizer), **SHARED_KV, **per_layer)
    model.save_pretrained(tmp_path / "base")
    tokenizer.save_pretrained(tmp_path / "base")
    return model


@pytest.mark.parametrize("media", [False, True])
def test_the_toy_loads_offline(media):
    assert "42" in Chat(*load("demo", media=media), tools=[add]).send("What is 19 plus 23?").content


def test_options_reach_transformers():
    assert load(CHECKPOINT, dtype=torch.bfloat16, local_files_only=True)[0].dtype == torch.bfloat16


@pytest.mark.parametrize(
    ("options", "module", "command"),
    [({"bits": 4}, "bitsandbytes", "pip install bitsandbytes"), ({"media": True}, "torchvision", "pillow torchvision")],
)
def test_a_missing_package_is_named_before_any_download(monkeypatch, options, module, command):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("a socket was opened"))
    with pytest.raises(ImportError, match=command):
        load("google/gemma-4-E2B-it", **options)


@pytest.mark.parametrize(("name", "options", "fix"), [("gemma", {}, "hub id"), ("demo", {"bits": 3}, "4 or 8")])
def test_mistakes(name, options, fix):
    with pytest.raises((ValueError, FileNotFoundError), match=fix):
        load(name, **options)


@pytest.mark.skipif(not find_spec("bitsandbytes"), reason="needs bitsandbytes")
def test_four_bits():
    model, tokenizer = load("demo", bits=4)
    assert type(model.model.layers[0].mlp.up_proj).__name__ == "Linear4bit"
    assert Chat(model, tokenizer, max_new_tokens=4).send("Hello!").completion_tokens == 4


def test_the_table_stays_on_the_cpu_only_where_that_makes_the_model_fit(with_table):
    whole = placing.weight_bytes(with_table, None, 4)
    table = with_table.get_decoder().embed_tokens_per_layer.weight.nbytes
    frees = (whole + placing.ROOM_FOR_A_TURN, whole, whole - table - 1)
    assert [bool(placing.plan(with_table, None, 4, {META: free})) for free in frees] == [False, True, False]
    assert placing.weight_bytes(with_table, 4, 4) < whole


def test_only_the_rows_that_are_looked_up_leave_the_cpu(with_table):
    """`meta` stands for the GPU. What has been there has lost its values, so the table never was."""
    table = with_table.get_decoder().embed_tokens_per_layer
    rows = table(IDS)
    dispatch_model(with_table, placing.plan(with_table, None, 4, {META: placing.weight_bytes(with_table, None, 4)}))
    placing.look_up_on_host(with_table, META)
    assert [name for name, weight in with_table.named_parameters() if not weight.is_meta] == [
        "model.language_model.embed_tokens_per_layer.weight"
    ]
    assert table(IDS).is_meta and table.forward(IDS).equal(rows) and with_table.device == META


@pytest.mark.parametrize("is_adapter", [False, True])
@pytest.mark.parametrize("is_tight", [False, True])
def test_the_logits_are_the_same_wherever_the_table_is(with_table, tmp_path, monkeypatch, is_adapter, is_tight):
    folder, model = tmp_path / "base", with_table
    if is_adapter:
        model.name_or_path = str(folder)
        lora = peft.LoraConfig(target_modules=r".*language_model.*q_proj", init_lora_weights=False)
        (model := peft.get_peft_model(model, lora)).save_pretrained(folder := tmp_path / "adapter")
    if is_tight:
        monkeypatch.setattr(placing, "_gpus", lambda options: {CPU: 1 << 30})
    loaded, _ = load(folder)
    assert bool(loaded.get_decoder().embed_tokens_per_layer._forward_hooks) == is_tight
    torch.testing.assert_close(loaded(IDS).logits, model(IDS).logits)


def test_a_folder_of_another_model_is_refused(tmp_path):
    tiny_model(300).save_pretrained(tmp_path)
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({f"word{n}": n for n in range(300)}, unk_token="word0"))
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="Gemma 4"):
        load(tmp_path)


def test_a_processor_for_the_stand_in(stand_in_cache):
    model, processor = load("google/gemma-4-E2B-it", media=True, cache_dir=stand_in_cache, local_files_only=True)
    assert processor.image_processor and model.config.vision_config
