"""Where `load()` puts a model: tiny ones are run there, and real sizes are stopped before their weights are read."""

import copy
import json
from types import SimpleNamespace

import pytest
import torch
import transformers

from gemma4_hf import load, stream
from gemma4_hf.loading.placing import ROOM_FOR_A_TURN

from ..models import newer_class
from .support import IDS, logits, real_config, save, text_model_of, trained

TABLE = "model.language_model.embed_tokens_per_layer"
T4 = 15.5e9
NF4 = {"quant_method": "bitsandbytes", "load_in_4bit": True, "llm_int8_skip_modules": ["lm_head", "model.vision_tower"]}
PACKED = {"quant_method": "compressed-tensors", "format": "pack-quantized"}
MOBILE = {"quant_method": "gemma", "num_bits": 4, "quantize_embeddings": True}


def size_of(model):
    return sum(weight.nbytes for weight in model.parameters())


def on_cpu(model):
    return [name for name, weight in model.named_parameters() if weight.device.type == "cpu"]


@pytest.fixture
def asked(tokenizer, tmp_path, monkeypatch):
    """What `load()` asks of `from_pretrained`, for a checkpoint of a real size."""

    class Stop(Exception):
        pass

    def stop(cls, name, *arguments, **options):
        raise Stop(options)

    def ask(size, quantization=None, **options):
        if quantization is MOBILE:
            newer_class("GemmaQuantizationConfig")
        config = real_config(size) | ({"quantization_config": quantization} if quantization else {})
        (tmp_path / "config.json").write_text(json.dumps(config))
        tokenizer.save_pretrained(tmp_path)
        with pytest.raises(Stop) as stopped:
            load(tmp_path, **options)
        return stopped.value.args[0]

    monkeypatch.setattr(transformers.PreTrainedModel, "from_pretrained", classmethod(stop))
    return ask


@pytest.mark.parametrize(
    ("size", "quantization", "free", "is_split"),
    [
        ("E2B", None, [T4], False),
        ("E4B", None, [T4], True),
        ("E4B", None, [T4, T4], False),
        ("E4B", None, [8e9], False),
        ("31B", None, [T4], False),
        ("E4B", NF4, [T4], False),
        ("E4B", NF4, [8e9], True),
        ("E4B", MOBILE, [T4], False),
        ("E2B", MOBILE, [8e9], False),
        ("E4B", PACKED, [T4], True),
        ("E4B", {"quant_method": "awq"}, [T4], False),
    ],
)
def test_the_table_stays_on_the_cpu_only_where_that_helps(gpus, asked, recwarn, size, quantization, free, is_split):
    gpus.pretend(*free)
    options = asked(size, quantization)
    assert options["device_map"][TABLE] == "cpu" if is_split else options["device_map"] == "auto"
    assert not [one for one in recwarn if "unpacks" in str(one.message)]
    if quantization is NF4 and is_split:
        assert options["config"].quantization_config == NF4 | {"llm_int8_enable_fp32_cpu_offload": True}


@pytest.mark.parametrize("options", [{}, {"device_map": "gpu:0"}, {"device_map": 0}])
def test_a_checkpoint_that_will_outgrow_the_gpu_is_warned_of(gpus, asked, options):
    gpus.pretend(24e9)
    with pytest.warns(UserWarning, match=r"unpacks to 6\d\.\d GB .* 24\.0 GB") as caught:
        asked("31B", PACKED, **options)
    assert not any("bits=4" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("size", "options", "place"),
    [
        ("E2B", {}, "mps"),
        ("12B", {}, "mps"),
        ("31B", {}, "auto"),
        ("12B", {"dtype": "float32"}, "auto"),
        ("E2B", {"device_map": "cpu"}, "cpu"),
    ],
)
def test_a_mac_uses_mps_whenever_the_model_fits(asked, monkeypatch, size, options, place):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda *_, **__: torch.device("mps"))
    monkeypatch.setattr(torch.mps, "recommended_max_memory", lambda: 27e9)
    monkeypatch.setattr(torch.mps, "current_allocated_memory", lambda: 0)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=4e9))
    assert asked(size, **options)["device_map"] == ({"": torch.device("mps")} if place == "mps" else place)


