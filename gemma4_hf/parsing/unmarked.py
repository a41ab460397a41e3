"""Recognising a call that lost its opening marker, without taking prose or code samples for one."""

import re
from collections.abc import Collection

from ..tools.tool import is_tool_name

_CLOSING_TAGS = {
    "call:": (),
    "<call>": ("</call>",),
    "<tool_call>": ("</tool_call>",),
    "<tool_call:": ("</tool_call>", "/>", ">"),
    "<|tool_call|>": ("<|/tool_call|>", "</|tool_call|>", "</tool_call>", "<|tool_call|>"),
}
_PREFIX = "call:"
_LONGEST_OPENING = 256
_FENCE = re.compile(r"`{3,}|^~{3,}")


class Opening:
    """What the start of a line amounts to: a call's opening (`name` is set), or perhaps one yet (`possible`)."""

    def __init__(self, line: str, declared: Collection[str] | None) -> None:
        self.name = self.text = ""
        self.closing_tags: tuple[str, ...] = ()
        self.possible = False
        line = line[:_LONGEST_OPENING]
        tag = next((tag for tag in _CLOSING_TAGS if line.startswith(tag)), None)
        if tag is None:
            self.possible = any(tag.startswith(line) for tag in _CLOSING_TAGS)
            return
        # In prose, `call:` and a parenthesis is no call unless the tool is known.
        bracket = re.search(r"[{(]" if declared or tag != _PREFIX else "{", line)
        head, brace = (line[: bracket.start()], bracket[0]) if bracket else (line, "")
        name = head.removeprefix(tag)
        undecided_prefix = False
        if tag != _PREFIX:
            name = name.lstrip()
            undecided_prefix = _PREFIX.startswith(name)
            name = name.removeprefix(_PREFIX)
        if brace:
            if is_tool_name(name) if declared is None else name in declared:
                self.name, self.text, self.closing_tags = name, head + brace, _CLOSING_TAGS[tag]
        elif len(line) < _LONGEST_OPENING:
            fits = not name or is_tool_name(name) if declared is None else any(n.startswith(name) for n in declared)
            self.possible = fits or undecided_prefix


class Fences:
    """Follows the answer's code fences. Append to `unread`; the work is done only when someone asks."""

    def __init__(self) -> None:
        self.unread: list[str] = []
        self._line: list[str] = []
        self._fence = ""

    def is_open(self) -> bool:
        *lines, unfinished = "".join(self.unread).split("\n")
        self.unread.clear()
        if lines:
            lines[0] = "".join(self._line) + lines[0]
            self._line.clear()
        self._line.append(unfinished)
        for line in map(str.strip, lines):
            if not self._fence:
                runs = _FENCE.findall(line)
                self._fence = runs[-1] if len(runs) % 2 else ""
            elif line.startswith(self._fence) and not line.strip(self._fence[0]):
                self._fence = ""
        return bool(self._fence)
