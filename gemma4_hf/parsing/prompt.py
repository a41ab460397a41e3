"""What the prompt says about the output that follows it."""

import re
from dataclasses import dataclass
from itertools import takewhile

from ..tools.schemas import Schema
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
_DEEPEST_SCHEMA = 32
_brackets = re.compile(r"(?:^|(?<=[][{},]))([^][{},]*)([][{}])").findall
_Node = dict[str, "_Node"]


@dataclass(frozen=True, slots=True)
class Prompt:
    prefill: tuple[str, ...] = ()  # the pieces of the model's turn that are already written
    declared: dict[str, Schema] | None = None  # each tool's keys, without their types, if the prompt is whole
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
    for index, piece in enumerate(output):
        if not isinstance(piece, Marker):
            continue
        if piece in ENDS_OUTPUT:
            break
        if piece is DELIMITER:
            in_string = in_call and not in_string
        elif piece is CALL:
            in_call = True
        elif not in_string and (piece is THOUGHT or piece is THOUGHT_END):
            opens = piece is THOUGHT or "".join(_text_run(output, index + 1)).startswith(f"{LABEL}\n")
            return Prompt(prefill=() if opens else (THOUGHT, LABEL))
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


def _declared(pieces: list[str]) -> dict[str, Schema]:
    declared = {}
    for start in (index + 1 for index, piece in enumerate(pieces) if piece is TOOL):
        following = (pieces[index] for index in range(start, len(pieces)))
        text = "".join(takewhile(lambda piece: piece is DELIMITER or not isinstance(piece, Marker), following))
        if text.startswith(_DECLARATION):
            name, _, body = text.removeprefix(_DECLARATION).partition("{")
            declared[name] = _schema_of(_outline(body).get("parameters", {}))
    return declared


def _outline(declaration: str) -> _Node:
    """What is in brackets, by its key, and the strings in each list. Commas are ignored: templates misplace them."""
    root: _Node = {}
    nested = [(root, "{")]
    for index, part in enumerate(declaration.split(DELIMITER)):
        if index % 2:
            if nested[-1][1] == "[":
                nested[-1][0][part] = {}
            continue
        for key, bracket in _brackets(part):
            if bracket in "{[":
                nested.append((nested[-1][0].setdefault(key.strip().removesuffix(":"), {}), bracket))
            elif len(nested) > 1:
                nested.pop()
    return root


def _schema_of(node: _Node, depth: int = 0) -> Schema:
    if not node or depth > _DEEPEST_SCHEMA:
        return {}
    return {
        "properties": {key: _schema_of(part, depth + 1) for key, part in node.get("properties", {}).items()},
        "required": list(node.get("required", ())),
        "items": _schema_of(node.get("items", {}), depth + 1),
    }


def _text_run(pieces: list[str], start: int) -> list[str]:
    following = (pieces[index] for index in range(start, len(pieces)))
    return list(takewhile(lambda piece: not isinstance(piece, Marker), following))
