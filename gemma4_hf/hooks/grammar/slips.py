"""Keeping a grammar that forces (`constrain=True`) from hiding a slip.

A model that closes a string with a backtick goes on as if the string were over. Held to the grammar, it would be forced
into a well-formed call with a wrong value. So where a slip may have happened the grammar gives way, and the parser
repairs the call or reports it.
"""

import re
from typing import Literal

from ...parsing.calls import closers, lookalikes
from ...parsing.calls.call import Call, CallRules
from ...parsing.markers import DELIMITER, Marker, split_markers
from ...parsing.turn import discard
from .engine import Engine

# Tokens that are let through the mask if the model insists on one, since the others are then mere noise.
Leeway = Literal["quotes", "any"] | None

INSISTENCE = 1000  # times as likely as the best allowed token
_RECENT = 16  # tokens
_ends_in_closer = re.compile(rf"""[{re.escape(lookalikes.CHARACTERS)}](?:[,\]}}][\w,:{{}}\[\].-]*)?\Z""").search


def closes_doubtful_string(engine: Engine, call: list[int], token_id: int) -> bool:
    """Whether this next token is a delimiter that the parser may not take for the closer of its string."""
    if token_id != DELIMITER.id or not call.count(DELIMITER.id) % 2:
        return False
    text = engine.text(call[len(call) - call[::-1].index(DELIMITER.id) :])
    if not (closers.MAY_CLOSE.search(text) or closers.ends_in_key(text)):
        return False
    reader = Call(discard, 0, 0, {}, CallRules())
    for piece in split_markers(engine.text([*call, token_id])):
        if not reader.result:
            reader.read_marker(piece) if isinstance(piece, Marker) else reader.read(piece)
    return reader.is_in_doubt


def leeway(engine: Engine, ids: list[int], in_string: bool) -> Leeway:
    recent = engine.text(ids[-_RECENT:]).rpartition(DELIMITER)[2]
    if in_string and _ends_in_closer(recent):
        return "any"
    return "quotes" if recent and (in_string or recent[-1].isalnum()) else None


def may_end_call(engine: Engine, ids: list[int]) -> bool:
    """Inside a string: the model may believe that it has just closed the arguments."""
    return engine.text(ids[-1:]).endswith("}")
