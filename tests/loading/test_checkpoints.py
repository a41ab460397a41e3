import sys

import pytest
import tokenizers
import torch
from transformers import PreTrainedTokenizerFast

from gemma4_hf import Chat, load
from gemma4_hf.demo import CHECKPOINT, add

from ..models import tiny_model
from .support import logits, save, text_model_of, trained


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


def test_a_folder_of_another_model_is_refused(tmp_path):
    tiny_model(300).save_pretrained(tmp_path)
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({f"word{n}": n for n in range(300)}, unk_token="word0"))
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="Gemma 4"):
        load(tmp_path)


def test_a_processor_for_the_stand_in(stand_in_cache):
    model, processor = load("google/gemma-4-E2B-it", media=True, cache_dir=stand_in_cache, local_files_only=True)
    assert processor.image_processor and model.config.vision_config


def test_an_adapters_tokenizer_goes_into_its_bases_processor(stand_in_cache, tmp_path):
    options = {"cache_dir": stand_in_cache, "local_files_only": True}
    model, tokenizer = load("google/gemma-4-E2B-it", **options)
    tokenizer.chat_template = "{{ messages }}"
    save(trained(text_model_of(model)), tokenizer, tmp_path)
    processor = load(tmp_path, media=True, **options)[1]
    assert (
        processor.image_processor and processor.chat_template == processor.tokenizer.chat_template == "{{ messages }}"
    )


@pytest.mark.parametrize("is_adapter", [False, True])
def test_a_trainers_folder_gives_its_latest_whole_checkpoint(base, tokenizer, tmp_path, is_adapter):
    model, run = trained(text_model_of(base)) if is_adapter else base, tmp_path / "run"
    tokenizer.save_pretrained(run)
    for step in (500, 1000):
        for weight in model.get_decoder().layers[0].parameters():
            weight.data += 0.1 * weight.requires_grad
        model.save_pretrained(run / f"checkpoint-{step}")
    (run / "checkpoint-1500").mkdir()
    torch.testing.assert_close(logits(load(run)[0]), logits(model))
    assert not logits(load(run / "checkpoint-500")[0]).allclose(logits(model))


def test_a_trainers_final_model_beats_its_checkpoints(base, tmp_path):
    tiny_model(300).save_pretrained(tmp_path / "base" / "checkpoint-1")
    torch.testing.assert_close(logits(load(tmp_path / "base")[0]), logits(base))


@pytest.mark.parametrize("place", ["mine", "checkpoint-10/mine"])
def test_the_folder_of_a_named_adapter_is_named(tmp_path, place):
    (tmp_path / place).mkdir(parents=True)
    (tmp_path / place / "adapter_config.json").write_text("{}")
    with pytest.raises(FileNotFoundError, match=r"such as .*mine\.$"):
        load(tmp_path)


def test_a_trainers_folder_with_nothing_whole_says_so(tmp_path):
    (tmp_path / "checkpoint-10").mkdir()
    with pytest.raises(FileNotFoundError, match="checkpoint-10"):
        load(tmp_path)
