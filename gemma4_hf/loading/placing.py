"""Quantizing a model, and putting its parts on devices.

E2B's and E4B's per-layer embeddings are a look-up table of about 5 GB, which quantizing doesn't shrink, and of which a
token needs one row. So the table can stay in CPU memory. To accelerate, "cpu" in a device map means that the whole
module is copied to the GPU for each pass. So the table is loaded there, and accelerate's hooks are then replaced by two
that move only the ids and the rows.
"""

import re
from functools import partial
from typing import Any

import torch
import transformers
from accelerate.hooks import remove_hook_from_submodules

from ..core.types import Model
from ..decoding.memory import free_on

_TABLE = "embed_tokens_per_layer"
_NOT_QUANTIZED = ["model.vision_tower", "model.audio_tower", "model.embed_.*", "lm_head"]
_BYTES_A_WEIGHT = {4: 0.5625, 8: 1}  # in 4 bits, every 64 weights have a scale in float32
ROOM_FOR_A_TURN = 2 << 30  # bytes


def load_placed(source: str, base: str | None, config: Any, bits: int | None, given: dict[str, Any]) -> Model:
    """`base` is the checkpoint that `source` adapts, if it is an adapter."""
    is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    loader: Any = transformers.AutoModelForCausalLM if is_causal else transformers.AutoModelForMultimodalLM
    options = {"device_map": "auto", **({} if "torch_dtype" in given else {"dtype": "auto"}), **given}
    device_map, has_table = None, getattr(config.get_text_config(), "hidden_size_per_layer_input", 0)
    if (gpus := _gpus(options)) and has_table:
        with torch.device("meta"):
            outline = loader.from_config(config)
        dtype = options.get("dtype", options.get("torch_dtype"))
        dtype = getattr(torch, dtype, None) if isinstance(dtype, str) else dtype
        device_map = plan(outline, bits, (dtype or config.dtype or torch.float32).itemsize, gpus)
    if bits:
        options["quantization_config"] = _quantization(bits, is_split=bool(device_map))
    if not device_map:
        return loader.from_pretrained(source, **options)
    # An adapter comes afterwards, since loading one would have accelerate place the model anew.
    of_adapter = {key: options.pop(key) for key in options.keys() & {"revision", "subfolder"}} if base else {}
    model = loader.from_pretrained(base or source, **options | {"device_map": device_map})
    look_up_on_host(model, next(iter(device_map.values())))
    if base:
        model.load_adapter(source, adapter_kwargs=of_adapter)
    return model


def _gpus(options: dict[str, Any]) -> dict[torch.device, int]:
    """The free bytes of each device that the model may go to. None, if the caller has placed or quantized it."""
    if options.keys() & {"max_memory", "quantization_config"} or not torch.accelerator.is_available():
        return {}
    place, kind = options["device_map"], torch.accelerator.current_accelerator()
    if kind is None or kind.type == "mps":  # whose memory is the CPU's
        return {}
    if place == "auto":
        devices = [torch.device(kind.type, index) for index in range(torch.accelerator.device_count())]
    else:
        place = place[""] if isinstance(place, dict) and list(place) == [""] else place
        is_one = isinstance(place, int | torch.device) or (isinstance(place, str) and place.startswith(kind.type))
        devices = [torch.device(place)] if is_one else []
    return {device: free_on(device) for device in devices if device.type == kind.type}


def plan(outline: Model, bits: int | None, itemsize: int, gpus: dict[torch.device, int]) -> dict[str, Any] | None:
    """A device map with the table on the CPU, if that is what makes the model fit."""
    name, table = _table_of(outline)
    whole = weight_bytes(outline, bits, itemsize) + ROOM_FOR_A_TURN
    gpu = max(gpus, key=gpus.__getitem__)
    if whole <= sum(gpus.values()) or whole - ROOM_FOR_A_TURN - table.weight.numel() * itemsize > gpus[gpu]:
        return None
    # No entry may cover the table too, as "" would: accelerate moves all that is under an entry.
    device_map: dict[str, Any] = {}
    path = name.split(".")
    for depth, step in enumerate(path):
        parent = outline.get_submodule(".".join(path[:depth]))
        parts = (
            *parent.named_children(),
            *parent.named_parameters(recurse=False),
            *parent.named_buffers(recurse=False),
        )
        device_map |= {".".join([*path[:depth], part]): gpu for part, _ in parts if part != step}
    return {**device_map, name: "cpu"}


def weight_bytes(outline: Model, bits: int | None, itemsize: int) -> int:
    size = float(sum(weight.numel() for weight in outline.parameters()) * itemsize)
    for name, layer in outline.named_modules() if bits else ():
        if type(layer) is torch.nn.Linear and not any(re.match(kept, name) for kept in _NOT_QUANTIZED):
            size -= layer.weight.numel() * (itemsize - _BYTES_A_WEIGHT[bits or 0])
    return int(size)


def look_up_on_host(model: Model, device: torch.device) -> None:
    _, table = _table_of(model)
    # accelerate has put this one number on the device.
    table.embed_scale = torch.tensor(model.config.get_text_config().hidden_size_per_layer_input ** 0.5)
    remove_hook_from_submodules(model)  # which hands the table its weights back, on the CPU
    table.register_forward_pre_hook(_ids_to_table)
    table.register_forward_hook(partial(_rows_to, device))
    model.hf_device_map = {"": device}  # with "cpu" in it, peft would offload the table again


def _table_of(model: Model) -> tuple[str, Any]:
    return next((name, layer) for name, layer in model.named_modules() if name.endswith(_TABLE))


def _ids_to_table(table: Any, inputs: tuple[torch.Tensor]) -> torch.Tensor:
    return inputs[0].to(table.weight.device)


def _rows_to(device: torch.device, table: Any, inputs: object, rows: torch.Tensor) -> torch.Tensor:
    return rows.to(device)


def _quantization(bits: int, is_split: bool) -> Any:
    # A T4 has no native bfloat16, and Gemma's activations overflow float16.
    has_bfloat16 = torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)
    return transformers.BitsAndBytesConfig(
        load_in_4bit=bits == 4,
        load_in_8bit=bits == 8,
        bnb_4bit_quant_type="nf4",
        bnb_4bit_compute_dtype=torch.bfloat16 if has_bfloat16 else torch.float32,
        llm_int8_skip_modules=list(_NOT_QUANTIZED),
        llm_int8_enable_fp32_cpu_offload=is_split,
    )
