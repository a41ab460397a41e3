"""Token ids to pieces."""

import codecs
import re
from collections.abc import Callable, Iterable
from typing import Any, Protocol, SupportsIndex, TypeAlias
from weakref import WeakKeyDictionary

from ..core.threads import ForkSafeLock
from ..core.types import Tokenizer
from .markers import CALL, CALL_END, DELIMITER, MARKERS, RESPONSE, THOUGHT, THOUGHT_END, TURN, TURN_END

_BYTE_TOKEN = re.compile(r"<0x([0-9A-F]{2})>")
_Utf8Decoder = codecs.getincrementaldecoder("utf-8")


class Array(Protocol):
    """A tensor or a NumPy array."""

    def tolist(self) -> Any: ...  # its nesting depends on its shape


# One id, those of one sequence, or a batch of one.
TokenIds: TypeAlias = int | Iterable[SupportsIndex] | Iterable[Iterable[SupportsIndex]] | Array


def as_ids(ids: TokenIds) -> list[int]:
    if isinstance(ids, str | bytes):
        raise TypeError("Expected token ids, not text. For text, use parse() or feed().")
    values: Any = ids.tolist() if hasattr(ids, "tolist") else ids
    values = [values] if isinstance(values, int) else list(values)
    if values and isinstance(values[0], list | tuple):
        if len(values) > 1:
            raise ValueError(
                f"Expected the ids of one sequence, not a batch of {len(values)}. Parse each row by itself."
            )
        values = list(values[0])
    if not all(hasattr(value, "__index__") for value in values):
        raise TypeError("Token ids must be integers. From a tokenizer's output, pass its 'input_ids'.")
    return list(map(int, values))


class Vocabulary(dict[int, str | bytes]):
    """Each id's text, marker, or byte of a character, looked up when first met."""

    def __init__(self, id_to_token: Callable[[int], str | None], source: str, size: int) -> None:
        self._size = size  # without the tokens that were added
        self._id_to_token = id_to_token
        for marker in (CALL, CALL_END, RESPONSE, DELIMITER, THOUGHT, THOUGHT_END, TURN, TURN_END):
            if id_to_token(marker.id) != marker:
                raise ValueError(
                    f"{source} is not a Gemma 4 tokenizer: it lacks the marker {marker} at id {marker.id}. "
                    "Pass the tokenizer or processor of a Gemma 4 checkpoint."
                )

    def __missing__(self, token_id: int) -> str | bytes:
        if piece := self.look_up(token_id):  # an unknown id may yet be added
            self[token_id] = piece
        return piece

    def is_text(self, token_id: int) -> bool:
        """False for a token that exists only to mean something: an added one, or one like `<unused7>`."""
        return token_id < self._size and not re.fullmatch(r"<unused\d+>", str(self[token_id]))

    def look_up(self, token_id: int) -> str | bytes:
        # A model may score more ids than its tokenizer has.
        token = (self._id_to_token(token_id) if token_id >= 0 else None) or ""
        if token in MARKERS:
            return MARKERS[token]
        if byte := _BYTE_TOKEN.fullmatch(token):
            return bytes.fromhex(byte[1])
        return token.replace("▁", " ")


_vocabularies: WeakKeyDictionary[object, Vocabulary] = WeakKeyDictionary()
_making = ForkSafeLock()


def text_tokenizer(tokenizer: Tokenizer) -> Any:
    """The tokenizer itself, or the one inside a processor."""
    inner = getattr(tokenizer, "tokenizer", tokenizer)
    if not hasattr(inner, "backend_tokenizer"):
        raise TypeError(
            f"Expected a Gemma 4 tokenizer or processor, not {type(tokenizer).__name__}. "
            "Load one with AutoTokenizer.from_pretrained(...) or AutoProcessor.from_pretrained(...)."
        )
    return inner


def vocabulary_of(tokenizer: Tokenizer) -> Vocabulary:
    tokenizer = text_tokenizer(tokenizer)
    with _making:
        if tokenizer not in _vocabularies:
            source = tokenizer.name_or_path or type(tokenizer).__name__
            _vocabularies[tokenizer] = Vocabulary(tokenizer.backend_tokenizer.id_to_token, source, tokenizer.vocab_size)
        return _vocabularies[tokenizer]


class IdDecoder:
    """Turns ids into pieces, holding back the bytes of an unfinished character."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._utf8 = _Utf8Decoder(errors="replace")
        self.after_byte = False

    def decode(self, token_id: int) -> tuple[str, ...]:
        piece = self._vocabulary[token_id]
        if isinstance(piece, bytes):
            self.after_byte = True
            return (self._utf8.decode(piece),)
        return (self.finish(), piece) if self.after_byte else (piece,)

    def decode_all(self, ids: Iterable[int]) -> list[str]:
        return [*(piece for token_id in ids for piece in self.decode(token_id)), self.finish()]

    def finish(self) -> str:
        self.after_byte = False
        return self._utf8.decode(b"", final=True)


def common_length(first: list[int], second: list[int]) -> int:
    shorter = min(len(first), len(second))
    if first[:shorter] == second[:shorter]:
        return shorter
    return next(index for index in range(shorter) if first[index] != second[index])
