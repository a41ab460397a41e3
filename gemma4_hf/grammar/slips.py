"""Keeping a grammar that forces (`constrain=True`) from hiding a slip.

A model that closes a string with a backtick goes on as if the string were over. Held to the grammar, it would be forced
into a well-formed call with a wrong value. So where a slip may have happened the grammar gives way, and the parser
repairs the call or reports it.
"""

import re
from typing import Literal

from ..parsing.markers import DELIMITER
from .engine import Engine

# Tokens that are let through the mask if the model insists on one, since the others are then mere noise.
Leeway = Literal["quotes", "any"] | None

INSISTENCE = 1000  # times as likely as the best allowed token
_RECENT = 16  # tokens
_LOOKALIKE = "[`\"'”]"
_ends_in_closer = re.compile(rf"{_LOOKALIKE}(?:[,\]}}][\w,:{{}}\[\].-]*)?\Z").search
# The text ends where a value would begin, or a key stands in it between two look-alikes.
_has_swallowed_key = re.compile(
    rf"(?:,|{_LOOKALIKE}[\]}}]*,[{{\s]*)[\w.-]+:[\[{{]*\Z|{_LOOKALIKE},\Z|({_LOOKALIKE}),[\w.-]+:\\?\1"
).search


def closes_doubtful_string(engine: Engine, call: list[int], token_id: int) -> bool:
    """Whether this next token is a delimiter that the model may mean for a later string than the grammar's."""
    if token_id != DELIMITER.id or not call.count(DELIMITER.id) % 2:
        return False
    return bool(_has_swallowed_key(engine.text(call[len(call) - call[::-1].index(DELIMITER.id) :])))


def leeway(engine: Engine, ids: list[int], in_string: bool) -> Leeway:
    recent = engine.text(ids[-_RECENT:]).rpartition(DELIMITER)[2]
    if in_string and _ends_in_closer(recent):
        return "any"
    return "quotes" if recent and (in_string or recent[-1].isalnum()) else None


def may_end_call(engine: Engine, ids: list[int]) -> bool:
    """Inside a string: the model may believe that it has just closed the arguments."""
    return engine.text(ids[-1:]).endswith("}")
