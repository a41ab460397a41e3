"""Edits of real code and Markdown, each with one slip put in: a string closed by something other than its delimiter."""

import json
import random
import sysconfig
from collections.abc import Iterator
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


def _sources() -> list[list[Path]]:
    """Python's own library, and the Markdown that installed packages describe themselves in."""
    code = sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    descriptions = sorted(Path(sysconfig.get_path("purelib")).glob("*.dist-info/METADATA"))
    return [code, code, [path for path in descriptions if "text/markdown" in path.read_text(encoding="utf-8")]]


def _snippet(lines: list[str], rng: random.Random) -> str:
    """A few lines from anywhere, so brackets, quotes and fences need not balance."""
    start = rng.randrange(len(lines))
    return "\n".join(lines[start : start + rng.randint(1, 12)])


def slipped_edits(count: int, seed: int = 0) -> Iterator[tuple[str, dict]]:
    """Each output, with the arguments that were meant."""
    rng, sources = random.Random(seed), _sources()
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


def twice_slipped_edits(count: int, seed: int = 0) -> Iterator[tuple[str, dict]]:
    """The same, with one drift put in after the slip."""
    rng = random.Random(seed)
    for _, meant in slipped_edits(count, seed):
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
