"""Untrusted text, made safe to show."""

import json
import re
import sys

# Control characters, the overrides of text direction, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")

UNFINISHED = {
    "length": "cut off at the token limit",
    "loop": "stopped: the model was repeating itself",
    "cancelled": "cancelled",
    "paused": "paused: a call waits for approval",
    "max_steps": "stopped: no answer within max_steps",
}


def visible(text: str) -> str:
    """Spell out the characters that a terminal would obey."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def to_json(value: object, separators: tuple[str, str] | None = None) -> str:
    """JSON that is readable in any script, and safe to print."""
    text = json.dumps(value, ensure_ascii=False, separators=separators, default=str)
    return _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def report(message: object) -> None:
    """One line on standard error."""
    print(visible(" ".join(str(message).split())), file=sys.stderr)
