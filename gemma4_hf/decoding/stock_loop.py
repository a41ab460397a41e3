"""transformers' own loop, for what ours doesn't do: batches, beams, static caches and other kinds of assistant."""

from copy import copy, deepcopy

import torch
from transformers import DynamicCache, GenerationConfig, LogitsProcessor, LogitsProcessorList

from ..core import internals
from ..core.log import log_once
from ..core.types import Kwargs, Model
from ..hooks.samplers import Sampler
from . import media
from .attention import is_safe
from .chunks import Chunks


def run_stock_loop(
    model: Model, ids: torch.Tensor, config: GenerationConfig, extras: Kwargs, kwargs: Kwargs, may_chunk: bool
) -> internals.Output:
    """`kwargs` are the hooks and the model's inputs."""
    config, extras, kwargs = copy(config), dict(extras), dict(kwargs)
    # transformers would raise on a batch, and bias the sampling of a single row.
    if internals.is_drafter(extras.get("assistant_model")):
        del extras["assistant_model"]
        log_once(model, "The drafter is not used, because it serves only a single sequence in our own loop.")
    mode = config.get_generation_mode(extras.get("assistant_model")).value
    sampler = Sampler(keeps_scores=config.return_dict_in_generate and config.output_scores)
    if mode == "sample":
        # Its own draw may return a masked token on MPS, even if only one token is left. Greedy search doesn't draw.
        config.do_sample = False
        kwargs["logits_processor"] = LogitsProcessorList([*kwargs["logits_processor"], sampler])
    if may_chunk and mode in ("sample", "greedy_search") and _can_be_cut(config, kwargs):
        output = _run_in_chunks(model, ids, config, extras, kwargs)
    else:
        output = internals.call_stock_loop(model, ids, config, extras, kwargs)
    if sampler.scores and not isinstance(output, torch.Tensor):
        output["scores"] = tuple(sampler.scores[: len(output["scores"])])
    return output


def _can_be_cut(config: GenerationConfig, kwargs: Kwargs) -> bool:
    cache = kwargs.get(internals.CACHE_KEYWORD)
    if not internals.can_rewind(cache) or cache.get_seq_length():
        return False
    names = [*media.NAMES, "inputs_embeds", "per_layer_inputs", *internals.NOT_CUT_BY_STOCK_LOOP]
    has_others = any(kwargs.get(name) is not None and len(kwargs[name]) for name in names)
    return not (has_others or config.output_attentions or config.output_hidden_states)


def _run_in_chunks(
    model: Model, ids: torch.Tensor, config: GenerationConfig, extras: Kwargs, kwargs: Kwargs
) -> internals.Output:
    """This loop can't go on from a chunk that ran out of memory, so its prefill starts again."""
    rows, length = ids.shape
    chunks = Chunks(model, length, config.prefill_chunk_size, rows)
    cache: DynamicCache = kwargs[internals.CACHE_KEYWORD]
    empty_layers, prefill = deepcopy(cache.layers), _EndOfPrefill(chunks)
    kwargs = {**kwargs, "logits_processor": LogitsProcessorList([prefill, *kwargs["logits_processor"]])}
    while True:
        size = min(chunks.size, length)
        while not (is_safe(size) and is_safe(length % size)):
            size -= 1
        config.prefill_chunk_size = size if size < length else None
        try:
            return internals.call_stock_loop(model, ids, config, extras, kwargs)
        except RuntimeError as error:
            if prefill.is_over or not chunks.shrink(error, length):
                raise
        cache.layers = deepcopy(empty_layers)


class _EndOfPrefill(LogitsProcessor):
    def __init__(self, chunks: Chunks) -> None:
        self._chunks, self.is_over = chunks, False

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        if not self.is_over:
            self._chunks.remember()
        self.is_over = True
        return scores
