"""Threads that neither hold up the end of the program nor abort it, and state that survives a fork.

Our threads are daemons, so that nobody waits for a turn that has no reader. But a daemon that is inside torch when the
interpreter ends aborts the process. So at exit each one is cancelled, and given time to finish its forward pass.
"""

import atexit
import os
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from contextvars import copy_context
from typing import Protocol
from weakref import WeakSet

_LONGEST_PASS = 60  # seconds
_FIRST_PROCESS, _SOFT_PAUSE = os.getpid(), 1
_running: dict[threading.Thread, Callable[[], object]] = {}


def start_thread(work: Callable[[], object], name: str, cancel: Callable[[], object]) -> threading.Thread:
    """It sees the caller's `contextvars`."""

    def run() -> None:
        try:
            work()
        finally:
            _running.pop(threading.current_thread(), None)

    thread = threading.Thread(target=copy_context().run, args=(run,), name=name, daemon=True)
    _running[thread] = cancel
    thread.start()
    return thread


def release_openmp_threads() -> None:
    """Those that torch keeps for the calling thread, which get started again when it next needs them.

    Each thread has its own. With more of them than cores, libgomp makes all of them sleep between operations, and a
    forward pass on the CPU takes a tenth longer. A forked child must not ask, since it would wait for its parent's.
    """
    import ctypes  # here, since the parser's start would pay for them
    import multiprocessing

    if sys.platform == "linux" and os.getpid() == _FIRST_PROCESS and multiprocessing.parent_process() is None:
        with suppress(AttributeError):  # a build of torch without it
            ctypes.CDLL(None).omp_pause_resource_all(_SOFT_PAUSE)


def end_threads(seconds: float = _LONGEST_PASS) -> bool:
    """Cancel them all. False if one is still running after that time."""
    running, deadline = _running.copy(), time.monotonic() + seconds
    for cancel in running.values():
        cancel()
    for thread in running:
        if thread.is_alive():
            thread.join(max(deadline - time.monotonic(), 0))
    return not any(thread.is_alive() for thread in running)


atexit.register(end_threads)


class _Resettable(Protocol):
    def _reset_threads(self) -> None:
        """Make its locks anew, and forget what other threads were doing."""


_resettable: WeakSet[_Resettable] = WeakSet()


def reset_after_fork(thing: _Resettable) -> None:
    """Now, and in each forked child, which has none of the parent's other threads."""
    thing._reset_threads()
    _resettable.add(thing)


def _after_fork() -> None:
    _running.clear()
    for thing in list(_resettable):
        thing._reset_threads()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


class ForkSafeLock:
    """A re-entrant lock that is free in a forked child."""

    def __init__(self) -> None:
        reset_after_fork(self)

    def _reset_threads(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()
