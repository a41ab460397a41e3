"""Getting a device's memory back after a forward pass has run out of it."""

import gc

import torch

ADVICE = (
    "The model ran out of memory. Try a shorter prompt, a smaller prefill_chunk_size or max_new_tokens, "
    "fewer turns at a time, or load(..., bits=4)."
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
    if (device := torch.accelerator.current_accelerator()) and torch.accelerator.is_available():
        getattr(torch, device.type).empty_cache()
