"""Telling whether a model would still compute what it did before, so that its KV states may be used again.

torch counts a tensor's edits, but not a fused optimizer's, and a weight that is replaced starts its count afresh. So
each weight also gets a serial number, and a new one after any optimizer's step. A weight that was made in inference
mode has no count, so a sample of its values stands in. An adapter that another thread turns off and on again leaves no
trace at all, so each forward pass watches the adapter's layers as it goes through them.
"""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import count

import torch
from torch.nn.modules import module as all_modules
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.weak import WeakIdKeyDictionary

from ...core.log import log_once
from ...core.models import Observer, has_active_dropout, input_device
from ...core.threads import ForkSafeLock
from ...core.types import Model

_SAMPLE = 256  # values of a weight whose edits aren't counted

_serials = WeakIdKeyDictionary()
_next_serial = count()
_numbering = ForkSafeLock()


class ModelState:
    """`key` is equal only while the model computes alike, and None if that can't be known."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self._adapters = {layer: _settings(layer) for layer in _adapter_layers(model)}
        self.key = _key(model)
        self.was_disturbed = False

    @property
    def still_holds(self) -> bool:
        return not self.was_disturbed and _key(self._model) == self.key

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for layer in self._adapters:
                hooks.enter_context(layer.register_forward_pre_hook(Observer(self._check)))
            yield

    def _check(self, layer: torch.nn.Module, _: object) -> None:
        self.was_disturbed |= _settings(layer) != self._adapters[layer]


def _key(model: Model) -> Hashable | None:
    layers = _adapter_layers(model)
    if reason := _unknown_because(model, layers):
        log_once(model, f"The prompt cache and shared passes are off, because {reason}.")
        return None
    device = input_device(model)
    autocast = torch.is_autocast_enabled(device.type) and torch.get_autocast_dtype(device.type)
    adapters = tuple(map(_settings, layers)), _checksum(layers)
    return device, model.dtype, autocast, _weights(model), _layers(model), _hooks(model), adapters


def _unknown_because(model: Model, adapter_layers: list[torch.nn.Module]) -> str | None:
    if any(layer._forward_pre_hooks_with_kwargs for layer in adapter_layers):  # how peft passes them, for one call
        return "adapter_names chooses an adapter for each row"
    if has_active_dropout(model) or (model.training and model.config.get_text_config().attention_dropout):
        return "dropout is on. Call model.eval()"
    return None


def _weights(model: Model) -> Hashable:
    # accelerate makes an offloaded layer's weights anew for each pass.
    layers = (layer for layer in model.modules() if not getattr(vars(layer).get("_hf_hook"), "offload", False))
    held = (tensor for layer in layers for tensor in (*layer._parameters.values(), *layer._buffers.values()))
    tensors = [tensor for tensor in held if tensor is not None and not tensor.is_meta]
    with _numbering:
        _follow_optimizers()
        serials = tuple(_serials.setdefault(tensor, next(_next_serial)) for tensor in tensors)
    edits = tuple(tensor._version for tensor in tensors if not tensor.is_inference())
    # Quantized weights have classes of their own, and may be repacked in a pass.
    plain = [tensor for tensor in tensors if type(tensor) in (torch.nn.Parameter, torch.Tensor)]
    addresses = tuple(tensor.data_ptr() for tensor in plain)  # assigning to `.data` counts as no edit
    uncounted = (tensor.detach().flatten() for tensor in plain if tensor.is_inference())
    return serials, edits, addresses, _sums(values[:: len(values) // _SAMPLE + 1].float() for values in uncounted)


def _layers(model: Model) -> tuple[object, ...]:
    """A new activation, or a wrapper that steers, shows in no weight. A patch may also give a layer another class."""
    with _numbering:
        return tuple(
            (type(layer), None if layer._parameters else _serials.setdefault(layer, next(_next_serial)))
            for layer in model.get_decoder().modules()
        )


@cache
def _follow_optimizers() -> None:
    def forget_serials(optimizer: torch.optim.Optimizer, *_: object) -> None:
        for weight in (weight for group in optimizer.param_groups for weight in group["params"]):
            _serials.pop(weight, None)

    register_optimizer_step_post_hook(forget_serials)


def _hooks(model: Model) -> Hashable:
    """Any hook may change what its layer computes, as steering does. torch numbers each one."""
    tables = [all_modules._global_forward_hooks, all_modules._global_forward_pre_hooks]
    tables += (table for layer in model.modules() for table in (layer._forward_hooks, layer._forward_pre_hooks))
    numbers = (number for table in tables for number, hook in list(table.items()) if not isinstance(hook, Observer))
    return *numbers, *(vars(layer)["forward"] for layer in model.modules() if "forward" in vars(layer))


def _adapter_layers(model: Model) -> list[torch.nn.Module]:
    return [layer for layer in model.modules() if "_disable_adapters" in vars(layer)]


def _settings(layer: torch.nn.Module) -> str:
    return repr(list(map(vars(layer).get, ("_active_adapter", "_disable_adapters", "scaling", "merged_adapters"))))


def _checksum(layers: list[torch.nn.Module]) -> tuple[float, ...]:
    """Loading or swapping an adapter leaves no trace but in its values."""
    return _sums(
        weight.detach()
        for layer in layers
        for name, weight in layer.named_parameters()
        if not name.startswith(("base_layer.", "original_module.")) and not weight.is_meta
    )


def _sums(tensors: Iterable[torch.Tensor]) -> tuple[float, ...]:
    sums = [tensor.sum(dtype=torch.float32) for tensor in tensors]
    return tuple(torch.stack([one.to(sums[0].device) for one in sums]).tolist()) if sums else ()
