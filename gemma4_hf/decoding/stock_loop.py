"""transformers' own loop, for what ours doesn't do: batches, beams, static caches and other kinds of assistant."""

from copy import copy
from typing import Any

import torch
from transformers import GenerationConfig

from ..core import internals
from ..core.log import log_once
from ..core.types import Model
from ..hooks.samplers import Sampler
from . import media
from .forward import CHUNK


def run_stock_loop(
    model: Model, ids: torch.Tensor, config: GenerationConfig, extras: dict[str, Any], **rest: Any
) -> internals.Output:
    config = copy(config)
    # transformers would raise on a batch, and bias the sampling of a single row.
    if internals.is_drafter(extras.get("assistant_model")):
        del extras["assistant_model"]
        log_once(model, "The drafter is not used, because it serves only a single sequence in our own loop.")
    mode = config.get_generation_mode(extras.get("assistant_model")).value
    if mode in ("sample", "greedy_search") and config.prefill_chunk_size is None and _can_be_cut(ids, config, rest):
        config.prefill_chunk_size = CHUNK
    if mode != "sample":
        return internals.call_stock_loop(model, ids, config, extras, **rest)
    # Its own draw may return a masked token on MPS, even if only one token is left. Greedy search doesn't draw.
    sampler = Sampler(keeps_scores=config.return_dict_in_generate and config.output_scores)
    config.do_sample = False
    rest["logits_processor"] = type(rest["logits_processor"])([*rest["logits_processor"], sampler])
    output = internals.call_stock_loop(model, ids, config, extras, **rest)
    if sampler.scores is not None and not isinstance(output, torch.Tensor):
        output["scores"] = tuple(sampler.scores[: len(output["scores"])])
    return output


def _can_be_cut(ids: torch.Tensor, config: GenerationConfig, kwargs: dict[str, Any]) -> bool:
    cache = kwargs.get(internals.CACHE_KEYWORD)
    if ids.shape[1] <= CHUNK or not internals.can_rewind(cache) or cache.get_seq_length():  # type: ignore[union-attr]
        return False
    others = (kwargs.get(name) for name in (*media.NAMES, "inputs_embeds", "per_layer_inputs"))
    has_others = any(value is not None and len(value) for value in others)
    return not (has_others or config.output_attentions or config.output_hidden_states)
