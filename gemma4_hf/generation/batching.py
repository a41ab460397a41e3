"""Generating for several prompts at once."""

from collections.abc import Sequence

import torch
from torch.nn.functional import pad

from ..decoding.models import to_model
from ..parsing.markers import PAD
from ..parsing.reply import Reply
from .generation import Generation
from .sampling import seeded


def generate_replies(generation: Generation, prompts: Sequence[torch.Tensor], seeds: Sequence[int] = ()) -> list[Reply]:
    """A reply for each prompt, given as a row of ids."""
    width = max(map(len, prompts))
    ids = torch.stack([pad(prompt, (width - len(prompt), 0), value=PAD.id) for prompt in prompts])
    inputs = to_model({"input_ids": ids, "attention_mask": (ids != PAD.id).long()}, generation.model)
    sampler = seeded(generation.model, generation.options.generate, seeds)
    output = generation.model.generate(**inputs, **generation.arguments(sampler))
    rows = getattr(output, "sequences", output).cpu()
    return [generation.read_reply(row, width) for row in rows]
