"""From a name to a model and its tokenizer."""

import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.extras import require_installed
from ..core.log import log
from ..core.types import Model, Tokenizer
from ..demo import CHECKPOINT
from ..parsing.vocabulary import vocabulary_of

TOY = "demo"
_TRAINERS_CHECKPOINT = re.compile(r"checkpoint-\d+")
_ON_HUB = ("cache_dir", "force_download", "local_files_only", "proxies", "token", "trust_remote_code")
_IN_REPOSITORY = ("revision", "subfolder")


@dataclass(frozen=True)
class _Repository:
    """A folder or a hub id, with the options of `from_pretrained` that say how to reach its files."""

    name: str
    options: dict[str, Any]

    def file(self, *names: str) -> Path | None:
        """The first of these that it has, downloaded if need be."""
        from transformers.utils.hub import cached_file

        kinds = ("missing_entries", "connection_errors", "gated_repo")
        options = {f"_raise_exceptions_for_{kind}": False for kind in kinds} | self.options
        options.pop("trust_remote_code", None)
        return next((Path(path) for name in names if (path := cached_file(self.name, name, **options))), None)


def load(
    name: str | Path,
    *,
    bits: int | None = None,
    media: bool = False,
    merge: bool = False,
    fuse: bool = True,
    **from_pretrained_kwargs: Any,
) -> tuple[Model, Tokenizer]:
    """Load a model onto the devices that there are, with its tokenizer: `model, tokenizer = load("demo")`.

    If E2B or E4B wouldn't fit its GPU with room for a turn, its per-layer embeddings stay in CPU memory.

    Args:
        name: A hub id such as "google/gemma-4-E2B-it", a folder, a LoRA adapter's folder or hub id, a Trainer's output
            folder for its latest checkpoint, or "demo" for a toy that comes with this package.
        bits: 4 or 8, to quantize the weights with bitsandbytes.
        media: Give a processor in place of the tokenizer, if the checkpoint takes pictures or sound.
        merge: Fold the adapter into the weights, which is faster. A quantized or offloaded model refuses it.
        fuse: Run each of the text model's norms as one kernel, as `fuse_norms` does.
        from_pretrained_kwargs: For transformers' `from_pretrained`. `dtype` and `device_map` are "auto" by default.
    """
    given = from_pretrained_kwargs
    found = _find(name)
    if bits not in (None, 4, 8):
        raise ValueError(f"bits must be 4 or 8, or None for the checkpoint's own precision, not {bits!r}.")
    if bits and "quantization_config" in given:
        raise ValueError("Pass either bits or a quantization_config, and not both.")
    if bits:
        require_installed("quantize", "bitsandbytes")
    latest = found if given.get("subfolder") else _latest_checkpoint(found)
    if media and not _is_known_to_be_text(latest):
        require_installed("vision", "PIL", "torchvision")
    import transformers  # only now, so that a mistake doesn't wait for it

    from . import quantization
    from .norms import fuse_norms
    from .placing import load_placed

    reaching = {key: value for key, value in given.items() if key in (*_ON_HUB, *_IN_REPOSITORY)}
    source = _Repository(latest, reaching)
    adapter_config = source.file("adapter_config.json")
    base = _base_of(source, adapter_config) if adapter_config else source
    config = given.get("config")
    if not isinstance(config, transformers.PreTrainedConfig):
        config = transformers.AutoConfig.from_pretrained(config or base.name, **base.options)
    stored = quantization.stored_in(config)
    bits = quantization.bits_left_to_do(bits, stored)
    if merge and not adapter_config:
        warnings.warn(f"{name} is not an adapter, so merge=True has nothing to merge.", stacklevel=2)
    elif merge and (bits or stored or given.get("quantization_config")):
        raise ValueError(
            "An adapter can't be merged into quantized weights, since rounding would lose much of it. Leave out merge, "
            "or merge it into the unquantized model, save that, and quantize it as you load it."
        )

    own = _place_of_tokenizer(source)
    tokenizer = _load_tokenizer(own or base, base, media and config is not config.get_text_config())
    adapt = None
    if adapter_config:
        from .lora import Adapter

        if not (weights := source.file("adapter_model.safetensors", "adapter_model.bin")):
            raise FileNotFoundError(f"{source.name} has no adapter_model.safetensors. Save or copy the adapter again.")
        of_text: Any = getattr(tokenizer, "tokenizer", tokenizer)
        adapt = Adapter(_read_json(adapter_config), weights, merge, len(of_text) if own else 0).apply
    options = {key: value for key, value in given.items() if key not in reaching} | base.options
    model = load_placed(base.name, config, bits, options, adapt)
    return fuse_norms(model) if fuse else model, tokenizer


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
    return config.is_file() and "text_config" not in _read_json(config)


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))  # which knows the encodings that editors save in
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is not a JSON object: {error}") from None


