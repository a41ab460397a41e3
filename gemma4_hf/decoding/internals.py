"""All that decoding knows of transformers' private names, and of how its versions differ.

Read this page, and `hooks/caller`, against each new release. It has been run on 5.5, 5.15 and 5.27.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
import transformers
from packaging.version import Version
from transformers import GenerationConfig, GenerationMixin
from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer
from transformers.generation import utils as stock

from ..hooks import caller
from ..tools.hints import Model

Pair = tuple[torch.Tensor, torch.Tensor]  # a layer's keys and values

_takes = inspect.signature(GenerationMixin.prepare_inputs_for_generation).parameters
CACHE_KEYWORD = "cache" if "cache" in _takes else "past_key_values"
STREAMS_BEFORE_CRITERIA = not hasattr(stock, "StopCheck")  # as 5.5 does
ENCODED_MEDIA = "mm_encoder_outputs"  # newer versions encode pictures before the loop starts
# Where a picture's tokens see each other, 5.15 sizes the sliding mask wrongly beside a cache. 5.27 is known not to.
MASKS_PICTURES_AFTER_CACHE = Version(transformers.__version__).release >= (5, 27)
# The decoding kernel for experts copies an expert's weights for each token: about 100 MB a token on 26B.
_MOST_FOR_DECODING_KERNEL = 16


# generate() and its loops


def kept_back(model: Model) -> dict[str, Any]:
    """The streamer and the assistant, which `generate()` doesn't hand to a loop that isn't its own."""
    given = map(caller.generate_local, ("synced_gpus", "assistant_model", "streamer"))
    return dict(model._extract_generation_mode_kwargs(None, {}, *given))


def run_stock_loop(model: Model, ids: torch.Tensor, config: Any, extras: dict[str, Any], **rest: Any) -> Any:
    mode = config.get_generation_mode(extras.get("assistant_model"))
    model._validate_generation_mode(mode, config, extras)
    if (loop := getattr(type(model), stock.GENERATION_MODES_MAPPING[mode], None)) is None:
        raise ValueError(f"transformers loads {mode.value} as a loop of its own. Leave out custom_generate.")
    if "inputs_tensor" in inspect.signature(loop).parameters:
        extras["inputs_tensor"] = caller.generate_local("inputs_tensor")
    return loop(model, ids, generation_config=config, **extras, **rest)


def are_whole(ids: torch.Tensor, config: GenerationConfig, mask: torch.Tensor | None) -> bool:
    """Beside a cache, the ids may be the whole prompt or only its new part. The mask's length tells."""
    return bool(ids.shape[1] == (getattr(config, "_mask_length", -1) if mask is None else mask.shape[1]))


def output_of(ids: Any, scores: Any, logits: Any, cache: Any) -> Any:
    return stock.GenerateDecoderOnlyOutput(sequences=ids, scores=scores, logits=logits, **{CACHE_KEYWORD: cache})


def decoding_kernel(model: Model, tokens: int) -> AbstractContextManager[object]:
    """Before 5.27, the stock loop switches to a kernel for experts that suits a few tokens."""
    has_experts = getattr(model.config.get_text_config(), "enable_moe_block", False)
    switch = getattr(model, "_optimize_model_for_decode", None)
    return switch() if switch and (tokens <= _MOST_FOR_DECODING_KERNEL or not has_experts) else nullcontext()


def attention_of(model: Model) -> str:
    return str(model.config.get_text_config()._attn_implementation)


def is_drafter(assistant: object) -> bool:
    """One of Google's, which reads the model's own keys and values. transformers tells them by name too."""
    return type(assistant).__name__.startswith(("Gemma4Assistant", "Gemma4UnifiedAssistant"))


# The KV cache


def can_rewind(cache: Any) -> bool:
    if type(cache) is not DynamicCache or cache.offloading:
        return False
    kinds = (DynamicLayer, DynamicSlidingWindowLayer)
    layers = (layer for layer in cache.layers if type(layer).__name__ != "DummyLayer")  # those share another's states
    return all(type(layer) in kinds and not getattr(layer, "record_past", False) for layer in layers)


@contextmanager
def tapping(cache: Any, on_update: Callable[[int, Pair, Pair], None]) -> Iterator[None]:
    """Show each layer's new states, and all that its attention is then given."""
    update = cache.update

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def tap(keys: torch.Tensor, values: torch.Tensor, layer_idx: int, *rest: Any, **named: Any) -> Any:
        visible = update(keys, values, layer_idx, *rest, **named)
        on_update(layer_idx, (keys, values), visible)
        return visible

    cache.update = tap
    try:
        yield
    finally:
        del cache.update


def set_layer(cache: Any, index: int, states: Pair, length: int) -> None:
    """Dynamic layers replace their tensors as they grow and never write into them, so these can be shared."""
    while len(cache.layers) <= index:  # 5.5 may add its layers only as they are used
        cache.layers.append(DynamicLayer())
    layer = cache.layers[index]
    if not layer.is_initialized:
        layer.lazy_initialization(*states)
    layer.keys, layer.values = states
    if layer.is_sliding:
        layer.cumulative_length = length
