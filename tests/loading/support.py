"""Tiny checkpoints with E2B's layout, and adapters for them."""

import json

import peft
import pytest
import torch
import transformers

from ..models import SHARED_KV, multimodal_model
from ..support import shared

IDS = torch.tensor([[2, 300, 301, 302]])


def like_e2b(vocab_size, **changes):
    """With towers, per-layer embeddings and shared keys, and norms whose weights matter."""
    per_layer = {"hidden_size_per_layer_input": 16, "vocab_size_per_layer_input": vocab_size}
    model = multimodal_model(vocab_size, **SHARED_KV | per_layer | changes)
    for name, weight in model.named_parameters():
        if "norm" in name:
            torch.nn.init.uniform_(weight, 0.5, 1.5)
    return model


def save(model, tokenizer, folder):
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    model.name_or_path = str(folder)
    return folder


def text_model_of(whole):
    """The same weights, as `Gemma4ForCausalLM` names them."""
    model = transformers.Gemma4ForCausalLM(whole.config.text_config).eval()
    model.model, model.lm_head, model.name_or_path = whole.get_decoder(), whole.lm_head, whole.name_or_path
    return model


def trained(model, config=None, **options):
    """With every trainable weight moved, as training would."""
    tuned = peft.get_peft_model(model, config or peft.LoraConfig(**{"target_modules": ["q_proj", "v_proj"], **options}))
    torch.manual_seed(1)
    with torch.no_grad():
        for weight in tuned.parameters():
            if weight.requires_grad:
                weight += 0.1 * torch.randn_like(weight)
    return tuned.eval()


@torch.no_grad()
def logits(model, ids=IDS):
    return model(input_ids=ids.to(model.device if model.device.type != "meta" else "cpu")).logits.cpu()


def real_config(size):
    """As a dict. Skips if this transformers doesn't know the model."""
    config = json.loads((shared("configs") / f"gemma-4-{size}-it.json").read_text())
    if config["model_type"] not in transformers.CONFIG_MAPPING:
        pytest.skip(f"this transformers has no {config['model_type']}")
    return config
