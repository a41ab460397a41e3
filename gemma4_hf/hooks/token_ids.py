"""The layout of Gemma 4's vocabulary, for the hooks that work without a tokenizer."""

import codecs

from ..parsing.markers import TURN_END

FIRST_BYTE = 238  # the 256 byte tokens start here; markers, whitespace and HTML tags come before
FIRST_CHARACTER = 236_000  # about where the pieces of a single character begin, after all the longer ones
LABEL_TOKENS = 2  # `thought` or a role, and its newline


def is_single_character(token_id: int) -> bool:
    return token_id >= FIRST_CHARACTER or TURN_END.id < token_id < FIRST_BYTE


def is_inside_character(ids: list[int]) -> bool:
    """After a broken character this is false, since a model might only ever start them."""
    ending = bytes(token_id - FIRST_BYTE if 0 <= token_id - FIRST_BYTE < 0x100 else 0 for token_id in ids[-4:])
    owed = _unfinished(ending)
    return bool(owed) and not (len(owed) == 1 and _unfinished(ending[:-1]))


def _unfinished(text: bytes) -> bytes:
    _, consumed = codecs.utf_8_decode(text, "ignore", False)
    return text[consumed:]
