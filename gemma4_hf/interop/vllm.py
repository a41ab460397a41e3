"""The names of vLLM's offline Gemma 4 helpers, over our parser. Values keep their types, where vLLM makes strings."""

from collections.abc import Sequence

from ..core.types import JsonObject
from ..parsing.calls.call import CallRules
from ..parsing.calls.faults import MISSING_OPEN_MARKER
from ..parsing.markers import (
    CALL,
    CALL_END,
    DELIMITER,
    ENDS_OUTPUT,
    RESPONSE,
    THOUGHT,
    THOUGHT_END,
    TURN,
    split_markers,
)
from ..parsing.parser import parse
from ..parsing.prompt import guess_prompt
from ..parsing.reply import Reply
from ..parsing.turn import Turn, discard

__all__ = ["has_tool_response_tag", "is_reasoning_end", "parse_output", "parse_thinking_output", "parse_tool_calls"]

_SAYS_REASONING_ENDED = {THOUGHT_END.id: True, CALL.id: True, THOUGHT.id: False, TURN.id: False, RESPONSE.id: False}


def parse_thinking_output(text: str) -> JsonObject:
    """`{"thinking": str | None, "answer": str}`. The markup of any call stays in the answer."""
    before, marker, calls = text.partition(CALL)
    # A call that lost its opener is part of the answer here, so its other markers must stay too.
    pieces = [str(piece) if piece is DELIMITER or piece is CALL_END else piece for piece in split_markers(before)]
    reply = _read(pieces, CallRules(strict=True))
    if not marker or reply.raw != before or reply.raw.endswith(tuple(ENDS_OUTPUT)):
        return {"thinking": reply.reasoning, "answer": reply.content}
    markup = split_markers(marker + calls)
    while markup[-1] in ENDS_OUTPUT or not markup[-1].strip():
        markup.pop()
    gap = before[len(before.rstrip()) :]
    return {"thinking": reply.reasoning, "answer": (reply.content + gap + "".join(markup)).strip()}


parse_output = parse_thinking_output


def parse_tool_calls(text: str, *, strict: bool = False) -> list[JsonObject]:
    """`[{"name", "arguments"}]`. Unless `strict`, an output with no marked call is searched for unmarked ones."""
    reply = parse(text)
    calls = [call for call in reply.tool_calls if MISSING_OPEN_MARKER not in call.repairs]
    if not strict and CALL not in reply.raw:
        calls = _read(split_markers(text), CallRules(anywhere=True)).tool_calls
    return [{"name": call.name, "arguments": call.arguments} for call in calls]


def has_tool_response_tag(text: str) -> bool:
    """Whether the output ends by asking for a tool's result."""
    return text.rstrip().endswith(RESPONSE)


def is_reasoning_end(input_ids: Sequence[int]) -> bool:
    """Whether the latest marker in the ids closed a thought or opened a call."""
    verdicts = (_SAYS_REASONING_ENDED.get(int(token_id)) for token_id in reversed(input_ids))
    return next((verdict for verdict in verdicts if verdict is not None), False)


def _read(pieces: list[str], rules: CallRules) -> Reply:
    turn = Turn(discard, guess_prompt(pieces), None, rules)
    turn.feed(pieces)
    return turn.finish(from_ids=False)
