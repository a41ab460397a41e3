"""What has to be known of a model, whatever wraps it."""

from collections.abc import Mapping
from typing import Any

import torch

from ..tools.hints import Model, Tokenizer
from .internals import is_drafter

# With each of these, generate() chooses tokens in a loop other than its plain one.
_OTHER_LOOPS = (
    "prompt_lookup_num_tokens", "assistant_early_exit", "use_mtp", "token_healing", "penalty_alpha", "dola_layers",
)  # fmt: skip
# Adapters that only change weights. Others, such as prompt tuning, add positions or look at the whole prompt.
_WEIGHT_ADAPTERS = {"LORA", "ADALORA", "IA3", "LOHA", "LOKR", "OFT", "BOFT", "VERA", "LN_TUNING", "TRAINABLE_TOKENS"}


def setting(model: Model, given: Mapping[str, Any], name: str) -> Any:
    """The value that `generate()` would use, given these arguments."""
    configs = (given.get("generation_config"), model.generation_config)
    values = (given.get(name), *(getattr(config, name, None) for config in configs))
    return next((value for value in values if value is not None), None)


def is_diffusion(model: Model) -> bool:
    return hasattr(model.config, "canvas_length")


def uses_plain_loop(model: Model, given: Mapping[str, Any]) -> bool:
    """Whether tokens are picked or sampled one at a time. Google's drafter counts, since our loop takes it over."""
    assistant = given.get("assistant_model")
    if is_diffusion(model) or not (assistant is None or is_drafter(assistant)):
        return False
    if any(setting(model, given, name) not in (None, False) for name in _OTHER_LOOPS):
        return False
    return (setting(model, given, "num_beams") or 1) == 1 and setting(model, given, "cache_implementation") != "paged"


def decodes_plainly(model: Model, given: Mapping[str, Any]) -> bool:
    """Whether one sequence is decoded so, on a growing cache that holds just what its ids say."""
    if not uses_plain_loop(model, given) or setting(model, given, "use_cache") is False or given.get("synced_gpus"):
        return False
    if setting(model, given, "cache_implementation") not in (None, "dynamic", "hybrid"):
        return False
    if (setting(model, given, "num_return_sequences") or 1) > 1:
        return False
    return all(
        adapter.peft_type.value in _WEIGHT_ADAPTERS and not getattr(adapter, "alora_invocation_tokens", None)
        for adapter in getattr(model, "peft_config", {}).values()
    )


def is_patched(model: Model) -> bool:
    """unsloth replaces `generate`, and has it use one static cache that belongs to the model."""
    return hasattr(model, "_old_generate")


def runs_only_its_own_code(model: Model) -> bool:
    """Whether no hook, replaced `forward` or subclass of tensor gets to see the tensors inside a pass."""
    dispatch = torch.Tensor.__torch_dispatch__
    return all(type(weight).__torch_dispatch__ is dispatch for weight in model.parameters()) and not any(
        layer._forward_hooks or layer._forward_pre_hooks or vars(layer).keys() & {"forward", "_compiled_call_impl"}
        for layer in model.modules()
    )


def input_device(model: Model) -> torch.device:
    """An offloaded model says `meta`, and moves its inputs to where each layer runs."""
    return torch.device("cpu") if model.device.type == "meta" else model.device


def to_model(inputs: Mapping[str, Any], model: Model) -> dict[str, Any]:
    def moved(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(input_device(model), model.dtype if tensor.is_floating_point() else None)

    return {name: moved(value) if torch.is_tensor(value) else value for name, value in inputs.items()}


class PromptTooLong(ValueError):
    """Past its context a model writes nonsense, and says nothing of it."""


def context_of(model: Model) -> int:
    return int(model.config.get_text_config().max_position_embeddings)


def check_length(length: int, model: Model) -> None:
    if length > context_of(model):
        raise PromptTooLong(
            f"The prompt has {length} tokens, but the model's context holds {context_of(model)}. "
            "Shorten it, or leave out old messages."
        )


def senses_of(model: Model, tokenizer: Tokenizer) -> list[str]:
    """The kinds of media that this model and its processor can both take."""
    needs = {"image": ("vision_config", "image_processor"), "audio": ("audio_config", "feature_extractor")}
    return [
        kind
        for kind, (tower, reader) in needs.items()
        if getattr(model.config, tower, None) and getattr(tokenizer, reader, None)
    ]
