"""Reusing the KV cache between the steps and turns of a chat."""

import inspect
from collections.abc import Mapping
from copy import copy
from typing import Any

import torch
from transformers import DynamicCache

from ..parsing.markers import TURN
from .models import is_diffusion, setting

# With drafts, generate() feeds the whole prompt again on top of a cache, and the logits are silently wrong.
_RULE_OUT_REUSE = (
    "assistant_model", "prompt_lookup_num_tokens", "assistant_early_exit", "use_mtp",
    "cache_implementation", "prefill_chunk_size", "cache", "past_key_values", "custom_generate",
)  # fmt: skip


class CacheKeeper:
    """Keeps two caches, each with the ids it holds, and uses one only for a prompt that starts with those ids.

    One is as the last step left it. But the next turn's prompt drops this turn's thoughts, and a sliding cache can't be
    cropped, so the other is a copy from the start of this turn.
    """

    def __init__(self, model: Any, options: Mapping[str, Any]) -> None:
        self._model = model
        self._options = options
        takes = inspect.signature(getattr(model, "get_base_model", lambda: model)().forward).parameters
        self._keyword = "cache" if "cache" in takes else "past_key_values"
        self._latest: tuple[list[int], Any] | None = None
        self._turn_start: tuple[list[int], Any] | None = None

    def with_cache(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs, with a cache that holds as much of them as is safe."""
        if not self._is_safe(inputs):
            return dict(inputs)
        ids = inputs["input_ids"][0].tolist()
        fitting = [kept for kept in (self._latest, self._turn_start) if kept and ids[:-1][: len(kept[0])] == kept[0]]
        self._latest = None
        held, cache = max(fitting, key=lambda kept: len(kept[0]), default=([], None))
        cache = _share(cache) if held else DynamicCache(config=self._model.config.get_text_config(decoder=True))
        header = max((index for index, token_id in enumerate(ids) if token_id == TURN.id), default=0)
        if header > len(held):
            with torch.no_grad():
                unread = inputs["input_ids"][:, len(held) : header].to(self._model.device)
                self._model(input_ids=unread, use_cache=True, logits_to_keep=1, **{self._keyword: cache})
            self._turn_start = ids[:header], _share(cache)
        return {**inputs, self._keyword: cache}

    def keep(self, inputs: Mapping[str, Any], sequence: list[int]) -> None:
        """After `generate()`: remember the cache that `with_cache` put in these inputs."""
        cache = inputs.get(self._keyword)
        if cache is not None and (length := cache.get_seq_length()) <= len(sequence):
            self._latest = sequence[:length], cache

    def _is_safe(self, inputs: Mapping[str, Any]) -> bool:
        return not (
            has_media(inputs)  # the ids don't tell one image from another
            or is_diffusion(self._model)
            or setting(self._model, self._options, "use_cache") is False
            or any(setting(self._model, self._options, name) not in (None, False) for name in _RULE_OUT_REUSE)
        )


def has_media(inputs: Mapping[str, Any]) -> bool:
    return bool(inputs.keys() - {"input_ids", "attention_mask", "token_type_ids"})


def _share(cache: Any) -> Any:
    """A copy that shares the tensors. Dynamic layers replace theirs as they grow, and never write into them."""
    twin = copy(cache)
    vars(twin).update({name: copy(value) for name, value in vars(cache).items() if isinstance(value, dict)})
    twin.layers = [copy(layer) for layer in cache.layers]
    return twin