def test_a_model_that_fits_goes_whole_to_the_accelerator(base, accelerator):
    model, tokenizer = load(base.name_or_path)
    assert not on_cpu(model)
    torch.testing.assert_close(logits(model), logits(base), atol=1e-4, rtol=0)
    messages = [{"role": "user", "content": "Hi"}]
    replies = [stream(one, tokenizer, messages, do_sample=False, max_new_tokens=6).reply for one in (model, base)]
    assert replies[0].content == replies[1].content


@pytest.mark.parametrize("targets", [None, ["q_proj"], ["embed_tokens_per_layer"]])
@pytest.mark.parametrize("merge", [False, True])
@pytest.mark.filterwarnings("ignore:.*nothing to merge")
def test_the_logits_are_the_same_with_the_table_on_the_cpu(base, gpus, tmp_path, targets, merge):
    _, larger = gpus.pretend(1000, size_of(base) + ROOM_FOR_A_TURN - 2000)
    folder, expected = base.name_or_path, base
    if targets:
        (expected := trained(text_model_of(base), target_modules=targets)).save_pretrained(folder := tmp_path / "lora")
    model = load(folder, merge=merge)[0]
    assert model.device == larger and on_cpu(model) and all(name.startswith(TABLE) for name in on_cpu(model))
    torch.testing.assert_close(logits(model), logits(expected))


@pytest.mark.parametrize("has_lora", [False, True])
def test_a_trainer_leaves_the_table_on_the_cpu(base, gpus, tmp_path, has_lora):
    (gpu,) = gpus.pretend(size_of(base))
    model = load(base.name_or_path)[0]
    model = trained(model, target_modules=r".*language_model.*q_proj") if has_lora else model
    before = on_cpu(model)
    untrained = logits(model)
    options = {"max_steps": 2, "learning_rate": 1.0, "optim": "sgd", "report_to": [], "dataloader_pin_memory": False}
    arguments = transformers.TrainingArguments(tmp_path / "run", save_strategy="no", max_grad_norm=0, **options)
    vars(arguments)["_setup_devices"] = gpu  # it knows only the real kinds
    rows = [{"input_ids": IDS[0], "labels": IDS[0]}] * 4
    trainer = transformers.Trainer(model, arguments, train_dataset=rows)
    trainer.train()
    assert trainer.accelerator.device.type == gpu.type and not logits(model).allclose(untrained)
    assert on_cpu(model) == before != []


def test_a_packed_table_is_never_unpacked_whole(base, tokenizer, gpus, tmp_path, monkeypatch):
    base.config.quantization_config = newer_class("GemmaQuantizationConfig")(
        num_bits=4, quantize_embeddings=True, modules_to_not_convert=["lm_head", r".*embed_tokens$", ".*_tower"]
    )
    from transformers.integrations.gemma_quant import QuantizedEmbedding, replace_with_quant_layers

    settings = base.config.quantization_config
    for weight in replace_with_quant_layers(base, settings, settings.modules_to_not_convert).parameters():
        if not weight.is_floating_point():
            weight.random_(256)
    gpus.pretend(ROOM_FOR_A_TURN)
    model = load(save(base, tokenizer, tmp_path / "mobile"))[0]
    monkeypatch.setattr(QuantizedEmbedding, "weight", property(lambda _: pytest.fail("the table was unpacked")))
    assert on_cpu(model) == [f"{TABLE}.embedding_quantized", f"{TABLE}.embedding_scale"]
    torch.testing.assert_close(logits(model), logits(base))


def test_a_model_can_be_moved_copied_and_cast_on_an_accelerator(base, accelerator):
    moved = copy.deepcopy(copy.deepcopy(base).to(accelerator)).bfloat16()
    assert not on_cpu(moved)
    torch.testing.assert_close(logits(moved), logits(base.bfloat16()), atol=0.01, rtol=0)


def test_pretended_gpus_refuse_what_cuda_refuses(gpus):
    first, second = gpus.pretend(1, 1)
    ids = IDS.to(first)
    assert (ids[:, torch.tensor([1])] + torch.tensor(1)).to(second).tolist() == [[301]]
    for other in (IDS, IDS.to(second)):
        with pytest.raises(RuntimeError, match="same device"):
            ids + other
    with pytest.raises((RuntimeError, TypeError), match="numpy"):
        ids.numpy()
