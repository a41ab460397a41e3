"""What may come next at each place in a turn, given `tool_choice` and the other options."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from ...parsing.markers import BOS, BOUNDARIES, CALL, CALL_END, END_IDS, PAD, RESPONSE_END, THOUGHT, THOUGHT_END, TURN

_LEAVE_TURN = tuple(sorted(marker.id for marker in BOUNDARIES))
_MOST_THOUGHTS = 2  # large models' prompts already hold an empty one


class Place(NamedTuple):
    phase: Literal["ready", "thought", "call", "answer", "ended", "header"] = "ready"
    start: int = 0  # the position where the call's body or the answer began
    calls: int = 0
    thoughts: int = 0

    def after(self, token_id: int, position: int, spelling: bytes) -> "Place":
        if token_id in END_IDS:
            return Place("ended")
        if token_id == TURN.id:
            return Place("header")
        if token_id in (BOS.id, RESPONSE_END.id) or (self.phase == "header" and b"\n" in spelling):
            return Place()
        if self.phase == "call":
            return Place("ready", 0, self.calls + 1, self.thoughts) if token_id == CALL_END.id else self
        if self.phase in ("ended", "header") or token_id == PAD.id:
            return self
        if token_id == CALL.id:
            return Place("call", position + 1, self.calls, self.thoughts)
        if token_id == THOUGHT.id:
            return Place("thought", 0, self.calls, self.thoughts + 1)
        if self.phase == "thought":
            return self._replace(phase="ready") if token_id == THOUGHT_END.id else self
        return self._replace(phase="answer", start=position) if self.phase == "ready" else self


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

    def rule(self, place: Place) -> Rule:
        if place.phase == "call" and self.may_call:
            return Rule(free=False, grammar="call")
        may_call = self.may_call and (self.parallel or not place.calls)
        constrained = self.must_call or self.json_answer
        if not constrained or place.phase in ("thought", "call", "ended", "header"):
            owes_more = constrained and place.phase == "thought" and not place.calls
            return Rule(banned=(() if may_call else (CALL.id,)) + (_LEAVE_TURN if owes_more else ()))
        calls = (CALL.id,) if may_call else ()
        if place.calls:
            return Rule(free=False, allowed=calls + END_IDS)
        openers = calls + ((THOUGHT.id,) if place.thoughts < _MOST_THOUGHTS else ())
        if self.must_call:
            return Rule(free=False, allowed=openers)
        return Rule(free=False, grammar="answer", allowed=openers if place.phase == "ready" else ())
