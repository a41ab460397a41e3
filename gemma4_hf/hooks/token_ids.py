"""The layout of Gemma 4's vocabulary, for the hooks that work without a tokenizer."""

from bisect import bisect

FIRST_BYTE = 238  # the 256 byte tokens start here; markers, whitespace and HTML tags come before
FIRST_CHARACTER = 236_000  # about where the pieces of a single character begin, after all the longer ones
LABEL_TOKENS = 2  # `thought` and its newline


def _byte_class(token_id: int) -> int:
    """0 for a whole character or more, 1 for a byte that continues one, and n for a byte that starts one of n bytes."""
    byte = token_id - FIRST_BYTE
    return bisect((0x80, 0xC2, 0xE0, 0xF0), byte) if byte < 0xF5 and byte not in (0xC0, 0xC1) else 0


def _is_between_characters(*classes: int) -> bool:
    owed = owed_before = 0
    for kind in classes:
        owed_before, owed = owed, max(owed - 1 if kind == 1 else kind - 1, 0)
    # After a broken character there is no use in waiting: a model might only ever start them.
    return not owed or bool(owed_before and classes[-1] != 1)


BYTE_CLASSES = [_byte_class(token_id) for token_id in range(FIRST_BYTE + 0x100)]
_KINDS = range(5)
# By the classes of the last four tokens.
BETWEEN_CHARACTERS = [
    [[[_is_between_characters(a, b, c, d) for d in _KINDS] for c in _KINDS] for b in _KINDS] for a in _KINDS
]
