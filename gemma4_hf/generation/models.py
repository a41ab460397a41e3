"""What has to be known of a model, whatever wraps it."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from transformers import GenerationMixin

_takes = inspect.signature(GenerationMixin.prepare_inputs_for_generation).parameters
CACHE_KEYWORD = "cache" if "cache" in _takes else "past_key_values"
# With each of these, generate() feeds the model in some other way. Drafts of transformers' own read the prompt again on
# top of a cache, and the logits are silently wrong.
_OTHER_WAYS = (
    "assistant_model", "prompt_lookup_num_tokens", "assistant_early_exit", "use_mtp", "cache_implementation",
    "prefill_chunk_size", "token_healing", "penalty_alpha", "dola_layers", "synced_gpus",
)  # fmt: skip
# Adapters that only change weights. Others, such as prompt tuning, add positions or look at the whole prompt.
_WEIGHT_ADAPTERS = {"LORA", "ADALORA", "IA3", "LOHA", "LOKR", "OFT", "BOFT", "VERA", "LN_TUNING", "TRAINABLE_TOKENS"}


def setting(model: Any, given: Mapping[str, Any], name: str) -> Any:
    """The value that `generate()` would use, given these arguments."""
    configs = (given.get("generation_config"), model.generation_config)
    values = (given.get(name), *(getattr(config, name, None) for config in configs))
    return next((value for value in values if value is not None), None)


def is_diffusion(model: Any) -> bool:
    return hasattr(model.config, "canvas_length")


def decodes_plainly(model: Any, given: Mapping[str, Any]) -> bool:
    """Whether one sequence is decoded a token at a time, on a cache that holds just what its ids say."""
    if is_diffusion(model) or setting(model, given, "use_cache") is False:
        return False
    if any(setting(model, given, name) not in (None, False) for name in _OTHER_WAYS):
        return False
    if any((setting(model, given, name) or 1) > 1 for name in ("num_beams", "num_return_sequences")):
        return False
    if given.get("custom_generate") and not getattr(given["custom_generate"], "decodes_plainly", False):
        return False
    return all(
        adapter.peft_type.value in _WEIGHT_ADAPTERS and not getattr(adapter, "alora_invocation_tokens", None)
        for adapter in getattr(model, "peft_config", {}).values()
    )


def state_of(model: Any) -> object:
    """What can change between two prompts, weights aside, and would make a kept cache wrong."""
    layers = model.modules() if hasattr(model, "peft_config") else ()
    adapted = next((layer for layer in layers if hasattr(layer, "_disable_adapters")), None)
    adapters = adapted and (list(adapted.active_adapters), adapted._disable_adapters)
    device = input_device(model)
    return adapters, device, model.dtype, torch.is_autocast_enabled(device.type)


def input_device(model: Any) -> torch.device:
    """An offloaded model says `meta`, and moves its inputs to where each layer runs."""
    return torch.device("cpu") if model.device.type == "meta" else model.device


def to_model(inputs: Mapping[str, Any], model: Any) -> dict[str, Any]:
    def moved(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(input_device(model), model.dtype if tensor.is_floating_point() else None)

    return {name: moved(value) if torch.is_tensor(value) else value for name, value in inputs.items()}


class PromptTooLong(ValueError):
    """Past its context a model writes nonsense, and says nothing of it."""


def context_of(model: Any) -> int:
    return int(model.config.get_text_config().max_position_embeddings)


def check_length(length: int, model: Any) -> None:
    if length > context_of(model):
        raise PromptTooLong(
            f"The prompt has {length} tokens, but the model's context holds {context_of(model)}. "
            "Shorten it, or leave out old messages."
        )


def senses_of(model: Any, tokenizer: Any) -> list[str]:
    """The kinds of media that this model and its processor can both take."""
    needs = {"image": ("vision_config", "image_processor"), "audio": ("audio_config", "feature_extractor")}
    return [
        kind
        for kind, (tower, reader) in needs.items()
        if getattr(model.config, tower, None) and getattr(tokenizer, reader, None)
    ]
