"""Media in a cached prompt. The ids don't tell one picture from another, so each is known by a digest too."""

import hashlib
from collections.abc import Mapping
from itertools import groupby
from typing import Any

import torch

from ..parsing.markers import MARKERS
from ..prompts.continuing import PER_TOKEN

_IMAGE, _AUDIO, _VIDEO = (MARKERS[f"<|{kind}|>"].id for kind in ("image", "audio", "video"))
_INPUTS = {
    _IMAGE: ("pixel_values", "image_position_ids"),
    _AUDIO: ("input_features", "input_features_mask"),
    _VIDEO: ("pixel_values_videos", "video_position_ids", "num_frames_per_video"),
}


class PromptKeys:
    """`keys` is the prompt's ids, with each medium's digest in place of its placeholders."""

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        self._inputs = inputs
        self.keys: list[int] = inputs["input_ids"][0].tolist()
        self._starts: dict[int, list[int]] = {kind: [] for kind, names in _INPUTS.items() if names[0] in inputs}
        position = 0
        for kind, run in groupby(list(self.keys)) if self._starts else ():
            length = len(list(run))
            if kind in self._starts:
                self.keys[position : position + length] = [self._digest(kind, len(self._starts[kind]))] * length
                self._starts[kind].append(position)
            position += length

    @staticmethod
    def knows(inputs: Mapping[str, Any]) -> bool:
        return inputs.keys() <= {*PER_TOKEN, *(name for names in _INPUTS.values() for name in names)}

    def _digest(self, kind: int, number: int) -> int:
        if kind == _VIDEO:  # a video is several runs, so all videos share one digest
            if number:
                return self.keys[self._starts[kind][0]]
            tensors = [self._inputs[_INPUTS[kind][0]]]
        else:
            data, layout = (self._inputs[name][number] for name in _INPUTS[kind])
            tensors = [data[layout.bool()]] if kind == _AUDIO else [data, layout]  # audio is padded to the longest
        digest = hashlib.sha256()
        for tensor in tensors:
            digest.update(tensor.cpu().contiguous().view(torch.uint8).numpy().data)
        return -1 - int.from_bytes(digest.digest()[:16], "big")

    def can_resume_at(self, position: int) -> bool:
        frames = self._starts.get(_VIDEO)
        return not frames or position <= frames[0] or position > frames[-1]

    def has_pictures_after(self, position: int) -> bool:
        return any(start >= position for kind in (_IMAGE, _VIDEO) for start in self._starts.get(kind, ()))

    def inputs_after(self, position: int) -> dict[str, Any]:
        """The inputs, without the media that a cache of that length has already read."""
        inputs = dict(self._inputs)
        for kind, starts in self._starts.items():
            read = sum(start < position for start in starts)
            for name in inputs.keys() & _INPUTS[kind]:
                if read == len(starts):
                    del inputs[name]
                elif read:
                    inputs[name] = inputs[name][read:]
        if not self.has_pictures_after(position):
            inputs.pop("mm_token_type_ids", None)  # it only lets a picture's tokens see each other
        return inputs
