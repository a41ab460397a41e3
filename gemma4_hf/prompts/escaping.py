"""Keeping markers in untrusted text from becoming control tokens.

The `<` of each is replaced by `<mask>`, which no other token can merge with. After tokenising, that id is swapped for
the id of `<`. Text without markers is untouched, and keeps its ids.
"""

import re

import torch

from ..core.types import Json, Tokenizer
from ..parsing.markers import MARKERS, MASK, split_unfinished_marker
from ..parsing.vocabulary import text_tokenizer

_SURROGATE = re.compile("[\ud800-\udfff]")  # tokenizers refuse them
# The launch templates drop a property with one of these names. It gets past them with a suffix, removed afterwards.
_RESERVED_NAMES = ("description", "nullable", "properties", "required", "type")
NAME_SUFFIX = "<unk>"


class Escaper:
    def __init__(self, tokenizer: Tokenizer) -> None:
        inner = text_tokenizer(tokenizer)
        special = {token.content for token in inner.added_tokens_decoder.values() if token.special}
        endings = (re.escape(token[1:]) for token in special | MARKERS.keys() if token.startswith("<"))
        self._marker_start = re.compile(f"<(?={'|'.join(endings)})")
        self._less_than: int = inner.convert_tokens_to_ids("<")

    def escape(self, value: Json) -> Json:
        """A copy of a JSON value, with every string and key escaped."""
        if isinstance(value, str):
            return self._marker_start.sub(MASK, _SURROGATE.sub("\ufffd", value))
        if isinstance(value, dict):
            return {self.escape(key): self.escape(item) for key, item in value.items()}
        return [self.escape(item) for item in value] if isinstance(value, list | tuple) else value

    def escape_open_ended(self, text: str) -> str:
        """For text that other text will follow directly, and might complete a marker in."""
        text, unfinished = split_unfinished_marker(self.escape(text).rstrip())
        return text + (MASK + unfinished[1:] if unfinished else "")

    def escape_declaration(self, declaration: Json) -> Json:
        return _protect_property_names(self.escape(declaration))

    def restore(self, input_ids: torch.Tensor) -> torch.Tensor:
        return input_ids.masked_fill(input_ids == MASK.id, self._less_than)


def _protect_property_names(node: Json) -> Json:
    if not isinstance(node, dict):
        return node
    return {
        key: {
            name + NAME_SUFFIX if name in _RESERVED_NAMES else name: _protect_property_names(part)
            for name, part in value.items()
        }
        if key == "properties"
        else _protect_property_names(value)
        for key, value in node.items()
    }
