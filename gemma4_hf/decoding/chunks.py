"""How many tokens of a prompt go into one forward pass.

A sliding layer attends over its whole chunk and masks most of it, so small chunks do less work, and need less memory.
But each pass also has a fixed cost, which on a GPU is worth thousands of tokens. So each device has a largest useful
size, and that is halved until the pass should fit the free memory. If it runs out all the same, it is halved again,
and the size that then works is kept for the model.
"""

from weakref import WeakKeyDictionary

import torch

from ..core.errors import check_count
from ..core.internals import attention_of
from ..core.log import log_once
from ..core.model_lock import offload_devices
from ..core.types import Model
from .memory import Sizes, free_on, is_out_of_memory, release

SMALLEST = 128
_ON_CPU = 512  # measured at E2B's size
_UNFUSED, _LARGEST = 1024, 4096
_FREE_SHARE = 0.5  # the rest is for the KV cache, and for other turns
_SCORE_BYTES = 11  # scores in float32, and the copies that masking and softmax make
_MASK_BYTES = 5  # a mask of booleans, and its additive form

_worked: WeakKeyDictionary[Model, int] = WeakKeyDictionary()  # tokens over all rows, since a pass ran out of memory


class Chunks:
    """For one prefill, of `rows` prompts that reach `length`. `asked` is the caller's `prefill_chunk_size`."""

    def __init__(self, model: Model, length: int, asked: int | None, rows: int = 1) -> None:
        self._model, self._rows, self._has_shrunk = model, rows, False
        self.size = check_count("prefill_chunk_size", asked, minimum=1) if asked else _suitable(model, length, rows)
        if model in _worked:
            self.size = min(self.size, max(_worked[model] // rows, SMALLEST))

    def shrink(self, error: RuntimeError, tokens: int) -> bool:
        """After a chunk of that many tokens raised this. False if a smaller one wouldn't help."""
        if not is_out_of_memory(error) or min(self.size, tokens) <= SMALLEST:
            return False
        release(error)
        self.size, self._has_shrunk = max(min(self.size, tokens) // 2, SMALLEST), True
        return True

    def remember(self) -> None:
        """Only once the prefill is done, so that a hopeless prompt doesn't slow down all later ones."""
        if self._has_shrunk:
            _worked[self._model] = self.size * self._rows
            log_once(self._model, f"A prefill ran out of memory, so prompts now go in chunks of {self.size} tokens.")


def _suitable(model: Model, length: int, rows: int) -> int:
    offloaded_to = offload_devices(model)
    devices = offloaded_to | {next(layer.parameters()).device for layer in model.get_decoder().layers}
    devices = {device for device in devices if device.type not in ("cpu", "meta")} or {torch.device("cpu")}
    is_fused = all(_has_fused_attention(model, device) for device in devices)
    if offloaded_to:  # each pass moves the weights again
        size = _LARGEST
    elif devices == {torch.device("cpu")}:
        size = _ON_CPU
    else:
        size = _LARGEST if is_fused else _UNFUSED
    if length <= SMALLEST:
        return size
    room = _FREE_SHARE * min(map(free_on, devices)) / (rows * _bytes_a_token(model, length, is_fused))
    while size > max(room, SMALLEST):
        size //= 2
    return size


def _has_fused_attention(model: Model, device: torch.device) -> bool:
    """Whether attention does without a tensor of all the scores."""
    if (attention := attention_of(model)) != "sdpa":
        return attention != "eager"
    if device.type == "cuda":  # before Ampere, as on a T4, there is no such kernel for bfloat16
        return model.dtype != torch.bfloat16 or torch.cuda.get_device_capability(device) >= (8, 0)
    return device.type != "mps"


def _bytes_a_token(model: Model, length: int, is_fused: bool) -> int:
    """At the peak of a pass. A sliding layer keeps its whole chunk until the next one."""
    config = model.config.get_text_config()
    attention = length * (_MASK_BYTES + (0 if is_fused else _SCORE_BYTES * config.num_attention_heads))
    mlp = 3 * config.intermediate_size * (2 if getattr(config, "use_double_wide_mlp", False) else 1)
    return int(attention + mlp * model.dtype.itemsize + Sizes.of(model).sliding)
