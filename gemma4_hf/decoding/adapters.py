"""Telling whether a model would still compute what it did before, so that its kept states may be used again."""

from collections.abc import Hashable

import torch

from ..tools.hints import Model
from .models import input_device


def state_of(model: Model) -> Hashable | None:
    """Equal only while the model reads a prompt alike. None if that can't be known."""
    layers = _adapter_layers(model)
    if _has_adapters_by_row(layers) or (model.training and _has_dropout(model)):
        return None
    device = input_device(model)
    autocast = torch.is_autocast_enabled(device.type) and torch.get_autocast_dtype(device.type)
    # An optimizer's step counts as an edit. An offloaded weight has no lasting count, and is on `meta` between passes.
    edits = sum(weight._version for weight in model.parameters() if not (weight.is_inference() or weight.is_meta))
    return device, model.dtype, autocast, edits, tuple(map(_settings, layers)), _checksum(layers)


def _adapter_layers(model: Model) -> list[torch.nn.Module]:
    return [layer for layer in model.modules() if "_disable_adapters" in vars(layer)]


def _has_adapters_by_row(layers: list[torch.nn.Module]) -> bool:
    """peft passes `adapter_names` on through hooks, which last as long as one call."""
    return any(layer._forward_pre_hooks_with_kwargs for layer in layers)


def _has_dropout(model: Model) -> bool:
    has_layers = any(isinstance(layer, torch.nn.Dropout) and layer.training and layer.p for layer in model.modules())
    return has_layers or bool(getattr(model.config.get_text_config(), "attention_dropout", 0))


def _settings(layer: torch.nn.Module) -> str:
    return repr([getattr(layer, name, None) for name in ("active_adapters", "_disable_adapters", "scaling", "merged")])


def _checksum(layers: list[torch.nn.Module]) -> tuple[float, ...]:
    """Loading or swapping an adapter leaves no trace but in its values."""
    sums = [
        weight.detach().sum(dtype=torch.float32)
        for layer in layers
        for name, weight in layer.named_parameters()
        if not name.startswith(("base_layer.", "original_module.")) and not weight.is_meta
    ]
    return tuple(torch.stack([one.to(sums[0].device) for one in sums]).tolist()) if sums else ()
