"""torch keeps its modes for each thread, so they must be carried to the one that generates."""

from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import torch
from torch import overrides
from torch.utils import _python_dispatch as dispatch

from ..core.models import accelerator


@dataclass(frozen=True)
class Modes:
    autocasts: dict[str, torch.dtype]
    inference: bool
    function_modes: list[overrides.TorchFunctionMode]  # the default device is one
    dispatch_modes: list[dispatch.TorchDispatchMode]
    cuda_stream: torch.cuda.Stream | None

    @classmethod
    def of_this_thread(cls) -> "Modes":
        devices = ["cpu", gpu.type] if (gpu := accelerator()) else ["cpu"]
        return cls(
            {device: torch.get_autocast_dtype(device) for device in devices if torch.is_autocast_enabled(device)},
            torch.is_inference_mode_enabled(),
            overrides._get_current_function_mode_stack(),
            dispatch._get_current_dispatch_mode_stack(),
            torch.cuda.current_stream() if torch.cuda.is_initialized() else None,
        )

    @property
    def are_default(self) -> bool:
        return not (self.autocasts or self.inference or self.function_modes or self.dispatch_modes)

    @property
    def key(self) -> Hashable:
        """Equal for threads on which a forward pass would run alike."""
        modes = tuple(map(id, (*self.function_modes, *self.dispatch_modes)))
        return tuple(self.autocasts.items()), self.inference, modes, self.cuda_stream

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.cuda_stream is not None:
                stack.enter_context(torch.cuda.device(self.cuda_stream.device))
                stack.enter_context(torch.cuda.stream(self.cuda_stream))
            for device, dtype in self.autocasts.items():
                stack.enter_context(torch.autocast(device, dtype))
            if self.inference:
                stack.enter_context(torch.inference_mode())
            # Pushed and not entered, since entering would reset a mode that keeps a count.
            for module, modes in ((overrides, self.function_modes), (dispatch, self.dispatch_modes)):
                for mode in modes:
                    module._push_mode(mode)
                    stack.callback(module._pop_mode)
            yield
