"""Running plain and async functions to their end: here, or on threads with a time limit."""

import asyncio
import inspect
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextvars import copy_context
from itertools import chain

from .results import MOST_IN_A_TOKEN

_POLL_SECONDS = 0.05
Loop = asyncio.AbstractEventLoop


class Abandoned(Exception):
    """A job ran out of time, or its turn was cancelled."""


class Job:
    """One call of a tool. An iterator that it returns is part of the work, so as much as can be shown is read."""

    def __init__(self, work: Callable[[], object], max_tokens: int, loop: Loop | None) -> None:
        self._work = work
        self._max_tokens = max_tokens
        self._loop = loop
        self._outcome: Future[object] = Future()
        self._on_loop: Future[object] | None = None
        self._is_abandoned = False

    def run(self) -> object:
        value = self._work()
        if inspect.isawaitable(value):
            value = self._resolve(value)
        if isinstance(value, AsyncIterator):
            return self._resolve(self._read_async(value))
        return self._read(value) if isinstance(value, Iterator) else value

    def start(self) -> None:
        def work() -> None:
            try:
                self._outcome.set_result(self.run())
            except BaseException as error:
                self._outcome.set_exception(error)

        self._started = time.monotonic()
        # A daemon, since Python can't stop a thread, and one that hangs must not keep the program alive.
        threading.Thread(target=copy_context().run, args=(work,), name="gemma4-tool", daemon=True).start()

    def result(self, timeout: float | None, cancelled: threading.Event) -> object:
        deadline = self._started + (float("inf") if timeout is None else timeout)
        while not self._outcome.done():
            if time.monotonic() >= deadline or cancelled.is_set():
                self.abandon()
                raise Abandoned
            wait([self._outcome], min(_POLL_SECONDS, deadline - time.monotonic()))
        return self._outcome.result()

    def abandon(self) -> None:
        self._is_abandoned = True
        if self._on_loop:
            self._on_loop.cancel()

    def _resolve(self, value: Awaitable[object]) -> object:
        if self._loop is None:
            return resolve(value, None)
        self._on_loop = asyncio.run_coroutine_threadsafe(_wait_for(value), self._loop)
        return self._on_loop.result()

    def _read(self, iterator: Iterator[object]) -> object:
        items, size = [], 0
        for item in iterator:
            items.append(item)
            size += _size(item)
            if size > self._max_tokens or self._is_abandoned:
                return chain(items, iterator)
        return items

    async def _read_async(self, iterator: AsyncIterator[object]) -> object:
        items, size = [], 0
        async for item in iterator:
            items.append(item)
            size += _size(item)
            if size > self._max_tokens:
                return iter(items)
        return items


def _size(item: object) -> int:
    """The fewest tokens that it could take."""
    return 1 + (len(item) // MOST_IN_A_TOKEN if isinstance(item, str | bytes | list | dict) else 0)


class SideLoop:
    """An event loop on a thread of its own, which the async tools of one step share."""

    def __enter__(self) -> Loop:
        started: Future[Loop] = Future()

        async def serve() -> None:
            self._stop = asyncio.Event()
            started.set_result(asyncio.get_running_loop())
            await self._stop.wait()

        threading.Thread(target=asyncio.run, args=(serve(),), name="gemma4-tools", daemon=True).start()
        self._loop = started.result()
        return self._loop

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)


def resolve(value: object, loop: Loop | None) -> object:
    """Wait for an async function: on an async reader's own loop if there is one, since its clients belong to that."""
    if not inspect.isawaitable(value):
        return value
    if loop:
        return asyncio.run_coroutine_threadsafe(_wait_for(value), loop).result()
    if running_loop() is None:
        return asyncio.run(_wait_for(value))
    with ThreadPoolExecutor(1) as executor:  # a notebook's loop is running, but we are blocking it
        return executor.submit(copy_context().run, asyncio.run, _wait_for(value)).result()


async def _wait_for(value: Awaitable[object]) -> object:
    return await value


def running_loop() -> Loop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None
