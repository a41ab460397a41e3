"""A message's media parts, as JSON that no later change to a file can alter, or as a processor wants them."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...core.types import Kwargs
from ..parts import Part
from .audio import capture_audio, check_duration, load_audio
from .encoded import data_url, is_encoded, read_bytes
from .images import capture_image, load_image

_SOURCE_KEYS = ("url", "path", "base64")


def source_of(part: Part) -> Any:
    return next((part[key] for key in (part["type"], *_SOURCE_KEYS) if part.get(key) is not None), None)


def capture(part: Part, processor_kwargs: Kwargs) -> Part:
    kind, source = part["type"], source_of(part)
    with _naming(part):
        if kind == "image":
            stored: Any = capture_image(source)
        elif kind == "audio":
            stored = capture_audio(source, _rate(part, processor_kwargs))
        elif _is_page(source):
            stored = source
        else:
            stored = data_url(read_bytes(source), kind) if is_encoded(source) else list(map(capture_image, source))
    return {"type": kind, kind: stored}


def load(part: Part, processor_kwargs: Kwargs, scratch: Path) -> Part:
    """A video that is held in memory is written to the `scratch` file, since the processor decodes only files."""
    kind, source = part["type"], source_of(part)
    with _naming(part):
        if kind == "image":
            source = load_image(source)
        elif kind == "audio":
            source = load_audio(source, _rate(part, processor_kwargs))
            if "max_length" not in processor_kwargs.get("audio_kwargs", {}):
                check_duration(source)
        elif not is_encoded(source):
            source = np.stack([np.asarray(load_image(frame)) for frame in source])
        elif isinstance(source, str | Path) and not str(source).startswith("data:"):
            source = str(source)
        else:
            scratch.write_bytes(read_bytes(source))
            source = str(scratch)
    return {"type": kind, kind: source}


def _rate(part: Part, processor_kwargs: Kwargs) -> int | None:
    places = (part, processor_kwargs.get("audio_kwargs", {}), processor_kwargs)
    return next((place["sampling_rate"] for place in places if place.get("sampling_rate")), None)


def _is_page(source: object) -> bool:
    """transformers finds the video in these itself."""
    return isinstance(source, str) and source.startswith(("https://www.youtube.com/", "https://youtube.com/"))


@contextmanager
def _naming(part: Part) -> Iterator[None]:
    kind = part["type"]
    if source_of(part) is None:
        other_way = ", or pass images= to build_prompt or stream" if kind == "image" else ""
        raise ValueError(f"A part names no {kind}. Write {{'type': '{kind}', '{kind}': ...}}{other_way}.")
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        raise ValueError(f"The {kind} can't be used: {error}.") from error
