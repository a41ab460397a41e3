import peft
import pytest

from gemma4_hf.decoding.batching import batcher

from ..models import SHARED_KV, multimodal_model, offloaded, tiny_model
from .support import DEADLINE, EXPERTS

_CHANGES = {
    "shared": SHARED_KV,
    "experts": EXPERTS,
    "eager": {"attn_implementation": "eager"},
}


@pytest.fixture(params=["plain", *_CHANGES, "multimodal", "lora", "offloaded"])
def layout(request, tokenizer, tmp_path):
    if request.param == "multimodal":
        per_layer = {"hidden_size_per_layer_input": 4, "vocab_size_per_layer_input": len(tokenizer)}
        return multimodal_model(len(tokenizer), **SHARED_KV, **per_layer)
    model = tiny_model(len(tokenizer), **_CHANGES.get(request.param, {}))
    if request.param == "lora":
        lora = peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj", "k_proj"], init_lora_weights=False)
        return peft.get_peft_model(model, lora).eval()
    return offloaded(model, tmp_path) if request.param == "offloaded" else model


@pytest.fixture
def patient(monkeypatch):
    """A shared pass waits for every turn, so that its size doesn't depend on the clock."""
    monkeypatch.setattr(batcher, "_LEAST_PATIENCE", DEADLINE)
