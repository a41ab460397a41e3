"""What the model is shown of a tool's result."""

import json
from collections.abc import Collection

from ..core.json_values import Excerpt
from ..core.log import log
from ..core.types import Json, Tokenizer
from ..parsing.markers import DELIMITER
from ..parsing.vocabulary import text_tokenizer
from ..prompts.escaping import Escaper
from ..prompts.media.audio import check_duration, load_audio
from ..prompts.media.capture import capture
from ..prompts.media.images import load_image
from ..prompts.parts import Part

# Characters in a token: more than in most text, and more than in nearly any.
_MANY, MOST_IN_A_TOKEN = 5, 17
_LEAST = 20  # characters
_MOST_MEDIA = 8


class _WithMedia(Excerpt):
    """Pictures and sound that the model can take are set aside, and a note in the value points to each."""

    def __init__(self, result: object, room: int, modalities: Collection[str], earlier: Excerpt | None = None) -> None:
        self.media: list[Part] = []
        self._modalities = modalities
        super().__init__(result, room, earlier)

    def _medium(self, kind: str, source: object) -> str:
        note = super()._medium(kind, source)
        if kind not in self._modalities:
            return note
        if len(self.media) == _MOST_MEDIA:
            return f"[The {kind} is left out, since only {_MOST_MEDIA} can be shown.]"
        try:  # now, since one that fails later would fail every later turn
            load_image(source) if kind == "image" else check_duration(load_audio(source, None))
            self.media.append(capture({"type": kind, kind: source}, {}))
        except (ValueError, OSError, ImportError) as error:
            return f"[The {kind} is left out: {error}]"
        return f"[{kind} {len(self.media)}, below]"


class ResultReader:
    def __init__(self, tokenizer: Tokenizer, max_tokens: int, modalities: Collection[str]) -> None:
        """`modalities` are the kinds of media that the model takes."""
        self.max_tokens = max_tokens
        self._tokenizer = text_tokenizer(tokenizer)
        self._escaper = Escaper(self._tokenizer)
        self._modalities = modalities

    def content(self, result: object) -> Json:
        """Plain JSON for a `tool` message: a value, or else a list of parts if there are media."""
        excerpt = self.fitting(result)
        if excerpt.is_cut:
            log.warning("A tool's result was cut to max_result_tokens (%d) for the model.", self.max_tokens)
        value = excerpt.value
        if excerpt.media:
            return [{"type": "text", "text": as_text(value)}, *excerpt.media]
        # Bare, these could be taken for content parts. The templates render a wrapped list the same.
        is_ambiguous = isinstance(value, list) or (isinstance(value, dict) and {"isError", "content"} <= value.keys())
        return {"value": value} if is_ambiguous else value

    def fitting(self, result: object) -> _WithMedia:
        room = self.max_tokens * _MANY
        excerpt = _WithMedia(result, room, self._modalities)
        tokens = self._count(excerpt.value)
        if excerpt.is_cut and tokens <= self.max_tokens:
            room = self.max_tokens * MOST_IN_A_TOKEN
            excerpt = _WithMedia(result, room, self._modalities, excerpt)
            tokens = self._count(excerpt.value)
        while tokens > self.max_tokens and room > _LEAST:
            room = int(min(room, excerpt.used) * 0.95 * self.max_tokens / tokens)
            excerpt = _WithMedia(result, room, self._modalities, excerpt)
            tokens = self._count(excerpt.value)
        return excerpt

    def _count(self, value: Json) -> int:
        return len(
            self._tokenizer.encode(_as_prompted(self._escaper.escape(value)), add_special_tokens=False, verbose=False)
        )


def as_text(value: Json) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _as_prompted(value: Json) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_prompted(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_as_prompted, value)) + "]"
    return f"{DELIMITER}{value}{DELIMITER}" if isinstance(value, str) else str(value)
