"""What has to be known of a model, whatever wraps it."""

import threading
import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

import torch
from torch.nn.modules import module as all_modules

from .errors import PromptTooLong
from .internals import is_drafter
from .model_lock import lock_of
from .types import Kwargs, Model, Tokenizer

# With each of these, generate() fetches its loop from the hub, or prepares it in a way of its own.
_OTHER_LOOPS = (
    "assistant_early_exit", "assistant_tokenizer", "use_mtp", "token_healing", "penalty_alpha", "dola_layers",
    "constraints", "force_words_ids",
)  # fmt: skip
# Adapters that only change weights. Others, such as prompt tuning, add positions or look at the whole prompt.
_WEIGHT_ADAPTERS = {"LORA", "ADALORA", "IA3", "LOHA", "LOKR", "OFT", "BOFT", "VERA", "LN_TUNING", "TRAINABLE_TOKENS"}
_warned: WeakSet[Model] = WeakSet()


def setting(model: Model, given: Kwargs, name: str) -> Any:
    """The value that `generate()` would use, given these arguments."""
    configs = (given.get("generation_config"), model.generation_config)
    values = (given.get(name), *(getattr(config, name, None) for config in configs))
    return next((value for value in values if value is not None), None)


def is_diffusion(model: Model) -> bool:
    return hasattr(model.config, "canvas_length")


def uses_plain_loop(model: Model, given: Kwargs) -> bool:
    """Whether tokens are picked or sampled one at a time. Google's drafter counts, since our loop takes it over."""
    assistant = given.get("assistant_model")
    if not (uses_builtin_loop(model, given) and (assistant is None or is_drafter(assistant))):
        return False
    return not setting(model, given, "prompt_lookup_num_tokens") and (setting(model, given, "num_beams") or 1) == 1


def uses_builtin_loop(model: Model, given: Kwargs) -> bool:
    """Whether it is a loop that we can call for `generate()`: the plain one, beam search or assisted generation."""
    if is_diffusion(model) or setting(model, given, "cache_implementation") == "paged":
        return False
    has_groups = (setting(model, given, "num_beam_groups") or 1) > 1
    return not has_groups and all(setting(model, given, name) in (None, False) for name in _OTHER_LOOPS)


def decodes_plainly(model: Model, given: Kwargs) -> bool:
    return not obstacle_to_our_loop(model, given)


def obstacle_to_our_loop(model: Model, given: Kwargs) -> str | None:
    """Our loop decodes one sequence, a token at a time, on a growing cache that holds just what its ids say."""
    if not uses_plain_loop(model, given):
        return "these options choose another of transformers' loops"
    if setting(model, given, "use_cache") is False:
        return "use_cache is False"
    if given.get("synced_gpus"):
        return "synced_gpus is set"
    if (kind := setting(model, given, "cache_implementation")) not in (None, "dynamic", "hybrid"):
        return f"a {kind} cache can't take back a wrong draft"
    if (setting(model, given, "num_return_sequences") or 1) > 1:
        return "several sequences are returned"
    return None if adapts_only_weights(model) else "an adapter does more than change weights"


def adapts_only_weights(model: Model) -> bool:
    return all(
        adapter.peft_type.value in _WEIGHT_ADAPTERS and not getattr(adapter, "alora_invocation_tokens", None)
        for adapter in getattr(model, "peft_config", {}).values()
    )


def has_active_dropout(model: Model) -> bool:
    return any(isinstance(layer, torch.nn.Dropout) and layer.training and layer.p for layer in model.modules())


def warn_of_training_mode(model: Model) -> None:
    """Once for each model. An adapter that was added later may be in that mode by itself."""
    adapter_drops = hasattr(model, "peft_config") and has_active_dropout(model)
    inner = model.get_base_model() if hasattr(model, "get_base_model") else model
    if (inner.training or adapter_drops) and inner not in _warned:
        _warned.add(inner)
        warnings.warn(
            "The model is in training mode, as a Trainer leaves it, so any dropout is on while it generates. "
            "Call model.eval() first.",
            stacklevel=2,
        )


def is_patched(model: Model) -> bool:
    """unsloth replaces `generate`, and has it use one static cache that belongs to the model."""
    return hasattr(model, "_old_generate")


class Observer:
    """A forward pre-hook of our own, which changes no tensor, and sees only the passes of the thread that made it."""

    def __init__(self, observe: Callable[[torch.nn.Module, tuple[torch.Tensor, ...]], object]) -> None:
        self._observe, self._thread = observe, threading.get_ident()

    def __call__(self, layer: torch.nn.Module, arguments: tuple[torch.Tensor, ...]) -> None:
        if threading.get_ident() == self._thread:
            self._observe(layer, arguments)


def runs_only_its_own_code(model: Model) -> bool:
    """Whether no hook, replaced `forward` or subclass of tensor gets to see the tensors inside a pass."""
    dispatch = torch.Tensor.__torch_dispatch__
    if all_modules._global_forward_hooks or all_modules._global_forward_pre_hooks:
        return False
    return all(type(weight).__torch_dispatch__ is dispatch for weight in model.parameters()) and not any(
        layer._forward_hooks
        or not all(isinstance(hook, Observer) for hook in list(layer._forward_pre_hooks.values()))
        or vars(layer).keys() & {"forward", "_compiled_call_impl"}
        for layer in model.modules()
    )


def input_device(model: Model) -> torch.device:
    """An offloaded model says `meta`, and moves its inputs to where each layer runs."""
    return torch.device("cpu") if model.device.type == "meta" else model.device


def to_model(inputs: Kwargs, model: Model) -> dict[str, Any]:
    def moved(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(input_device(model), model.dtype if tensor.is_floating_point() else None)

    with lock_of(model).held():
        return {name: moved(value) if torch.is_tensor(value) else value for name, value in inputs.items()}


def context_of(model: Model) -> int:
    return int(model.config.get_text_config().max_position_embeddings)


def check_length(length: int, model: Model) -> None:
    if length > context_of(model):
        raise PromptTooLong(
            f"The prompt has {length} tokens, but the model's context holds {context_of(model)}. "
            "Shorten it, or leave out old messages."
        )


def modalities_of(model: Model, tokenizer: Tokenizer) -> list[str]:
    """The kinds of media that this model and its processor can both take."""
    needs = {"image": ("vision_config", "image_processor"), "audio": ("audio_config", "feature_extractor")}
    return [
        kind
        for kind, (tower, part) in needs.items()
        if getattr(model.config, tower, None) and getattr(tokenizer, part, None)
    ]


def accelerator() -> torch.device | None:
    """This machine's kind of GPU. Where it has none, torch 2.6 would raise."""
    return torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None
