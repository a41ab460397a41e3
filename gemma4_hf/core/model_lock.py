"""Running one thing at a time, where the device or the model needs that.

MPS aborts the process if two threads run any operations at once. An offloaded model swaps its weights in and out, so
two passes at once corrupt each other. For those, a turn holds a lock as a thread holds the GIL: all the time, except
while it waits for other turns. So they still take turns step by step, and can share their passes.

Take this lock before any other, and release it before waiting for another thread.
"""

import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

import torch

from .threads import ForkSafeLock, reset_after_fork
from .types import Model

ONE_THREAD_DEVICES = {"mps"}


class ModelLock:
    """Re-entrant, and first come, first served, so that a turn which lets go for a moment does let the others in."""

    def __init__(self, is_needed: bool = True, covers_hooks: bool = False) -> None:
        self._is_needed, self.covers_hooks = is_needed, covers_hooks
        reset_after_fork(self)

    def _reset_threads(self) -> None:
        self._change = threading.Condition()
        self._line: deque[int] = deque()  # of threads, and the first holds the lock

    @contextmanager
    def held(self) -> Iterator[None]:
        if not self._is_needed or self._is_mine():
            yield
            return
        try:
            self._acquire()
            yield
        finally:
            self._release()

    @contextmanager
    def released(self) -> Iterator[None]:
        """Inside `held`. Anywhere else it does nothing."""
        if not (self._is_needed and self._is_mine()):
            yield
            return
        try:
            self._release()
            yield
        finally:
            self._acquire()

    def _is_mine(self) -> bool:
        with self._change:
            return bool(self._line) and self._line[0] == threading.get_ident()

    def _acquire(self) -> None:
        with self._change:
            self._line.append(threading.get_ident())
            self._change.wait_for(self._is_mine)

    def _release(self) -> None:
        with self._change:
            if threading.get_ident() in self._line:
                self._line.remove(threading.get_ident())
            self._change.notify_all()


_NO_LOCK, _DEVICE_LOCK = ModelLock(is_needed=False), ModelLock(covers_hooks=True)
_offloaded: WeakKeyDictionary[torch.nn.Module, ModelLock] = WeakKeyDictionary()
_making = ForkSafeLock()


def lock_of(model: Model) -> ModelLock:
    """The same for a model and whatever wraps it."""
    offloaded_to = offload_devices(model)
    if any(device.type in ONE_THREAD_DEVICES for device in (model.device, *offloaded_to)):
        return _DEVICE_LOCK
    if not offloaded_to:
        return _NO_LOCK
    with _making:
        return _offloaded.setdefault(model.get_decoder(), ModelLock())


def offload_devices(model: Model) -> set[torch.device]:
    """Those to which accelerate brings weights for each pass."""
    outer = (vars(layer)["_hf_hook"] for layer in model.modules() if "_hf_hook" in vars(layer))
    hooks = (hook for one in outer for hook in getattr(one, "hooks", [one]))
    return {torch.device(hook.execution_device) for hook in hooks if getattr(hook, "offload", False)}
