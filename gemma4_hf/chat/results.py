"""What the model is shown of a tool's result."""

import json
from collections.abc import Collection
from typing import Any

from ..parsing.markers import DELIMITER
from ..parsing.vocabulary import text_tokenizer
from ..prompts.escaping import Escaper
from ..prompts.excerpts import Excerpt
from ..tools.hints import Tokenizer

# Characters in a token: more than in most text, and more than in nearly any.
_MANY, _MOST = 5, 17
_LEAST = 20  # characters


class ResultReader:
    def __init__(self, tokenizer: Tokenizer, max_tokens: int, senses: Collection[str]) -> None:
        """`senses` are the kinds of media that the model takes."""
        self.max_tokens = max_tokens
        self._tokenizer = text_tokenizer(tokenizer)
        self._escaper = Escaper(self._tokenizer)
        self._senses = senses

    def content(self, result: Any) -> Any:
        """Plain JSON for a `tool` message: a value, or else a list of parts if there are media."""
        excerpt = self._fitting(result)
        value = excerpt.value
        if excerpt.media:
            return [{"type": "text", "text": as_text(value)}, *excerpt.media]
        # Bare, these could be taken for content parts. The templates render a wrapped list the same.
        is_ambiguous = isinstance(value, list) or (isinstance(value, dict) and {"isError", "content"} <= value.keys())
        return {"value": value} if is_ambiguous else value

    def _fitting(self, result: Any) -> Excerpt:
        room = self.max_tokens * _MANY
        excerpt = Excerpt(result, room, self._senses)
        tokens = self._count(excerpt.value)
        if excerpt.is_cut and tokens <= self.max_tokens:
            room = self.max_tokens * _MOST
            excerpt = Excerpt(result, room, self._senses, excerpt)
            tokens = self._count(excerpt.value)
        while tokens > self.max_tokens and room > _LEAST:
            room = int(min(room, excerpt.used) * 0.95 * self.max_tokens / tokens)
            excerpt = Excerpt(result, room, self._senses, excerpt)
            tokens = self._count(excerpt.value)
        return excerpt

    def _count(self, value: Any) -> int:
        return len(
            self._tokenizer.encode(_as_prompted(self._escaper.escape(value)), add_special_tokens=False, verbose=False)
        )


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def _as_prompted(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{_as_prompted(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_as_prompted, value)) + "]"
    return f"{DELIMITER}{value}{DELIMITER}" if isinstance(value, str) else str(value)
