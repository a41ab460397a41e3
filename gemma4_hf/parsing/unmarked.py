"""Recognising calls in the answer, without taking prose or code samples for them.

A call may have lost its opening marker, or be in another model's syntax. The second kind is reported, so that the model
can be asked again, but never run.
"""

import re
from collections.abc import Collection

from ..tools.tool import is_tool_name
from .markers import DELIMITER
from .reply import InvalidCall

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
_NAME = r"[\w.:/-]{1,256}"
_named_bracket = re.compile(rf"(?:(?<![\w`])(call:)|(?<![\w.:/`-])(?!{_NAME}call:))({_NAME})[{{(]").finditer
AS_TEXT = "it was written as text in the answer; write it as a tool call"

_TOOL_CODE = "```tool_code"
_JSON_TAG = re.compile(r"<tool_call>\s{0,8}\{")
_STRING = re.compile(r"""(?s)\"\"\".*?\"\"\"|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'""")
_call_in_code = re.compile(r"(?:print\()?(?:default_api\.|call:)?([\w.:/-]+)[({]").match
_name_in_json = re.compile(r'"name"\s{0,8}:\s{0,8}"([^"]{1,256})"').search
_LONGEST_STATEMENTS = 4096  # of a fence, past which only its first and last characters are looked at
_FOREIGN = "it is not in the syntax for calls; write it as a tool call, and not as code or JSON in the answer"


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


def is_in_a_sentence(after: str, closing_tags: tuple[str, ...]) -> bool:
    """Given what follows a call that has no marker, whether its line goes on with words."""
    line = after.partition("\n")[0].strip().lstrip("; ")
    return bool(line) and not line.startswith((*closing_tags, *_CLOSING_TAGS))


def call_at_end(text: str, declared: Collection[str] | None) -> InvalidCall | None:
    """The call that this text ends with, given that a marker which only follows calls comes next."""
    if not text.rstrip().endswith(("}", ")")):
        return None
    parts = text.split(DELIMITER)
    parts[1::2] = [" " * len(string) for string in parts[1::2]]
    for found in reversed(list(_named_bracket(DELIMITER.join(parts)))):
        if found[1] if declared is None else found[2] in declared:
            return InvalidCall(text[found.start() :].rstrip(), AS_TEXT, found[2])
    return None


class Written:
    """The answer so far. Append to `unread`; the work is done only when someone asks."""

    def __init__(self) -> None:
        self.unread: list[str] = []
        self._recent: list[str] = []
        self._line: list[str] = []
        self._fence = ""

    def take_recent(self) -> str:
        """What was written since this was last asked, unless it ends in a code fence."""
        text = "" if self.is_in_fence() else "".join(self._recent)
        self._recent.clear()
        return text

    def is_in_fence(self) -> bool:
        self._recent.append("".join(self.unread))
        self.unread.clear()
        *lines, unfinished = self._recent[-1].split("\n")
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


def may_open_block(line: str) -> bool:
    return _TOOL_CODE.startswith(line)


def closer_of_block(line: str) -> str | None:
    """For a line that opens a block which may hold a call, the text that closes it."""
    if line.startswith(_TOOL_CODE):
        return "\n```"
    return "</tool_call>" if _JSON_TAG.match(line) else None


def read_block(block: str, declared: Collection[str]) -> InvalidCall | None:
    """The call, if the block holds nothing but calls of declared tools."""
    if block.startswith(_TOOL_CODE):
        names = _called_in(block.removeprefix(_TOOL_CODE).removesuffix("```").strip())
    else:
        names = [found[1]] if (found := _name_in_json(block)) else []
    return InvalidCall(block, _FOREIGN, names[0]) if names and all(name in declared for name in names) else None


def _called_in(code: str) -> list[str]:
    """A name for each statement, which is empty if it is no call."""
    if not code.endswith((")", "}")):
        return []
    lines = _STRING.sub("", code).splitlines() if len(code) < _LONGEST_STATEMENTS else [code]
    statements = [line for line in lines if line[:1].strip() and line[0] not in ")]}"]
    return [found[1] if (found := _call_in_code(statement)) else "" for statement in statements]
