"""How much memory a KV cache takes, how much is free, and getting it back after a pass has run out."""

import gc
from typing import NamedTuple

import psutil
import torch

from ..core.models import accelerator
from ..core.types import Model


class Sizes(NamedTuple):
    full: int  # bytes for one position, over all the full-attention layers
    sliding: int
    window: int

    @classmethod
    def of(cls, model: Model) -> "Sizes":
        config = model.config.get_text_config()
        widths = {"full_attention": 0, "sliding_attention": 0}
        for kind, layer in zip(own_layer_types(model), model.get_decoder().layers, strict=False):
            widths[kind] += 2 * layer.self_attn.k_proj.out_features * model.dtype.itemsize  # keys and values
        return cls(widths["full_attention"], widths["sliding_attention"], config.sliding_window)

    def ordinary(self, length: int) -> int:
        """The bytes of the cache that `generate()` has at that length."""
        return self.full * length + self.sliding * min(length, self.window)

    def most_positions(self, budget: int) -> int:
        if budget < self.ordinary(self.window):
            return budget // (self.full + self.sliding)
        return (budget - self.sliding * self.window) // max(self.full, 1)


def own_layer_types(model: Model) -> list[str]:
    """Of the layers that have keys and values of their own. The later ones use those of the last of their type."""
    config = model.config.get_text_config()
    return list(config.layer_types[: len(config.layer_types) - getattr(config, "num_kv_shared_layers", 0)])


def free_bytes(model: Model) -> int:
    """On the devices of the model's layers. A cache is spread over them about evenly, so the fullest one decides."""
    devices = {next(layer.parameters()).device for layer in model.get_decoder().layers}
    if len(devices) > 1:
        devices = {device for device in devices if device.type != "meta"}  # offloaded layers run on the others
    return len(devices) * min(map(free_on, devices))


def free_on(device: torch.device) -> int:
    """What torch has reserved but isn't using counts as free."""
    if device.type == "mps":
        return max(torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory(), 0)
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return int(psutil.virtual_memory().available)
    return int(backend.mem_get_info(device)[0] + backend.memory_reserved(device) - backend.memory_allocated(device))


def advice_for(model: Model) -> str:
    smaller = "a smaller model" if getattr(model, "is_quantized", False) else "load(..., bits=4)"
    return (
        "The model ran out of memory. Try a shorter prompt, a smaller prefill_chunk_size or max_new_tokens, "
        f"fewer turns at a time, or {smaller}."
    )


def is_out_of_memory(error: BaseException) -> bool:
    """MPS and the CPU raise a plain RuntimeError."""
    words = ("out of memory", "can't allocate memory")
    return isinstance(error, torch.OutOfMemoryError) or (
        isinstance(error, RuntimeError) and any(word in str(error) for word in words)
    )


def release(error: BaseException) -> None:
    """An error's traceback holds every frame of the failed pass, and so all of its tensors."""
    link: BaseException | None = error
    while link:
        link.__traceback__ = None
        link = link.__cause__ or link.__context__
    gc.collect()
    if device := accelerator():
        getattr(torch, device.type).empty_cache()
