"""Giving a model the vocabulary that its adapter was trained with."""

import warnings
from collections.abc import Collection

import torch

from ..core.types import Model
from .placing import TABLE

# The modules with a row for each token, by their last name.
EMBEDDINGS = ("embed_tokens", TABLE)
HEAD = "lm_head"


def resize_vocabulary(model: Model, size: int, restored: Collection[str]) -> None:
    """A new row is the mean of the old ones, which is how `resize_token_embeddings` starts it, but for a tiny noise.

    `restored` names the modules whose new rows the adapter will then overwrite.
    """
    config, decoder = model.config.get_text_config(), model.get_decoder()
    if size == (old_size := config.vocab_size):
        return
    layers = {name: getattr(decoder, name) for name in EMBEDDINGS if hasattr(decoder, name)}
    if size > old_size and (unsaved := [name for name in layers if name not in restored]):
        warnings.warn(
            f"The adapter adds tokens, but holds no rows for them in {' or '.join(unsaved)}. Those are set to the mean "
            "row, as resize_token_embeddings() does by default. If training gave them other values, name that module "
            "in the adapter's modules_to_save.",
            stacklevel=2,
        )
    layers[HEAD] = model.get_output_embeddings()
    if not all(type(layer.weight) is torch.nn.Parameter and not layer.weight.is_meta for layer in layers.values()):
        raise ValueError("Tokens can't be added to embeddings that are quantized or offloaded.")
    is_tied = layers[HEAD].weight is decoder.embed_tokens.weight
    for name, layer in layers.items():
        layer.weight = decoder.embed_tokens.weight if name == HEAD and is_tied else _resized(layer.weight, size)
        setattr(layer, "out_features" if name == HEAD else "num_embeddings", size)
    config.vocab_size = size
    if TABLE in layers:
        config.vocab_size_per_layer_input = size
    for module in model.modules():
        if "vocab_size" in vars(module):
            module.__dict__["vocab_size"] = size


@torch.no_grad()
def _resized(weight: torch.Tensor, size: int) -> torch.nn.Parameter:
    total = sum(rows.sum(0, dtype=torch.float32) for rows in weight.split(4096))  # no float32 copy of the whole
    mean = torch.as_tensor(total / len(weight)).to(weight.dtype)
    rows = torch.cat([weight[:size], mean.expand(max(size - len(weight), 0), -1)])
    return torch.nn.Parameter(rows, weight.requires_grad)
