"""The pictures, sound and video of a prompt that is prefilled in chunks, or resumed from a cache.

Each medium stands in the ids as a span of placeholders, and is encoded whole, in the chunk that holds its span. The ids
don't tell one picture from another, so for the cache each is known by a digest too.
"""

import hashlib
from copy import copy
from itertools import groupby

import torch

from ..core.internals import ENCODED_MEDIA, MASKS_PICTURES_AFTER_CACHE
from ..core.types import Kwargs
from ..parsing.markers import MARKERS

_INPUTS = {
    "image": ("pixel_values", "image_position_ids"),
    "audio": ("input_features", "input_features_mask"),
    "video": ("pixel_values_videos", "video_position_ids", "num_frames_per_video"),
}
NAMES = frozenset({ENCODED_MEDIA, *(name for names in _INPUTS.values() for name in names)})


class Media:
    def __init__(self, ids: list[int], inputs: Kwargs, is_bidirectional: bool) -> None:
        self._ids = ids
        self._inputs = {name: value for name, value in inputs.items() if name in NAMES and value is not None}
        self._encoded = {kind: one for kind, one in self._inputs.pop(ENCODED_MEDIA, {}).items() if one is not None}
        given = [kind for kind, names in _INPUTS.items() if names[0] in self._inputs or kind in self._encoded]
        self._spans = {kind: self._spans_of(kind, is_bidirectional) for kind in given}

    @property
    def has_digests(self) -> bool:
        return not self._encoded

    def _spans_of(self, kind: str, is_bidirectional: bool) -> list[range]:
        spans, position, placeholder = [], 0, MARKERS[f"<|{kind}|>"].id
        for token_id, run in groupby(self._ids):
            start, position = position, position + len(list(run))
            if token_id == placeholder:
                spans.append(range(start, position))
        items = self._encoded[kind].pooler_output if kind in self._encoded else self._inputs[_INPUTS[kind][0]]
        is_from_start = is_bidirectional and kind != "audio" and not MASKS_PICTURES_AFTER_CACHE
        if kind != "video" and len(spans) == len(items) and not is_from_start:
            return spans
        # All count as one, as the spans of a video's frames must.
        return [range(0 if is_from_start or not spans else spans[0].start, (spans or [range(1)])[-1].stop)]

    def keys(self) -> list[int]:
        """The ids, with each medium's digest in place of its placeholders."""
        keys = list(self._ids)
        for kind, spans in self._spans.items():
            placeholder = MARKERS[f"<|{kind}|>"].id
            for span in spans:
                digest = _digest(kind, self._of_kind(kind, span))
                keys[span.start : span.stop] = [
                    digest if one == placeholder else one for one in keys[span.start : span.stop]
                ]
        return keys

    def cut_before(self, position: int) -> int:
        """The last place up to there that isn't inside a medium."""
        while inside := [span.start for span in self._all_spans() if span.start < position < span.stop]:
            position = min(inside)
        return position

    def cut_after(self, position: int) -> int:
        while inside := [span.stop for span in self._all_spans() if span.start < position < span.stop]:
            position = max(inside)
        return position

    def _all_spans(self) -> list[range]:
        return [span for spans in self._spans.values() for span in spans]

    def has_pictures(self, positions: range) -> bool:
        return any(span.start in positions for kind in ("image", "video") for span in self._spans.get(kind, ()))

    def inputs(self, positions: range) -> Kwargs:
        """Those of the media in that chunk of the prompt."""
        inputs = {name: value for kind in self._spans for name, value in self._of_kind(kind, positions).items()}
        for kind, output in self._encoded.items():
            if items := self._items(kind, positions):
                part = inputs.setdefault(ENCODED_MEDIA, {})[kind] = copy(output)
                part.pooler_output = output.pooler_output[items]
        return inputs

    def _of_kind(self, kind: str, positions: range) -> Kwargs:
        items = self._items(kind, positions)
        return {name: self._inputs[name][items] for name in _INPUTS[kind] if items and name in self._inputs}

    def _items(self, kind: str, positions: range) -> slice | None:
        numbers = [number for number, span in enumerate(self._spans[kind]) if span.start in positions]
        if len(numbers) == len(self._spans[kind]):
            return slice(None)
        return slice(numbers[0], numbers[-1] + 1) if numbers else None


def _digest(kind: str, inputs: Kwargs) -> int:
    tensors = list(map(torch.as_tensor, inputs.values()))
    if kind == "audio" and len(tensors) == 2:  # it is padded to the longest
        tensors = [tensors[0][tensors[1].bool()]]
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(tensor.cpu().contiguous().view(torch.uint8).numpy().data)
    return -1 - int.from_bytes(digest.digest()[:16], "big")
