"""From options to the arguments of `generate()`."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from transformers import LogitsProcessorList, StoppingCriteriaList

from ..hooks.budget import ThinkingBudgetLogitsProcessor
from ..hooks.tool_calls import ToolCallLogitsProcessor, ToolChoice
from ..parsing.markers import END_IDS, PAD
from ..parsing.tools import Tool

MAX_NEW_TOKENS = 4096


def setting(model: Any, options: Mapping[str, Any], name: str) -> Any:
    """The value that `generate()` would use."""
    sources = (
        options.get(name),
        *(getattr(config, name, None) for config in (options.get("generation_config"), model.generation_config)),
    )
    return next((value for value in sources if value is not None), None)


def is_diffusion(model: Any) -> bool:
    return hasattr(model.config, "canvas_length")


def processors_for(
    tokenizer: Any,
    tools: list[Tool] | None,
    thinking_budget: int | None = None,
    tool_choice: ToolChoice = "auto",
    response_schema: Any = None,
    constrain: bool = True,
) -> list[Any]:
    processors: list[Any] = [] if thinking_budget is None else [ThinkingBudgetLogitsProcessor(thinking_budget)]
    if not constrain and (tool_choice not in ("auto", "none") or response_schema is not None):
        raise ValueError("A forced call or a response_schema needs the grammar. Leave out constrain=False.")
    if (tools and constrain) or tool_choice != "auto" or response_schema is not None:
        processors.append(
            ToolCallLogitsProcessor(tokenizer, tools, tool_choice=tool_choice, response_schema=response_schema)
        )
    return processors


def tools_to_parse(tools: list[Tool] | None, tool_choice: ToolChoice | None) -> list[Tool] | None:
    """With no tool to call, a line that looks like a call is content."""
    return [] if tool_choice == "none" else tools


def with_hooks(
    model: Any, options: Mapping[str, Any], processors: Iterable[Any], criteria: Iterable[Any] = ()
) -> dict[str, Any]:
    """The caller's options, with our hooks after theirs and all three end tokens."""
    ends = setting(model, options, "eos_token_id")
    ends = torch.as_tensor([] if ends is None else ends).reshape(-1).tolist()
    pad = setting(model, options, "pad_token_id")
    return {
        **options,
        "eos_token_id": list(dict.fromkeys([*ends, *END_IDS])),
        "pad_token_id": PAD.id if pad is None else pad,
        "logits_processor": LogitsProcessorList([*(options.get("logits_processor") or ()), *processors]),
        "stopping_criteria": StoppingCriteriaList([*(options.get("stopping_criteria") or ()), *criteria]),
    }


def with_token_limit(options: Mapping[str, Any]) -> dict[str, Any]:
    """transformers' own default of 20 tokens would cut off nearly every thought."""
    config = options.get("generation_config")
    limits = (options.get(name) or getattr(config, name, None) for name in ("max_new_tokens", "max_length"))
    return dict(options) if any(limits) else {**options, "max_new_tokens": MAX_NEW_TOKENS}


def to_model(inputs: Mapping[str, Any], model: Any) -> dict[str, Any]:
    return {
        name: value.to(model.device, model.dtype if value.is_floating_point() else None)
        if torch.is_tensor(value)
        else value
        for name, value in inputs.items()
    }
