"""What a hook can learn about the `generate()` that called it. It is handed only ids, so the rest is on the stack."""

import sys
import threading
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any

from ..parsing.endings import Endings


def _generate_frames(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        if frame.f_code.co_name == "generate" and hasattr(frame.f_locals.get("self"), "name_or_path"):
            yield frame
        frame = frame.f_back


def generate_frame() -> FrameType | None:
    """The innermost running `generate()` of a transformers model."""
    return next(_generate_frames(sys._getframe(1)), None)


def generating_models() -> list[Any]:
    """The model that is generating, and those that wrap it, as an adapter's does."""
    return [frame.f_locals["self"] for frame in _generate_frames(sys._getframe(1))]


def generate_local(name: str) -> Any:
    frame = generate_frame()
    return frame.f_locals.get(name) if frame else None


def prompt_length() -> int | None:
    ids = generate_local("input_ids")
    return None if ids is None else int(ids.shape[-1])


def endings() -> Endings:
    config = generate_local("generation_config")
    return Endings.read(*(getattr(config, name, None) for name in ("eos_token_id", "pad_token_id", "stop_strings")))


def watch_generate() -> Callable[[], bool]:
    """A test of whether the present `generate()` is still running, for any thread to ask. Its own may outlive it."""
    thread, streamer = threading.current_thread(), generate_local("streamer")
    if streamer is None:
        return thread.is_alive
    identity = id(streamer)

    def is_running() -> bool:
        frames = _generate_frames(sys._current_frames().get(thread.ident or 0))
        return any(id(frame.f_locals.get("streamer")) == identity for frame in frames)

    return is_running
