"""Putting a model's parts on devices.

E2B's and E4B's per-layer embeddings are a look-up table of about 5 GB, which `bits` doesn't shrink, and of which a
token needs one row. So the table can stay in CPU memory. To accelerate, "cpu" in a device map means that the whole
module is copied to the GPU for each pass. So the table is loaded there, and accelerate's hooks are then replaced by two
that move only the ids and the rows.
"""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import transformers
from accelerate.hooks import remove_hook_from_submodules

from ..core.models import accelerator
from ..core.types import Model
from ..decoding.memory import free_on
from . import quantization
from .quantization import BITSANDBYTES, COMPRESSED_TENSORS, MOBILE_QAT, Settings, method_of, weight_bytes

TABLE = "embed_tokens_per_layer"
ROOM_FOR_A_TURN = 2 << 30  # bytes
_MEASURABLE = (None, BITSANDBYTES, COMPRESSED_TENSORS, MOBILE_QAT)
_CPU = torch.device("cpu")

DeviceMap = dict[str, torch.device | str]


def load_placed(
    source: str, config: object, bits: int | None, given: dict[str, Any], adapt: Callable[[Model], None] | None
) -> Model:
    """`given` is for `from_pretrained`. `adapt` changes the model once its weights are where they will stay."""
    is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    loader: Any = transformers.AutoModelForCausalLM if is_causal else transformers.AutoModelForMultimodalLM
    options = {"device_map": "auto", **({} if "torch_dtype" in given else {"dtype": "auto"}), **given}
    free = _free_memory(options)
    if bits:
        options["quantization_config"] = quantization.config_for(bits)
    settings = quantization.stored_in(config) or quantization.settings_of(options.get("quantization_config"))
    device_map = _choose_map(loader, config, settings, options, free)
    is_split = "cpu" in device_map.values()
    if device_map:
        options["device_map"] = device_map
    if is_split and method_of(settings) == BITSANDBYTES:
        _allow_cpu(options, config, settings)

    model: Model = loader.from_pretrained(source, **options)
    if getattr(model, "is_loaded_in_8bit", False):
        quantization.silence_casts()
    if is_split:
        _undo_offloading(model)
    if adapt:
        adapt(model)
    if is_split:
        _look_up_on_host(model, device_map)
    return model


def _free_memory(options: dict[str, Any]) -> dict[torch.device, int]:
    """The free bytes of each device that the model may go to. Empty, if the caller has placed or quantized it."""
    if options.keys() & {"max_memory", "quantization_config"}:
        return {}
    kind = accelerator()
    place = options["device_map"]
    place = place[""] if isinstance(place, dict) and list(place) == [""] else place
    if place == "auto" and kind and kind.type != "mps":
        devices = [torch.device(kind.type, index) for index in range(torch.accelerator.device_count())]
    elif place == "auto":
        devices = [torch.device("mps") if kind else _CPU]
    elif isinstance(place, int | str | torch.device):
        is_known = isinstance(place, int) or str(place).partition(":")[0] in ("cpu", kind and kind.type)
        devices = [torch.device(place)] if is_known else []
    else:
        devices = []
    return {device: free_on(device) for device in devices}


def _choose_map(
    loader: Any, config: Any, settings: Settings, options: dict[str, Any], free: dict[torch.device, int]
) -> DeviceMap:
    """Empty where transformers' own choice is as good."""
    grows = method_of(settings) == COMPRESSED_TENSORS
    if not free or method_of(settings) not in _MEASURABLE or (_CPU in free and not grows):
        return {}
    dtype = options.get("dtype", options.get("torch_dtype"))
    dtype = getattr(torch, dtype, None) if isinstance(dtype, str) else dtype
    dtype = dtype if isinstance(dtype, torch.dtype) else config.dtype or torch.float32
    outline = quantization.outline_of(loader, config, dtype, settings)
    whole, room = weight_bytes(outline, settings), sum(free.values())
    device = max(free, key=free.__getitem__)

    if device.type == "mps" and whole <= room:
        return {"": device}  # "auto" counts only the RAM that is idle just now, and sends the rest to disk
    # On a Mac the CPU's memory is the GPU's, so moving the table would gain nothing.
    if device.type not in ("cpu", "mps") and whole + ROOM_FOR_A_TURN > room and (name := _table_name(outline)):
        table = sum(weight.nbytes for weight in outline.get_submodule(name).parameters())
        if whole - table <= free[device]:
            return _all_but(outline, name, device) | {name: "cpu"}
    if grows and whole > room:
        warnings.warn(
            f"This compressed-tensors checkpoint unpacks to {whole / 1e9:.1f} GB in its first forward pass, and only "
            f"{room / 1e9:.1f} GB are free. Load a smaller model or a bitsandbytes checkpoint of this one, or run it "
            "in vLLM, which keeps it packed.",
            stacklevel=4,
        )
    return {}


def _all_but(outline: Model, name: str, device: torch.device) -> DeviceMap:
    """No entry may cover that module too, as "" would: accelerate moves all that is under an entry."""
    device_map: DeviceMap = {}
    path = name.split(".")
    for depth, step in enumerate(path):
        parent = outline.get_submodule(".".join(path[:depth]))
        parts = (
            *parent.named_children(),
            *parent.named_parameters(recurse=False),
            *parent.named_buffers(recurse=False),
        )
        device_map |= {".".join([*path[:depth], part]): device for part, _ in parts if part != step}
    return device_map


def _allow_cpu(options: dict[str, Any], config: object, settings: Settings) -> None:
    """bitsandbytes refuses "cpu" in a device map without this, and a checkpoint's own settings beat the caller's."""
    if "quantization_config" in options:
        options["quantization_config"].llm_int8_enable_fp32_cpu_offload = True
    else:
        options["config"] = copy.deepcopy(config)
        options["config"].quantization_config = settings | {"llm_int8_enable_fp32_cpu_offload": True}


def _table_name(model: Model) -> str | None:
    return next((name for name, _ in model.named_modules() if name.endswith(TABLE)), None)


def _undo_offloading(model: Model) -> None:
    table = getattr(model.get_decoder(), TABLE)
    if hasattr(table, "embed_scale"):  # accelerate has put this one number on the device
        table.embed_scale = torch.tensor(table.scalar_embed_scale, device=_CPU)
    remove_hook_from_submodules(model)  # which hands the table its weights back, on the CPU
    model.__dict__.pop("hf_device_map", None)


def _look_up_on_host(model: Model, device_map: DeviceMap) -> None:
    device, table = next(iter(device_map.values())), getattr(model.get_decoder(), TABLE)
    table.register_forward_pre_hook(_ids_to_host)
    table.register_forward_hook(partial(_rows_to, device))
    # With "cpu" in the map, peft would offload the table again. With one entry, a Trainer would move it to the GPU.
    model.__dict__["hf_device_map"] = dict.fromkeys(device_map, device)


def _ids_to_host(table: Any, inputs: tuple[torch.Tensor]) -> torch.Tensor:
    return inputs[0].to(next(table.parameters()).device)  # reading `weight` would dequantize a packed table


def _rows_to(device: torch.device | str, table: object, inputs: object, rows: torch.Tensor) -> torch.Tensor:
    return rows.to(device)
