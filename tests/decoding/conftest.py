import peft
import pytest

from ..models import SHARED_KV, multimodal_model, offloaded, tiny_model

_CHANGES = {
    "shared": SHARED_KV,
    "experts": {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 8},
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
