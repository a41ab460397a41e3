"""Calls that hold pieces of real files, well-formed or with slips put in. The accuracy benchmark uses them too."""

import json
import random
import sysconfig
from collections.abc import Iterator
from functools import cache
from pathlib import Path

DELIMITER = '<|"|>'
# The shares that aneeshm11/slipguard published for a 4-bit Gemma 4 31B.
CLOSERS = {"`": 84, '"': 8, '\\"': 3, '"""': 1.5, "": 0.5}
_STRING = {"type": "string"}
_KEYS = ["new", "old", "path"]
EDIT = {
    "name": "edit",
    "parameters": {"type": "object", "properties": dict.fromkeys(_KEYS, _STRING), "required": _KEYS},
}
WRITE = {
    "name": "write_file",
    "parameters": {
        "type": "object",
        "properties": dict.fromkeys(["content", "encoding", "path"], _STRING),
        "required": ["content", "path"],
    },
}


@cache
def library_code() -> list[Path]:
    """Modules of Python's own library, which don't depend on what is installed."""
    return sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py"))


def _snippet(lines: list[str], rng: random.Random) -> str:
    """A few lines from anywhere, so brackets, quotes and fences need not balance."""
    start = rng.randrange(len(lines))
    return "\n".join(lines[start : start + rng.randint(1, 12)])


def well_formed_writes(count: int, sources: list[list[Path]], seed: int = 0) -> Iterator[tuple[str, dict]]:
    """Each output, with its arguments. Half of the pieces are whole lines, and half are cut anywhere."""
    rng = random.Random(seed)
    for number in range(count):
        path = rng.choice(rng.choice(sources))
        text = path.read_text(encoding="utf-8", errors="replace").replace("<|", "<").replace("|>", ">")
        start = rng.randrange(len(text) + 1)
        piece = text[start : start + rng.randint(20, 800)] if number % 2 else _snippet(text.split("\n"), rng)[:4000]
        meant = {"content": piece, "path": path.name}
        written = ",".join(f"{key}:{DELIMITER}{value}{DELIMITER}" for key, value in meant.items())
        yield f"<|tool_call>call:write_file{{{written}}}<tool_call|><|tool_response>", meant


def slipped_edits(count: int, sources: list[list[Path]], seed: int = 0) -> Iterator[tuple[str, dict]]:
    """Each output, with the arguments that were meant."""
    rng = random.Random(seed)
    for _ in range(count):
        path = rng.choice(rng.choice(sources))
        lines = path.read_text(encoding="utf-8").partition("\n\n")[2].split("\n")
        meant = {"new": _snippet(lines, rng), "old": _snippet(lines, rng), "path": f"src/{path.name}"}
        closers = dict.fromkeys(meant, DELIMITER)
        (closers[rng.choice(_KEYS)],) = rng.choices(list(CLOSERS), list(CLOSERS.values()))
        written = ",".join(f"{key}:{DELIMITER}{value}{closers[key]}" for key, value in meant.items())
        yield f"<|tool_call>call:edit{{{written}}}<tool_call|><|tool_response>", meant


# How a model goes on after a slip: what it writes for `,key:§value§`, where % is the look-alike that it has just used.
DRIFTS = [',{key}":"{json}"', ',"{key}":§{value}§', ", {key}: %{value}§", ",\n{key}:§{value}§", ",{key}=§{value}§"]


def twice_slipped_edits(count: int, sources: list[list[Path]], seed: int = 0) -> Iterator[tuple[str, dict]]:
    """The same, with one drift put in after the slip."""
    rng = random.Random(seed)
    for _, meant in slipped_edits(count, sources, seed):
        (closer,) = rng.choices(list(CLOSERS)[:-1], list(CLOSERS.values())[:-1])
        members = [f",{key}:§{{value}}§" for key in _KEYS]
        slipped = rng.randrange(len(_KEYS) - 1)
        members[slipped : slipped + 2] = members[slipped][:-1] + "%", rng.choice(DRIFTS)
        written = "".join(
            member.replace("§", DELIMITER)
            .replace("%", closer)
            .format(key=key, value=value, json=json.dumps(value)[1:-1])
            for member, (key, value) in zip(members, meant.items(), strict=True)
        )
        yield f"<|tool_call>call:edit{{{written[1:]}}}<tool_call|><|tool_response>", meant
