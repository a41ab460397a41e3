"""Loading the model that the options name."""

import json
import re
import sys
from pathlib import Path
from typing import Any

from ..demo import CHECKPOINT
from ..parsing.vocabulary import vocabulary_of
from .errors import UserError, first_line

TOY = "demo"


def load_model(name: str, device: Any = None) -> tuple[Any, Any]:
    """The model, on one device or spread over all, and its tokenizer. For text, no processor is needed."""
    source = CHECKPOINT if name == TOY else str(Path(name).expanduser()) if name.startswith("~") else name
    if not Path(source).is_dir() and not re.fullmatch(r"\w[\w.-]*/[\w.-]+", source):
        raise UserError(
            f"No model at {name}. Pass a folder, a hub id such as google/gemma-4-E2B-it, or {TOY!r} for the toy."
        )
    import transformers
    from transformers.utils.hub import cached_file

    if name == TOY or not sys.stderr.isatty():
        transformers.logging.disable_progress_bar()
    try:
        base = _base_of_adapter(source) or source
        config = transformers.AutoConfig.from_pretrained(base)
        has_tokenizer = base == source or cached_file(
            source, "tokenizer.json", _raise_exceptions_for_missing_entries=False
        )
        tokenizer = transformers.AutoTokenizer.from_pretrained(source if has_tokenizer else base)
        vocabulary_of(tokenizer)
        is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
        loader = transformers.AutoModelForCausalLM if is_causal else transformers.AutoModelForMultimodalLM
        model = loader.from_pretrained(source, dtype="auto", device_map="auto" if device is None else {"": device})
    except Exception as error:  # the hub, the file formats and the classes each have errors of their own
        raise UserError(f"Can't load the model {name}: {first_line(error)}") from None
    if not tokenizer.chat_template:
        raise UserError(f"{name} has no chat template. Use an instruction-tuned checkpoint (its name ends in -it).")
    return model, tokenizer


def _base_of_adapter(source: str) -> str | None:
    from transformers.utils.import_utils import is_peft_available
    from transformers.utils.peft_utils import find_adapter_config_file

    if Path(source, "config.json").is_file() or not (path := find_adapter_config_file(source)):
        return None
    if not is_peft_available():
        raise ImportError("it is an adapter, which needs peft: pip install peft")
    return str(json.loads(Path(path).read_text(encoding="utf-8"))["base_model_name_or_path"])
