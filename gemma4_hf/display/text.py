"""Untrusted text, made safe to show."""

import json
import re
from typing import Any

# Control characters, the overrides of text direction, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_LONGEST_RESULT = 4000  # characters

UNFINISHED = {
    "length": "cut off at the token limit",
    "loop": "stopped: the model was repeating itself",
    "cancelled": "cancelled",
    "max_steps": "stopped: no answer within max_steps",
}


def visible(text: str) -> str:
    """Spell out the characters that a terminal would obey."""
    return _UNSAFE.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def to_json(value: Any) -> str:
    """JSON that is readable in any script, and safe to print."""
    return _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", json.dumps(value, ensure_ascii=False, default=str))


def result_text(result: Any) -> str:
    """The start of a tool's result, which may be of any type and size."""
    from ..prompts.excerpts import Excerpt  # it loads NumPy

    if hasattr(result, "__next__"):
        return "[a long iterator]"  # reading it would take its items from the caller
    try:
        return to_json(Excerpt(result, _LONGEST_RESULT, senses=("image", "audio")).value)
    except Exception:  # a view must not end the turn
        return f"[{type(result).__name__}]"
