"""A rendered prompt and its media, through the processor."""

from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ...core.types import Kwargs, Tokenizer
from ..parts import Part
from .capture import load, source_of


def fill_in_images(parts: list[Part], images: object) -> None:
    """Give each bare `{"type": "image"}` the next picture."""
    images = list(images) if isinstance(images, list | tuple) else [images]
    if len(images) == 1 and isinstance(images[0], list | tuple):  # processors take a list for each prompt
        images = list(images[0])
    bare = [part for part in parts if part["type"] == "image" and source_of(part) is None]
    if len(bare) != len(images):
        raise ValueError(
            f"images holds {len(images)}, but the messages have {len(bare)} bare {{'type': 'image'}} parts. "
            "Write one part for each picture."
        )
    for part, image in zip(bare, images, strict=True):
        part["image"] = image


def process(processor: Tokenizer, text: str, parts: list[Part], processor_kwargs: Kwargs, **options: Any) -> Any:
    with TemporaryDirectory() as folder:
        loaded = [load(part, processor_kwargs, Path(folder, str(index))) for index, part in enumerate(parts)]
        # The processor takes the media that it finds in messages, and this template hands it our text as it is.
        return processor.apply_chat_template(
            [{"role": "user", "content": loaded}],
            chat_template="{{ prompt }}",
            prompt=text,
            tokenize=True,
            return_dict=True,
            return_tensors="pt",
            processor_kwargs=_settings(processor, loaded, processor_kwargs),
            **options,
        )


def _settings(processor: Tokenizer, parts: list[Part], given: Kwargs) -> dict[str, Any]:
    """A copy, since the processor writes into it."""
    settings: dict[str, Any] = {
        name: dict(value) if isinstance(value, Mapping) else value for name, value in given.items()
    }
    for place in (settings, settings.get("audio_kwargs", {})):
        place.pop("sampling_rate", None)  # all audio has the model's rate by now
    if videos := [part["video"] for part in parts if part["type"] == "video"]:
        if (reader := getattr(processor, "video_processor", None)) is None:
            raise ValueError("This processor takes no video. Install torchvision, and load it with AutoProcessor.")
        place = settings.get("videos_kwargs", settings)
        wanted = place.get("num_frames") or settings.get("num_frames") or reader.num_frames
        if all(not isinstance(video, str) and len(video) <= wanted for video in videos) and "fps" not in place:
            place.setdefault("do_sample_frames", False)  # it refuses to pick more frames than there are
    return settings
