"""All that this package knows of transformers' private names and stack frames, and of how its versions differ.

Read this file against each new release. `tests/core/test_internals.py` has a test for each assumption.
"""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import FrameType
from typing import Any, Protocol, TypeGuard, cast

import torch
import transformers
from packaging.version import Version
from transformers import GenerationConfig, GenerationMixin
from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer
from transformers.generation import utils as stock
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from .types import Kwargs, Model

Output = torch.Tensor | stock.GenerateDecoderOnlyOutput
Pair = tuple[torch.Tensor, torch.Tensor]  # a layer's keys and values
Attention = Callable[..., tuple[torch.Tensor, None]]

_takes = inspect.signature(GenerationMixin.prepare_inputs_for_generation).parameters
CACHE_KEYWORD = "cache" if "cache" in _takes else "past_key_values"
STREAMS_BEFORE_CRITERIA = not hasattr(stock, "StopCheck")  # as 5.5 does
ENCODED_MEDIA = "mm_encoder_outputs"  # newer versions encode pictures before the loop starts
# Where a picture's tokens see each other, 5.15 sizes the sliding mask wrongly beside a cache. 5.27 is known not to.
MASKS_PICTURES_AFTER_CACHE = Version(transformers.__version__).release >= (5, 27)
# Before then, the stock loop's chunked prefill also gives every chunk the token types of the whole prompt.
NOT_CUT_BY_STOCK_LOOP = () if MASKS_PICTURES_AFTER_CACHE else ("token_type_ids", "mm_token_type_ids")
# The decoding kernel for experts copies an expert's weights for each token: about 100 MB a token on 26B.
_MOST_FOR_DECODING_KERNEL = 16
_KEPT_BACK = ("synced_gpus", "assistant_model", "streamer")


# generate() and its loops


def loop_arguments(model: Model, given: Kwargs) -> dict[str, object]:
    """Of the arguments of `generate()`, those that it hands to its own loops and keeps back from any other."""
    return dict(model._extract_generation_mode_kwargs(None, {}, *map(given.get, _KEPT_BACK)))


def call_stock_loop(
    model: Model, ids: torch.Tensor, config: GenerationConfig, extras: Kwargs, kwargs: Kwargs
) -> Output:
    mode = config.get_generation_mode(extras.get("assistant_model"))
    model._validate_generation_mode(mode, config, extras)
    if (loop := getattr(type(model), stock.GENERATION_MODES_MAPPING[mode], None)) is None:
        raise ValueError(f"transformers loads {mode.value} as a loop of its own. Leave out custom_generate.")
    if "inputs_tensor" in inspect.signature(loop).parameters:
        embeddings = kwargs.get("inputs_embeds")
        extras = {**extras, "inputs_tensor": ids if embeddings is None else embeddings}
    output: Output = loop(model, ids, generation_config=config, **extras, **kwargs)
    return output


def are_whole(ids: torch.Tensor, config: GenerationConfig, mask: torch.Tensor | None) -> bool:
    """Beside a cache, the ids may be the whole prompt or only its new part. The mask's length tells."""
    return bool(ids.shape[1] == (getattr(config, "_mask_length", -1) if mask is None else mask.shape[1]))


def output_of(ids: torch.Tensor, scores: object, logits: object, cache: DynamicCache) -> Output:
    fields: Kwargs = {"sequences": ids, "scores": scores, "logits": logits, CACHE_KEYWORD: cache}
    return stock.GenerateDecoderOnlyOutput(**fields)


def sequences_of(output: Output) -> torch.Tensor:
    return output if isinstance(output, torch.Tensor) else output.sequences


def decoding_kernel(model: Model, tokens: int) -> AbstractContextManager[object]:
    """Before 5.27, the stock loop switches to a kernel for experts that suits a few tokens. That takes milliseconds."""
    has_experts = getattr(model.config.get_text_config(), "enable_moe_block", False)
    switch = getattr(model, "_optimize_model_for_decode", None)
    return switch() if switch and has_experts and tokens <= _MOST_FOR_DECODING_KERNEL else nullcontext()


def attention_of(model: Model) -> str:
    return str(model.config.get_text_config()._attn_implementation)


@contextmanager
def replacing_sdpa(attention: Attention) -> Iterator[Attention]:
    """For every model, until the block ends. Gives the function that it replaces."""
    replaced, was_replaced_before = ALL_ATTENTION_FUNCTIONS["sdpa"], "sdpa" in ALL_ATTENTION_FUNCTIONS._local_mapping
    ALL_ATTENTION_FUNCTIONS["sdpa"] = attention
    try:
        yield replaced
    finally:
        if was_replaced_before:
            ALL_ATTENTION_FUNCTIONS["sdpa"] = replaced
        else:
            del ALL_ATTENTION_FUNCTIONS["sdpa"]


def set_has_adapter(model: Model, has_adapter: bool) -> None:
    """What transformers' own `disable_adapters()`, `save_pretrained()` and so on go by."""
    model.__dict__["_hf_peft_config_loaded"] = has_adapter


