"""How a model is quantized, by the caller or in its checkpoint, and what its weights then take."""

import copy
import logging
import warnings
from typing import Any

import torch
import transformers
from transformers.quantizers.auto import AutoHfQuantizer
from transformers.quantizers.quantizers_utils import should_convert_module

from ..core.types import Model

BITSANDBYTES, COMPRESSED_TENSORS, MOBILE_QAT = "bitsandbytes", "compressed-tensors", "gemma"
Settings = dict[str, Any]  # a quantization config as config.json has it, and empty for none

_NOT_QUANTIZED = ["model.vision_tower", "model.audio_tower", "model.embed_.*", "lm_head"]
_BYTES_A_WEIGHT = {4: 0.5625, 8: 1}  # in 4 bits, every 64 weights have a scale in float32


def settings_of(quantization_config: Any) -> Settings:
    return dict(quantization_config or {})


def stored_in(config: Any) -> Settings:
    """The quantization that a checkpoint already has."""
    found = (getattr(part, "quantization_config", None) for part in (config, config.get_text_config()))
    return settings_of(next(filter(None, found), None))


def method_of(settings: Settings) -> str | None:
    method = BITSANDBYTES if _bits_of(settings) else settings.get("quant_method")
    return getattr(method, "value", method)


def _bits_of(settings: Settings) -> int | None:
    return next((bits for bits in (4, 8) for mark in ("", "_") if settings.get(f"{mark}load_in_{bits}bit")), None)


def bits_left_to_do(bits: int | None, stored: Settings) -> int | None:
    """A checkpoint can't be quantized twice."""
    if not (bits and stored):
        return bits
    if method_of(stored) != BITSANDBYTES:
        raise ValueError(f"This checkpoint is already quantized, with {method_of(stored)}. Leave out bits.")
    if bits != _bits_of(stored):
        warnings.warn(f"This checkpoint is stored in {_bits_of(stored)} bits, so bits={bits} is ignored.", stacklevel=3)
    return None


def config_for(bits: int) -> Any:
    # A T4 has no native bfloat16, and Gemma's activations overflow float16.
    has_bfloat16 = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return transformers.BitsAndBytesConfig(
        load_in_4bit=bits == 4,
        load_in_8bit=bits == 8,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_compute_dtype=torch.bfloat16 if has_bfloat16 else torch.float32,
        llm_int8_skip_modules=list(_NOT_QUANTIZED),
    )


def outline_of(loader: Any, config: Any, dtype: torch.dtype, settings: Settings) -> Model:
    """The model on `meta`, to be measured. Google's mobile checkpoints have packed layers of their own."""
    with torch.device("meta"):
        outline: Model = loader.from_config(copy.deepcopy(config), dtype=dtype)
        if method_of(settings) == MOBILE_QAT and AutoHfQuantizer.supports_quant_method(settings):
            AutoHfQuantizer.from_config(dict(settings), pre_quantized=True).preprocess_model(outline)
    return outline


def weight_bytes(outline: Model, settings: Settings) -> int:
    """While the model runs. So compressed-tensors saves nothing: it unpacks every weight in the first pass."""
    size = float(sum(weight.nbytes for weight in outline.parameters()))
    if bits := _bits_of(settings):
        kept = settings.get("llm_int8_skip_modules") or ["lm_head"]
        for name, layer in outline.named_modules():
            is_tied = name == "lm_head" and layer.weight is outline.get_input_embeddings().weight
            if type(layer) is torch.nn.Linear and should_convert_module(name, kept) and not is_tied:
                size -= layer.weight.nbytes - layer.weight.numel() * _BYTES_A_WEIGHT[bits]
    return int(size)


def silence_casts() -> None:
    """In 8 bits, bitsandbytes logs that it casts to float16 for every matrix product: 276 times a token on E2B."""
    logging.getLogger("bitsandbytes.autograd._functions").addFilter(_is_not_about_casting)


def _is_not_about_casting(record: logging.LogRecord) -> bool:
    return "inputs will be cast" not in str(record.msg)
