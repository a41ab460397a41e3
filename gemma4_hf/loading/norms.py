"""Running each RMSNorm as one kernel, where transformers launches nine.

A norm is fused by giving it a subclass with another `forward`. It stays the same object with the same weight, so state
dicts, optimizers, hooks and adapters are untouched, and so is every other model in the process.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from ..core.log import log
from ..core.types import Model

_STOCK_NORMS = ("Gemma4RMSNorm", "Gemma4UnifiedRMSNorm", "DiffusionGemmaRMSNorm")


def fuse_norms(model: Model) -> Model:
    """Make each RMSNorm of the text model one kernel, in place, and return the model. `load()` does this itself.

    The fused norm is first compared with transformers' on the model's device and in its dtype. Where they differ by
    more than rounding, the norms stay as they are and a warning is logged. A norm that another library has replaced is
    left alone.
    """
    if not hasattr(model, "get_decoder"):
        raise TypeError(f"fuse_norms() takes a Gemma 4 model, not {type(model).__name__}.")
    agrees: Callable[..., bool] = cache(_agrees_with_stock)
    for norm, device, dtype in _placed_norms(model):
        if _is_stock(norm) and agrees(type(norm), device, dtype):
            _fuse(norm)
    return model


class FusedNorm:
    """Comes before a stock class in its fused subclass."""

    def forward(self: Any, hidden_states: torch.Tensor) -> torch.Tensor:
        weight = self.weight if self.with_scale else None
        if weight is not None and weight.dtype != hidden_states.dtype:  # as in QLoRA, and the kernel takes one dtype
            return super().forward(hidden_states)  # type: ignore[misc, no-any-return]
        epsilon = self.eps if "eps" in vars(self) else self.variance_epsilon  # the name depends on the version
        normed = torch.nn.functional.rms_norm(hidden_states, hidden_states.shape[-1:], weight, epsilon)
        return normed if normed.dtype == hidden_states.dtype else normed.type_as(hidden_states)  # autocast may widen it

    def __reduce_ex__(self: Any, protocol: object) -> tuple[Any, ...]:
        """pickle can't find the subclass by its name."""
        return _new_fused, (type(self).__bases__[1],), self.__getstate__()


@cache
def _fused_class(stock: type) -> Any:
    # Under the same name, by which transformers and accelerate pick out layers.
    return type(stock.__name__, (FusedNorm, stock), {"__module__": __name__})


def _new_fused(stock: type) -> Any:
    return object.__new__(_fused_class(stock))


def _placed_norms(model: Model) -> list[tuple[torch.nn.Module, torch.device, torch.dtype]]:
    """Each norm of the text model, with where and in what dtype it runs."""
    decoder, placed = model.get_decoder(), []
    for parent in decoder.modules():
        norms = [child for child in parent.children() if type(child).__name__ in _STOCK_NORMS]
        for norm in norms:
            # A norm with no weight runs like those beside it.
            holder = next((one for one in (norm, *norms) if hasattr(one, "weight")), decoder.norm)
            weight = next(holder.parameters())
            offloaded_to = getattr(getattr(holder, "_hf_hook", None), "execution_device", None)
            device = weight.device if not weight.is_meta else "cpu" if offloaded_to is None else offloaded_to
            placed.append((norm, torch.device(device), weight.dtype))
    return placed


def _forward_name(norm: torch.nn.Module) -> str:
    """accelerate's hooks wrap `forward`, and keep the bound method that they call under another name."""
    return "_old_forward" if hasattr(norm, "_hf_hook") else "forward"


def _is_stock(norm: torch.nn.Module) -> bool:
    """Libraries replace the class, a method of the class, or a method of the one object."""
    home = type(norm).__module__
    methods = (getattr(norm, name, None) for name in (_forward_name(norm), "_norm"))
    # A function's globals say where it was written, even after `functools.wraps`.
    return home.startswith("transformers.models.") and all(
        getattr(method, "__globals__", {}).get("__name__") == home for method in methods
    )


def _fuse(norm: Any) -> None:
    norm.__class__ = _fused_class(norm.__class__)
    if (name := _forward_name(norm)) in vars(norm):
        setattr(norm, name, type(norm).forward.__get__(norm))


@torch.no_grad()
def _agrees_with_stock(stock: type, device: torch.device, dtype: torch.dtype) -> bool:
    """On rows so small that epsilon matters, on ordinary ones, and on ones whose squares overflow float16."""
    wave = torch.arange(256, dtype=torch.float32, device="cpu").sin()  # not random, to leave the caller's seed alone
    rows = torch.stack([wave * size for size in (1e-3, 1, 1e4)])[None]
    tolerance = max(2 * torch.finfo(dtype).eps, 1e-5)
    try:
        rows = rows.to(device, dtype)
        for with_scale in (True, False):
            norm = stock(len(wave), 1e-6, with_scale)
            if with_scale:
                norm.weight = torch.nn.Parameter((2 + wave.flip(0)).to(device, dtype))
            expected = norm(rows).cpu()
            _fuse(norm)
            torch.testing.assert_close(norm(rows).cpu(), expected, rtol=tolerance, atol=1e-6)
    except (AssertionError, RuntimeError) as error:
        log.warning("The norms are not fused, since torch's rms_norm fails on %s in %s: %s", device, dtype, error)
        return False
    return True
