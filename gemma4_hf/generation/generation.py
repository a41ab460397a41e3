"""From options to the arguments of `generate()`, and from its output to replies."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from transformers import LogitsProcessorList, StoppingCriteriaList

from ..hooks.budget import ThinkingBudgetLogitsProcessor
from ..hooks.criteria import MaxToolCallsCriteria
from ..hooks.repetition import RepetitionCriteria
from ..hooks.tool_calls import ToolCallLogitsProcessor
from ..parsing.markers import END_IDS, PAD
from ..parsing.parser import parse_ids
from ..parsing.reply import Reply
from ..parsing.vocabulary import text_tokenizer
from ..prompts.build import build_prompt
from ..prompts.history import Messages
from .models import setting
from .options import Options

MAX_NEW_TOKENS = 4096  # transformers' own default of 20 would cut off nearly every thought


class Generation:
    """A model with its options and hooks, ready to run on any prompt."""

    def __init__(self, model: Any, tokenizer: Any, options: Options) -> None:
        if not hasattr(model, "generate"):
            raise TypeError(
                f"Expected a loaded model, not {type(model).__name__}. Pass the model first, then its tokenizer."
            )
        self.model = model
        self.tokenizer = tokenizer
        self.options = options
        self._processors = _processors(tokenizer, options)

    def prompt(self, messages: Messages) -> Mapping[str, Any]:
        return dict(build_prompt(self.tokenizer, messages, tools=self.options.tools, thinking=self.options.thinking))

    def arguments(self, *criteria: Any, default_limit: int | None = MAX_NEW_TOKENS) -> dict[str, Any]:
        """The caller's arguments, with our hooks after theirs, all three end tokens, and a limit."""
        given = self.options.generate
        ends, pad = (setting(self.model, given, name) for name in ("eos_token_id", "pad_token_id"))
        ends = torch.as_tensor([] if ends is None else ends).reshape(-1).tolist()
        arguments = {
            **given,
            "eos_token_id": list(dict.fromkeys([*ends, *END_IDS])),
            "pad_token_id": PAD.id if pad is None else pad,
            "logits_processor": LogitsProcessorList([*(given.get("logits_processor") or ()), *self._processors]),
            "stopping_criteria": StoppingCriteriaList(
                [*(given.get("stopping_criteria") or ()), *_criteria(self.options), *criteria]
            ),
        }
        config = given.get("generation_config")
        limits = (given.get(name) or getattr(config, name, None) for name in ("max_new_tokens", "max_length"))
        if default_limit and not any(limits):
            arguments["max_new_tokens"] = default_limit
        if given.get("stop_strings"):
            arguments["tokenizer"] = text_tokenizer(self.tokenizer)
        return arguments


def read_reply(tokenizer: Any, options: Options, ids: torch.Tensor, start: int) -> Reply:
    """The reply in one row of `generate()`'s output, whose prompt ends at `start`."""
    reply = parse_ids(ids[start:], tokenizer, prompt=ids[:start], tools=options.tools_to_parse)
    return mark_loop(reply, options, ids, start)


def mark_loop(reply: Reply, options: Options, ids: torch.Tensor, start: int) -> Reply:
    """Ask the guard again, since hooks may run a step that is then discarded, and so can't keep a verdict."""
    written = ids[None, : start + (reply.completion_tokens or 0)]
    return replace(reply, finish_reason="loop") if options.stop_loops and RepetitionCriteria()(written) else reply


def _processors(tokenizer: Any, options: Options) -> list[Any]:
    processors: list[Any] = []
    if options.thinking_budget is not None:
        budget = ThinkingBudgetLogitsProcessor(options.thinking_budget, tokenizer=tokenizer, wrap_up=options.wrap_up)
        processors.append(budget)
    if (options.tools and options.constrain) or options.tool_choice == "none" or options.response_schema is not None:
        grammar = ToolCallLogitsProcessor(
            tokenizer,
            options.tools,
            tool_choice=options.tool_choice,
            parallel=options.parallel,
            response_schema=options.response_schema,
            limits=options.constrain is True,
        )
        processors.append(grammar)
    return processors


def _criteria(options: Options) -> list[Any]:
    criteria: list[Any] = [RepetitionCriteria()] if options.stop_loops else []
    if not options.parallel and not (options.tools and options.constrain):  # or the grammar sees to it
        criteria.append(MaxToolCallsCriteria(1))
    return criteria
