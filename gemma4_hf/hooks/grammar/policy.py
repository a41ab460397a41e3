"""What may come next at each place in a turn, given `tool_choice` and the other options."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...parsing.markers import BOUNDARIES, CALL, END_IDS, THOUGHT
from ..place import Place

_LEAVE_TURN = tuple(sorted(marker.id for marker in BOUNDARIES))
_MOST_THOUGHTS = 2  # large models' prompts already hold an empty one


class Rule(NamedTuple):
    """Either any token but the `banned`, or only those of the `grammar` and the `allowed`."""

    free: bool = True
    banned: tuple[int, ...] = ()
    grammar: Literal["call", "answer"] | None = None
    allowed: tuple[int, ...] = ()


@dataclass(frozen=True)
class Policy:
    may_call: bool
    must_call: bool
    parallel: bool
    json_answer: bool

    @property
    def decides_the_end(self) -> bool:
        return self.must_call or self.json_answer or not self.parallel

    def rule(self, place: Place, own_ends: tuple[int, ...] = ()) -> Rule:
        """`own_ends` are a fine-tune's end tokens."""
        if place.phase == "call" and self.may_call:
            return Rule(free=False, grammar="call", banned=() if self.parallel else (CALL.id,))
        may_call = self.may_call and (self.parallel or not place.calls)
        if self.may_call and not may_call and place.phase in ("ready", "answer"):
            return Rule(free=False, allowed=END_IDS + own_ends)  # with its marker banned, a call is written without
        constrained = self.must_call or self.json_answer
        if not constrained or place.phase in ("thought", "call", "ended", "header"):
            owes_more = constrained and place.phase == "thought" and not place.calls
            return Rule(banned=(() if may_call else (CALL.id,)) + (_LEAVE_TURN + own_ends if owes_more else ()))
        calls = (CALL.id,) if may_call else ()
        if place.calls:
            return Rule(free=False, allowed=calls + END_IDS + own_ends)
        openers = calls + ((THOUGHT.id,) if place.thoughts < _MOST_THOUGHTS else ())
        if self.must_call:
            return Rule(free=False, allowed=openers)
        return Rule(free=False, grammar="answer", allowed=openers if place.phase == "ready" else ())
