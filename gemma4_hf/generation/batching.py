"""Generating for several prompts at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.nn.functional import pad

from ..decoding import media
from ..decoding.models import to_model
from ..parsing.markers import PAD
from ..parsing.reply import Reply
from .generation import Generation
from .sampling import seeded

Inputs = Mapping[str, Any]


def generate_replies(generation: Generation, prompts: Sequence[Inputs], seeds: Sequence[int] = ()) -> list[Reply]:
    """A reply for each prompt. An assistant model serves one row at a time, and media aren't batched."""
    goes_alone = generation.options.generate.get("assistant_model") or any(one.keys() & media.NAMES for one in prompts)
    if goes_alone and len(prompts) > 1:
        alone = ((prompts[row : row + 1], seeds[row : row + 1]) for row in range(len(prompts)))
        return [reply for one in alone for reply in generate_replies(generation, *one)]
    rows = [prompt["input_ids"][0] for prompt in prompts]
    width = max(map(len, rows))
    ids = torch.stack([pad(row, (width - len(row), 0), value=PAD.id) for row in rows])
    padded = {"input_ids": ids, "attention_mask": (ids != PAD.id).long()}
    inputs = to_model(prompts[0] if goes_alone else padded, generation.model)
    sampler = seeded(generation.model, generation.options.generate, seeds)
    output = generation.model.generate(**inputs, **generation.arguments(sampler))
    return [generation.read_reply(row, width) for row in getattr(output, "sequences", output).cpu()]
