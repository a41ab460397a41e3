"""A random checkpoint with a real one's config. Its passes take the real time, since no weight's value changes that."""

import json
from pathlib import Path

import torch
import transformers
from safetensors.torch import save_file

_SHARD_BYTES = 1 << 30
_INDEX = "model.safetensors.index.json"


def make_checkpoint(folder: Path, config_file: Path, tokenizer) -> None:
    """Unless it is there already. The index is written last, so a folder that has one is whole."""
    if (folder / _INDEX).exists():
        return
    if folder.exists() and any(folder.iterdir()):
        raise SystemExit(f"{folder} holds other files, or half a checkpoint. Name a new or empty folder.")
    config = transformers.Gemma4Config(**json.loads(config_file.read_text()))
    with torch.device("meta"):
        model = transformers.AutoModelForMultimodalLM.from_config(config, dtype=torch.bfloat16)
    config.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    block = (0.02 * torch.randn(1_000_003, generator=torch.Generator().manual_seed(0))).bfloat16()
    shards, size = [{}], 0
    for name, tensor in model.state_dict().items():
        if name == "lm_head.weight":  # it is tied to the embeddings
            continue
        if size + tensor.nbytes > _SHARD_BYTES and shards[-1]:
            shards, size = [*shards, {}], 0
        shards[-1][name], size = tensor, size + tensor.nbytes
    files = {}
    for number, shard in enumerate(shards, 1):
        file = f"model-{number:05}-of-{len(shards):05}.safetensors"
        save_file({name: _filled(tensor, block) for name, tensor in shard.items()}, folder / file, {"format": "pt"})
        files |= dict.fromkeys(shard, file)
    (folder / _INDEX).write_text(json.dumps({"metadata": {}, "weight_map": files}))


def _filled(like: torch.Tensor, block: torch.Tensor) -> torch.Tensor:
    """Matrices repeat one random block, which is quick. Norms and scales are 1."""
    if like.ndim < 2:
        return torch.ones(like.shape, dtype=like.dtype)
    return block.repeat(like.numel() // len(block) + 1)[: like.numel()].view(like.shape).to(like.dtype)