def is_drafter(assistant: object) -> bool:
    """One of Google's, which reads the model's own keys and values. transformers tells them by name too."""
    return type(assistant).__name__.startswith(("Gemma4Assistant", "Gemma4UnifiedAssistant"))


# The KV cache


class CacheLayer(Protocol):
    """A layer of a cache that `can_rewind`, once it has been written to."""

    keys: torch.Tensor
    values: torch.Tensor
    is_initialized: bool
    is_sliding: bool
    sliding_window: int  # these two only if it is sliding
    cumulative_length: int

    def get_seq_length(self) -> int: ...
    def lazy_initialization(self, keys: torch.Tensor, values: torch.Tensor, /) -> None: ...


def can_rewind(cache: object) -> TypeGuard[DynamicCache]:
    if type(cache) is not DynamicCache or cache.offloading:
        return False
    kinds = (DynamicLayer, DynamicSlidingWindowLayer)
    layers = (layer for layer in cache.layers if type(layer).__name__ != "DummyLayer")  # those share another's states
    return all(type(layer) in kinds and not getattr(layer, "record_past", False) for layer in layers)


@contextmanager
def tapping(cache: DynamicCache, on_update: Callable[[int, Pair, Pair], None]) -> Iterator[None]:
    """Show each layer's new states, and all that its attention is then given."""
    update = cache.update

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def tap(keys: torch.Tensor, values: torch.Tensor, layer_idx: int, *rest: Any, **named: Any) -> Pair:
        layer = vars(cache.layers[layer_idx]) if layer_idx < len(cache.layers) else {}
        before = layer.copy()
        try:
            visible = update(keys, values, layer_idx, *rest, **named)
        except RuntimeError:  # out of memory, perhaps between the keys and the values
            layer.update(before)
            raise
        on_update(layer_idx, (keys, values), visible)
        return visible

    vars(cache)["update"] = tap
    try:
        yield
    finally:
        del cache.update


def layer_of(cache: DynamicCache, index: int) -> CacheLayer:
    return cast(CacheLayer, cache.layers[index])


def set_layer(cache: DynamicCache, index: int, states: Pair, length: int) -> None:
    """Dynamic layers replace their tensors as they grow and never write into them, so these can be shared."""
    while len(cache.layers) <= index:  # 5.5 may add its layers only as they are used
        cache.layers.append(DynamicLayer())
    layer = layer_of(cache, index)
    if not layer.is_initialized:
        layer.lazy_initialization(*states)
    layer.keys, layer.values = states
    if layer.is_sliding:
        layer.cumulative_length = length


# The call stack. generate() gives a hook only ids, so one that the user handed to it finds the rest here.
# Our own entry points never ask: they pass what they know.


def _generate_frames(frame: FrameType | None) -> Iterator[FrameType]:
    while frame:
        if frame.f_code.co_name == "generate" and hasattr(frame.f_locals.get("self"), "name_or_path"):
            yield frame
        frame = frame.f_back


def generate_frame() -> FrameType | None:
    """The innermost running `generate()` of a transformers model."""
    return next(_generate_frames(sys._getframe(1)), None)


def generate_call() -> tuple[list[Model], Kwargs]:
    """The model that is generating with those that wrap it, and the arguments that it keeps back from our loop."""
    frames = list(_generate_frames(sys._getframe(1)))
    if not frames or not frames[0].f_locals.keys() >= set(_KEPT_BACK):
        raise RuntimeError(
            "Drafts can't find the generate() that called it, and so would lose its streamer and assistant. "
            f"transformers {transformers.__version__} may have changed. Use stream(), or leave out custom_generate."
        )
    return [frame.f_locals["self"] for frame in frames], {name: frames[0].f_locals[name] for name in _KEPT_BACK}


def generate_local(name: str) -> Any:
    frame = generate_frame()
    return frame.f_locals.get(name) if frame else None


def prompt_length() -> int | None:
    ids = generate_local("input_ids")
    return None if ids is None else int(ids.shape[-1])


def ending_settings() -> tuple[list[int] | int | None, int | None, list[str] | str | None]:
    """`eos_token_id`, `pad_token_id` and `stop_strings`."""
    config = generate_local("generation_config")
    ends, pad, stop_strings = (getattr(config, name, None) for name in ("eos_token_id", "pad_token_id", "stop_strings"))
    return ends, pad, stop_strings


def watch_generate() -> Callable[[], bool]:
    """A test of whether the present `generate()` is still running, for any thread to ask. Its own may outlive it."""
    thread, streamer = threading.current_thread(), generate_local("streamer")
    if streamer is None:
        return thread.is_alive
    identity = id(streamer)

    def is_running() -> bool:
        frames = _generate_frames(sys._current_frames().get(thread.ident or 0))
        return any(id(frame.f_locals.get("streamer")) == identity for frame in frames)

    return is_running
