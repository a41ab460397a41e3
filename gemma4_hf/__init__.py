"""Gemma 4's thinking and tool calling for Hugging Face transformers."""

from importlib import import_module
from typing import TYPE_CHECKING

from .core.errors import PromptTooLong
from .parsing.events import (
    ContentDelta,
    Event,
    Finish,
    ReasoningDelta,
    ToolCallDelta,
    ToolCallEnd,
    ToolCallError,
    ToolCallStart,
    ToolResult,
)
from .parsing.parser import Parser, parse, parse_ids
from .parsing.reply import InvalidCall, Reply, ToolCall
from .tools.tool import Tool

__version__ = "0.1.0"
__all__ = [
    "Chat",
    "ContentDelta",
    "Drafts",
    "Event",
    "Finish",
    "Gemma4Pipeline",
    "Gemma4Streamer",
    "InvalidCall",
    "MaxToolCallsCriteria",
    "Parser",
    "Pause",
    "PromptCache",
    "PromptTooLong",
    "ReasoningDelta",
    "RepetitionCriteria",
    "Reply",
    "Report",
    "ThinkingBudgetLogitsProcessor",
    "Tool",
    "ToolCall",
    "ToolCallDelta",
    "ToolCallEnd",
    "ToolCallError",
    "ToolCallLogitsProcessor",
    "ToolCallStart",
    "ToolResult",
    "TurnEndCriteria",
    "build_dataset",
    "build_examples",
    "build_prompt",
    "evaluate",
    "fuse_norms",
    "load",
    "parse",
    "parse_ids",
    "read_conversation",
    "show",
    "stream",
    "with_parsing",
]

# These load torch, transformers or rich, so each is imported when first used.
_LAZY = {
    "Chat": "chat.agent",
    "Drafts": "decoding.loop",
    "Gemma4Pipeline": "pipelines",
    "Gemma4Streamer": "hooks.streamer",
    "MaxToolCallsCriteria": "hooks.criteria",
    "Pause": "chat.toolbox",
    "PromptCache": "decoding.prefix_cache.cache",
    "RepetitionCriteria": "hooks.repetition",
    "Report": "evaluation.report",
    "ThinkingBudgetLogitsProcessor": "hooks.budget",
    "ToolCallLogitsProcessor": "hooks.tool_calls",
    "TurnEndCriteria": "hooks.criteria",
    "build_dataset": "training.dataset",
    "build_examples": "training.examples",
    "build_prompt": "prompts.build",
    "evaluate": "evaluation.scoring",
    "fuse_norms": "loading.norms",
    "load": "loading.checkpoints",
    "read_conversation": "training.conversations",
    "show": "display.views",
    "stream": "generation.streaming",
    "with_parsing": "pipelines",
}

if TYPE_CHECKING:
    from .chat.agent import Chat
    from .chat.toolbox import Pause
    from .decoding.loop import Drafts
    from .decoding.prefix_cache.cache import PromptCache
    from .display.views import show
    from .evaluation.report import Report
    from .evaluation.scoring import evaluate
    from .generation.streaming import stream
    from .hooks.budget import ThinkingBudgetLogitsProcessor
    from .hooks.criteria import MaxToolCallsCriteria, TurnEndCriteria
    from .hooks.repetition import RepetitionCriteria
    from .hooks.streamer import Gemma4Streamer
    from .hooks.tool_calls import ToolCallLogitsProcessor
    from .loading.checkpoints import load
    from .loading.norms import fuse_norms
    from .pipelines import Gemma4Pipeline, with_parsing
    from .prompts.build import build_prompt
    from .training.conversations import read_conversation
    from .training.dataset import build_dataset
    from .training.examples import build_examples
else:

    def __getattr__(name: str) -> object:
        if name not in _LAZY:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f".{_LAZY[name]}", __name__), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *_LAZY})
