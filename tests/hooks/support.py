"""A set of all the hooks."""

from gemma4_hf import (
    MaxToolCallsCriteria,
    RepetitionCriteria,
    ThinkingBudgetLogitsProcessor,
    ToolCallLogitsProcessor,
    TurnEndCriteria,
)

from ..support import NEW_TURN, tool

TOOLS = [tool(required=["a", "b"], a={"enum": ["x", "yy"]}, b={"type": "integer", "minimum": 0, "maximum": 99})]
THINKING = NEW_TURN + "<|channel>thought\n"


def processors(tokenizer):
    return [
        ThinkingBudgetLogitsProcessor(4, tokenizer=tokenizer, wrap_up=" So."),
        ToolCallLogitsProcessor(tokenizer, TOOLS, tool_choice="required"),
    ]


def criteria():
    return [TurnEndCriteria(), MaxToolCallsCriteria(1), RepetitionCriteria()]
