"""Calls in another model's syntax. They are reported, so that the model can be asked again, but never run."""

import re
from collections.abc import Collection

from .reply import InvalidCall

_FENCE = "```tool_code"
_TAG = re.compile(r"<tool_call>\s{0,8}\{")
_STRING = re.compile(r"""(?s)\"\"\".*?\"\"\"|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""")
_call_in_code = re.compile(r"(?:print\()?(?:default_api\.|call:)?([\w.:/-]+)[({]").match
_name_in_json = re.compile(r'"name"\s{0,8}:\s{0,8}"([^"]{1,256})"').search
_LONGEST_STATEMENTS = 4096  # of a fence, past which only its first and last characters are looked at
_REASON = "it is not in the syntax for calls; write it as a tool call, and not as code or JSON in the answer"


def may_open_block(line: str) -> bool:
    return _FENCE.startswith(line)


def closer_of_block(line: str) -> str | None:
    """For a line that opens a block which may hold a call, the text that closes it."""
    if line.startswith(_FENCE):
        return "\n```"
    return "</tool_call>" if _TAG.match(line) else None


def read_block(block: str, declared: Collection[str]) -> InvalidCall | None:
    """The call, if the block holds nothing but calls of declared tools."""
    if block.startswith(_FENCE):
        names = _called_in(block.removeprefix(_FENCE).removesuffix("```").strip())
    else:
        names = [found[1]] if (found := _name_in_json(block)) else []
    return InvalidCall(block, _REASON, names[0]) if names and all(name in declared for name in names) else None


def _called_in(code: str) -> list[str]:
    """A name for each statement, which is empty if it is no call."""
    if not code.endswith((")", "}")):
        return []
    lines = _STRING.sub("", code).splitlines() if len(code) < _LONGEST_STATEMENTS else [code]
    statements = [line for line in lines if line[:1].strip() and line[0] not in ")]}"]
    return [found[1] if (found := _call_in_code(statement)) else "" for statement in statements]