def _latest_checkpoint(source: str) -> str:
    """Of a Trainer's output folder with no final model in it. Anything else is its own latest."""
    if _has_weights(Path(source)) or not Path(source).is_dir():
        return source
    saved = [path for path in Path(source).iterdir() if _TRAINERS_CHECKPOINT.fullmatch(path.name)]
    if not (whole := list(filter(_has_weights, saved))):
        # peft saves an adapter that has a name in a folder of that name.
        inner = sorted(path.parent for place in saved or [Path(source)] for path in place.glob("*/adapter_config.json"))
        if inner:
            raise FileNotFoundError(f"{source} holds no model itself. Pass an adapter's folder, such as {inner[-1]}.")
        if not saved:
            return source
        raise FileNotFoundError(f"{source} holds no model, and nor does its {saved[0].name}. Was the saving cut short?")
    latest = max(whole, key=lambda path: int(path.name.partition("-")[2]))
    log.info("Loading %s, the latest checkpoint in its folder.", latest)
    return str(latest)


def _has_weights(folder: Path) -> bool:
    return any(any(folder.glob(pattern)) for pattern in ("*.safetensors", "*_model*.bin"))


def _base_of(adapter: _Repository, config_file: Path) -> _Repository:
    require_installed("lora", "peft")
    if Path(adapter.name).is_dir() and any(config_file.parent.glob("model*.safetensors")):
        return adapter  # which has its base beside it
    config = _read_json(config_file)
    try:
        name = _find(config.get("base_model_name_or_path") or "?")
    except FileNotFoundError:
        raise FileNotFoundError(
            f"The adapter's base model, {config.get('base_model_name_or_path')!r}, is not a folder or a hub id. "
            f"Set base_model_name_or_path in {config_file} to the model that it was trained on."
        ) from None
    options = {key: value for key, value in adapter.options.items() if key in _ON_HUB}
    return _Repository(name, options | ({"revision": config["revision"]} if config.get("revision") else {}))


def _place_of_tokenizer(source: _Repository) -> _Repository | None:
    """A fine-tune's own may have more tokens or another template. A run's checkpoints may share one."""
    places, folder = [source], Path(source.name)
    if folder.is_dir() and _TRAINERS_CHECKPOINT.fullmatch(folder.name):
        places.append(_Repository(str(folder.parent), source.options))
    return next((place for place in places if place.file("tokenizer.json")), None)


def _load_tokenizer(own: _Repository, base: _Repository, as_processor: bool) -> Tokenizer:
    import transformers

    has_processor = as_processor and (own is base or own.file("processor_config.json", "preprocessor_config.json"))
    reader: Any = transformers.AutoProcessor if has_processor else transformers.AutoTokenizer
    tokenizer: Tokenizer = reader.from_pretrained(own.name, **own.options)
    if as_processor and not has_processor:
        processor: Any = transformers.AutoProcessor.from_pretrained(base.name, **base.options)
        processor.tokenizer, processor.chat_template = tokenizer, tokenizer.chat_template or processor.chat_template
        tokenizer = processor
    vocabulary_of(tokenizer)
    return tokenizer
