"""The inputs of one forward pass for several turns, with nothing on the model changed.

The turns' new tokens are put one after another in a single row, each with its own position. Each layer's new keys and
values go to their turns' own caches, and what those hold is joined for the attention. A mask then lets each token see
only its own turn's keys:

                 keys of A    keys of B
    token of A   ■ ■ ■ ■      · · ·
    token of B   · · · ·      ■ ■ ·
    its draft    · · · ·      ■ ■ ■
"""

import torch
from transformers import DynamicCache

from ...core.internals import CACHE_KEYWORD, Pair, attention_of, layer_of
from ...core.types import Kwargs, Model
from ..kv_states import joined
from ..memory import own_layer_types


class _PackedCache(DynamicCache):
    def __init__(self, caches: list[DynamicCache], counts: list[int]) -> None:
        super().__init__()
        self._caches, self._counts = caches, counts

    def update(
        self, key_states: torch.Tensor, value_states: torch.Tensor, layer_idx: int, *args: object, **kwargs: object
    ) -> Pair:
        parts = zip(self._caches, key_states.split(self._counts, -2), value_states.split(self._counts, -2), strict=True)
        return joined([cache.update(keys, values, layer_idx) for cache, keys, values in parts])


def can_pack(model: Model) -> bool:
    """Flash attention takes no such mask."""
    return attention_of(model) in ("sdpa", "eager")


def packed_inputs(model: Model, caches: list[DynamicCache], tokens: list[list[int]], device: torch.device) -> Kwargs:
    counts, lengths = list(map(len, tokens)), [cache.get_seq_length() for cache in caches]
    rows = [
        (token_id, length + offset, turn)
        for turn, (ids, length) in enumerate(zip(tokens, lengths, strict=True))
        for offset, token_id in enumerate(ids)
    ]
    ids, positions, turns = torch.tensor(rows, device=device).T
    layer_types, masks = own_layer_types(model), {}
    for kind in set(layer_types):
        held = [layer_of(cache, layer_types.index(kind)).keys.shape[-2] for cache in caches]
        keys = [torch.arange(end - old, end + new) for end, old, new in zip(lengths, held, counts, strict=True)]
        key_turns = torch.arange(len(keys)).repeat_interleave(torch.tensor(list(map(len, keys))))
        age = positions[:, None] - torch.cat(keys).to(device)
        is_seen = (turns[:, None] == key_turns.to(device)) & (age >= 0)
        if kind == "sliding_attention":
            is_seen &= age < model.config.get_text_config().sliding_window
        # Additive, which eager attention needs, and sdpa would otherwise make anew in each layer.
        masks[kind] = torch.where(is_seen, 0.0, torch.finfo(model.dtype).min).to(model.dtype)[None, None]
    return {
        "input_ids": ids[None],
        "position_ids": positions[None],
        "attention_mask": masks,
        CACHE_KEYWORD: _PackedCache(caches, counts),
        "use_cache": True,
    }
