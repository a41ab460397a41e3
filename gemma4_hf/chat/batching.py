"""Generating for several prompts at once."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch.nn.functional import pad

from ..hooks.repetition import RepetitionCriteria
from ..parsing.markers import PAD
from ..parsing.parser import parse_ids
from ..parsing.reply import Reply
from ..parsing.tools import Tool
from .steering import to_model, with_hooks
from .streaming import mark_loop


def generate_replies(
    model: Any,
    tokenizer: Any,
    prompts: Sequence[torch.Tensor],
    tools: list[Tool] | None,
    processors: Iterable[Any],
    **options: Any,
) -> list[Reply]:
    """A reply for each prompt, given as a row of ids."""
    width = max(map(len, prompts))
    ids = torch.stack([pad(prompt, (width - len(prompt), 0), value=PAD.id) for prompt in prompts])
    inputs = to_model({"input_ids": ids, "attention_mask": (ids != PAD.id).long()}, model)
    output = model.generate(**inputs, **with_hooks(model, options, processors, [RepetitionCriteria()]))
    return [
        mark_loop(parse_ids(row[width:], tokenizer, prompt=row[:width], tools=tools), row, width)
        for row in getattr(output, "sequences", output).cpu()
    ]
