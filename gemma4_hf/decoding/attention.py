"""Keeping clear of a fault in torch's memory-efficient attention (pytorch/pytorch#191937).

The CUDA kernel takes queries in blocks of 32. Up to torch 2.13, if the last block has a single query and the keys are
one head expanded, as in E2B and 12B, that query gets the mask's first row. So the last token of a masked pass of 33,
65, 97... tokens sees the wrong keys, with no error.

Wherever we choose the length of a pass, we choose a safe one, on every device, so that a CPU tests what a GPU runs.
Where transformers chooses, as in beam search, the last query is attended in a call of its own.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from packaging.version import Version

from ..core import internals
from ..core.threads import ForkSafeLock

HAS_FAULT = Version(torch.__version__).release < (2, 14)
_BLOCK = 32


def is_safe(tokens: int) -> bool:
    return not (HAS_FAULT and tokens > 1 and tokens % _BLOCK == 1)


class _SafeAttention:
    """Stands in for transformers' sdpa while any of our turns runs. Other threads get just what they would have got."""

    def __init__(self) -> None:
        self._lock, self._undo = ForkSafeLock(), ExitStack()
        self._threads: list[int] = []

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with self._lock:
            if HAS_FAULT and not self._threads:
                self._stock = self._undo.enter_context(internals.replacing_sdpa(self))
            self._threads.append(threading.get_ident())
        try:
            yield
        finally:
            with self._lock:
                self._threads.remove(threading.get_ident())
                if not self._threads:
                    self._undo.close()

    def __call__(
        self,
        module: torch.nn.Module,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        attention_mask: torch.Tensor | None,
        *rest: object,
        **options: object,
    ) -> tuple[torch.Tensor, None]:
        mask, tokens = attention_mask, query.shape[2]
        if mask is None or mask.ndim != 4 or is_safe(tokens) or threading.get_ident() not in self._threads:
            return self._stock(module, query, key, value, mask, *rest, **options)
        mask = mask.expand(-1, -1, tokens, -1)
        parts = zip(query.split(tokens - 1, 2), mask.split(tokens - 1, 2), strict=True)
        outputs = [self._stock(module, some, key, value, rows, *rest, **options)[0] for some, rows in parts]
        return torch.cat(outputs, 1), None


safe_attention = _SafeAttention().in_use
