"""The fixtures that need torch."""

import pytest
import torch
import transformers
from transformers import AutoModelForCausalLM, AutoTokenizer

from gemma4_hf.demo import CHECKPOINT

from .models import multimodal_model, processor_for, tiny_model
from .pretended_devices import accelerator, gpus, pytest_pyfunc_call  # noqa: F401
from .stand_in import save_stand_in, save_tokenizer
from .support import google_template

torch.set_num_threads(1)  # tiny models only lose time to threads


@pytest.fixture(scope="session")
def real_folder(tmp_path_factory):
    """A checkpoint with Gemma 4's real tokenizer and a tiny random model."""
    save_tokenizer(folder := tmp_path_factory.mktemp("gemma"))
    tiny_model(262_144).save_pretrained(folder)
    return folder


@pytest.fixture(scope="session")
def real_tokenizer(real_folder):
    return AutoTokenizer.from_pretrained(real_folder)


@pytest.fixture(scope="session")
def real_model(real_folder):
    return AutoModelForCausalLM.from_pretrained(real_folder)


@pytest.fixture(scope="session")
def tokenizer():
    return AutoTokenizer.from_pretrained(CHECKPOINT)


@pytest.fixture(scope="session")
def toy():
    return AutoModelForCausalLM.from_pretrained(CHECKPOINT)


@pytest.fixture(scope="session")
def model(tokenizer):
    """Random weights, on the toy's vocabulary."""
    return tiny_model(len(tokenizer))


@pytest.fixture
def use_template(tokenizer, monkeypatch):
    return lambda version: monkeypatch.setattr(tokenizer, "chat_template", google_template(version))


@pytest.fixture(scope="session")
def processor(real_tokenizer):
    return processor_for(real_tokenizer)


@pytest.fixture(scope="session")
def multimodal():
    return multimodal_model(262_144)


@pytest.fixture(scope="session")
def stand_in_cache(real_tokenizer, tmp_path_factory):
    if not transformers.utils.is_torchvision_available():
        pytest.skip("AutoProcessor needs torchvision")
    save_stand_in(cache := tmp_path_factory.mktemp("hub"), real_tokenizer)
    return cache


@pytest.fixture
def stand_in(stand_in_cache, monkeypatch):
    """In a new process, E2B's name then loads the stand-in, offline."""
    monkeypatch.setenv("HF_HUB_CACHE", str(stand_in_cache))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
