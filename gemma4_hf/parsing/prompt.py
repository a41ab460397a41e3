"""What the prompt says about the output that follows it."""

import re
from dataclasses import dataclass
from itertools import takewhile

from .markers import (
    BOS,
    BOUNDARIES,
    CALL,
    DELIMITER,
    ENDS_OUTPUT,
    LABEL,
    PAD,
    RESPONSE_END,
    THOUGHT,
    THOUGHT_END,
    TOOL,
    TURN,
    Marker,
)

_DECLARATION = "declaration:"
_keys = re.compile(r"[{,]([\w.-]+):(?=\{)").findall


@dataclass(frozen=True, slots=True)
class Prompt:
    prefill: tuple[str, ...] = ()  # the pieces of the model's turn that are already written
    declared: dict[str, frozenset[str]] | None = None  # each tool's name and keys, if the prompt is whole
    tokens: int | None = None


def read_prompt(pieces: list[str], tokens: int | None = None) -> Prompt:
    pieces = [piece for piece in pieces if piece and piece is not PAD]
    whole = bool(pieces) and pieces[0] is BOS
    return Prompt(_prefill(pieces), _declared(pieces) if whole else None, tokens)


def prompt_end(pieces: list[str]) -> int:
    """Where the model's last step begins, in an output that still has its prompt. 0 for one that has none."""
    start = next((index for index, piece in enumerate(pieces) if piece and piece is not PAD and piece is not BOS), 0)
    if not pieces or pieces[start] is not TURN:
        return 0
    turns = (index for index in range(start, len(pieces)) if pieces[index] is TURN)
    roles = {index: "".join(_text_run(pieces, index + 1)).partition("\n")[0] for index in turns}
    if roles[start] not in ("system", "user", "model"):
        return 0
    header = max((index for index, role in roles.items() if role == "model"), default=None)
    if header is None:
        raise ValueError("This is a prompt with no turn of the model after it. Pass what the model wrote.")
    results = [index for index in range(header, len(pieces)) if pieces[index] is RESPONSE_END]
    return (results[-1] if results else header) + 1


def guess_prompt(output: list[str]) -> Prompt:
    """For want of a prompt: an output that closes a thought without opening one began inside it."""
    in_call = in_string = False
    for piece in output:
        if not isinstance(piece, Marker):
            continue
        if piece in ENDS_OUTPUT:
            break
        if piece is DELIMITER:
            in_string = in_call and not in_string
        elif piece is CALL:
            in_call = True
        elif not in_string and (piece is THOUGHT or piece is THOUGHT_END):
            return Prompt(prefill=(THOUGHT, LABEL) if piece is THOUGHT_END else ())
    return Prompt()


def _prefill(pieces: list[str]) -> tuple[str, ...]:
    start = len(pieces)
    while start and not (isinstance(pieces[start - 1], Marker) and pieces[start - 1] in BOUNDARIES):
        start -= 1
    if not start or pieces[start - 1] is not TURN:
        return tuple(pieces[start:])
    header = _text_run(pieces, start)
    role, _, text = "".join(header).partition("\n")
    return (text, *pieces[start + len(header) :]) if role == "model" else ()


def _declared(pieces: list[str]) -> dict[str, frozenset[str]]:
    declared = {}
    for start in (index + 1 for index, piece in enumerate(pieces) if piece is TOOL):
        following = (pieces[index] for index in range(start, len(pieces)))
        text = "".join(takewhile(lambda piece: piece is DELIMITER or not isinstance(piece, Marker), following))
        if text.startswith(_DECLARATION):
            name = text.removeprefix(_DECLARATION).partition("{")[0]
            declared[name] = frozenset(_keys(text)) - {"parameters", "properties"}
    return declared


def _text_run(pieces: list[str], start: int) -> list[str]:
    following = (pieces[index] for index in range(start, len(pieces)))
    return list(takewhile(lambda piece: not isinstance(piece, Marker), following))
