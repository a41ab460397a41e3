"""From a name to a model and its tokenizer."""

import json
import re
from pathlib import Path
from typing import Any

from ..core.extras import require_installed
from ..core.types import Model, Tokenizer
from ..demo import CHECKPOINT
from ..parsing.vocabulary import vocabulary_of

TOY = "demo"
_ON_HUB = ("cache_dir", "force_download", "local_files_only", "proxies", "token", "trust_remote_code")
_IN_REPOSITORY = ("revision", "subfolder")


def load(
    name: str | Path, *, bits: int | None = None, media: bool = False, **from_pretrained_kwargs: Any
) -> tuple[Model, Tokenizer]:
    """Load a model onto the devices that there are, with its tokenizer: `model, tokenizer = load("demo")`.

    If E2B or E4B wouldn't fit its GPU with room for a turn, its per-layer embeddings stay in CPU memory.

    Args:
        name: A hub id such as "google/gemma-4-E2B-it", a folder, a LoRA adapter's folder or hub id, or "demo" for a toy
            that comes with this package.
        bits: 4 or 8, to quantize the weights with bitsandbytes.
        media: Give a processor in place of the tokenizer, if the checkpoint takes pictures or sound.
        from_pretrained_kwargs: For transformers' `from_pretrained`. `dtype` and `device_map` are "auto" by default.
    """
    source = _find(name)
    if bits not in (None, 4, 8):
        raise ValueError(f"bits must be 4 or 8, or None for the checkpoint's own precision, not {bits!r}.")
    if bits and "quantization_config" in from_pretrained_kwargs:
        raise ValueError("Pass either bits or a quantization_config, and not both.")
    if bits:
        require_installed("quantize", "bitsandbytes")
    if media and not _is_known_to_be_text(source):
        require_installed("vision", "PIL", "torchvision")
    import transformers  # only now, so that a mistake doesn't wait for it

    from .placing import load_placed

    on_hub = {key: value for key, value in from_pretrained_kwargs.items() if key in _ON_HUB}
    here = {key: value for key, value in from_pretrained_kwargs.items() if key in (*_ON_HUB, *_IN_REPOSITORY)}
    base = _base_of_adapter(source, here)
    config = transformers.AutoConfig.from_pretrained(base or source, **(on_hub if base else here))
    has_modalities = media and config is not config.get_text_config()
    reader: Any = transformers.AutoProcessor if has_modalities else transformers.AutoTokenizer
    if not base or _file_of(source, "processor_config.json" if has_modalities else "tokenizer.json", here):
        tokenizer = reader.from_pretrained(source, **here)
    else:
        tokenizer = reader.from_pretrained(base, **on_hub)
    vocabulary_of(tokenizer)
    return load_placed(source, base, config, bits, from_pretrained_kwargs), tokenizer


def _find(name: str | Path) -> str:
    if not isinstance(name, str | Path):
        raise TypeError(f"load() takes a hub id, a folder or {TOY!r}, not {type(name).__name__}.")
    source = CHECKPOINT if name == TOY else str(Path(name).expanduser()) if str(name).startswith("~") else str(name)
    if not Path(source).is_dir() and not re.fullmatch(r"\w[\w.-]*/[\w.-]+", source):
        raise FileNotFoundError(
            f"No model at {name}. Pass a folder, a hub id such as google/gemma-4-E2B-it, or {TOY!r} for the toy."
        )
    return source


def _is_known_to_be_text(source: str) -> bool:
    config = Path(source, "config.json")
    return config.is_file() and "text_config" not in json.loads(config.read_text(encoding="utf-8"))


def _file_of(source: str, name: str, options: dict[str, Any]) -> str | None:
    from transformers.utils.hub import cached_file

    quiet = {f"_raise_exceptions_for_{kind}": False for kind in ("missing_entries", "connection_errors", "gated_repo")}
    return cached_file(source, name, **quiet, **{key: options[key] for key in options.keys() - {"trust_remote_code"}})


def _base_of_adapter(source: str, options: dict[str, Any]) -> str | None:
    if Path(source, "config.json").is_file() or not (path := _file_of(source, "adapter_config.json", options)):
        return None
    require_installed("lora", "peft")
    return str(json.loads(Path(path).read_text(encoding="utf-8"))["base_model_name_or_path"])
