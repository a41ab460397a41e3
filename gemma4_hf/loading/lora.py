"""Putting a peft adapter on a model, whole or not at all.

An adapter's config describes its layers by patterns, which mean something else on another class of the same checkpoint:
`model.layers` of the text model is `model.language_model.layers` of the whole, where `q_proj` also matches the towers.
Its weights name each layer exactly. So each weight is given its place in this model, and the config is rewritten to
name just those places. A weight with no place, or a place with no weight, is an error.
"""

import re
import warnings
from pathlib import Path
from typing import Any, cast

import peft
import torch
from peft.mapping import PEFT_TYPE_TO_PREFIX_MAPPING
from peft.tuners.tuners_utils import BaseTunerLayer
from peft.utils.other import AuxiliaryTrainingWrapper, get_pattern_key

from ..core.internals import set_has_adapter
from ..core.types import Model
from .added_tokens import EMBEDDINGS, HEAD, resize_vocabulary

Weights = dict[str, torch.Tensor]

_PEFT_PREFIX = "base_model.model."
_OUTER_MODELS = re.compile(r"^((_orig_mod|model|language_model)\.)*")  # what differs between the classes
_TOKEN_ROWS = "trainable_tokens_delta"


class Adapter:
    """Read before the model is, so that a fault in it doesn't wait for a download."""

    def __init__(self, config: dict[str, Any], weights_file: Path, merge: bool, tokens: int) -> None:
        """`tokens` is the length of the adapter's own tokenizer, or 0."""
        self.config: Any = peft.PeftConfig.from_peft_type(**config)
        if self.config.is_prompt_learning or getattr(self.config, "alora_invocation_tokens", None):
            raise ValueError(
                "This adapter works only inside peft's wrapper. Load its base model, and pass that to "
                "peft.PeftModel.from_pretrained()."
            )
        saved = peft.load_peft_weights(str(weights_file.parent), device="cpu")
        self.weights: Weights = {key.removeprefix(_PEFT_PREFIX): value for key, value in saved.items()}
        self.merge, self.tokens = merge, tokens

    def apply(self, model: Model) -> None:
        _remove_adapter(model)
        weights, old_names = _find_places(model, self.weights)
        _check_offloading(model, weights, self.merge)
        _retarget(self.config, weights, old_names)
        self._fit_vocabulary(model, weights)
        embeddings = next((value for key, value in weights.items() if key.endswith(".embed_tokens.weight")), None)
        is_tied = model.get_input_embeddings().weight is model.get_output_embeddings().weight
        if embeddings is not None and is_tied and getattr(self.config, "ensure_weight_tying", False):
            weights.setdefault(f"{HEAD}.weight", embeddings)  # transformers saves a tied weight only once
        wrapper = _inject(model, self.config, weights)
        if self.merge:
            _merge(model, wrapper)
        else:
            set_has_adapter(model, True)
        model.eval()

    def _fit_vocabulary(self, model: Model, weights: Weights) -> None:
        sizes, restored = [], set()
        for key, weight in weights.items():
            for name in {*EMBEDDINGS, HEAD} & set(key.split(".")):
                if is_whole := bool(re.search(rf"{name}(\.base_layer|\.original_module)?\.weight$", key)):
                    sizes.append(len(weight))
                if is_whole or key.endswith(_TOKEN_ROWS):
                    restored.add(name)
        indices = getattr(self.config, "trainable_token_indices", None) or getattr(self.config, "token_indices", [])
        indices = [index for part in indices.values() for index in part] if isinstance(indices, dict) else indices
        needed = max(model.config.get_text_config().vocab_size, self.tokens, max(indices, default=0) + 1)
        resize_vocabulary(model, max(sizes, default=needed), restored)


def _remove_adapter(model: Model) -> None:
    """transformers loads one itself, unchecked, from a folder that holds both a model and an adapter."""
    for parent in list(model.modules()):
        for name, child in parent.named_children():
            if isinstance(child, BaseTunerLayer):
                setattr(parent, name, child.get_base_layer())
            elif isinstance(child, AuxiliaryTrainingWrapper):
                setattr(parent, name, child.original_module)
    model.__dict__.pop("peft_config", None)
    set_has_adapter(model, False)


def _find_places(model: Model, saved: Weights) -> tuple[Weights, dict[str, str]]:
    """The weights under this model's names, and the name that each module on the way to them had in training."""
    modules = dict(model.named_modules())
    by_short_name = {_OUTER_MODELS.sub("", name): name for name in modules}
    weights: Weights = {}
    old_names: dict[str, str] = {}
    for key, weight in saved.items():
        short = _OUTER_MODELS.sub("", key)
        steps, new_key = short.split("."), key
        paths = [path for end in range(1, len(steps)) if (path := ".".join(steps[:end])) in by_short_name]
        if paths:
            new_key = by_short_name[paths[-1]] + short.removeprefix(paths[-1])
        if _has_no_effect(key, new_key, saved, modules):
            continue
        weights[new_key] = weight
        old_names |= {by_short_name[path]: key.removesuffix(short) + path for path in paths}
    return weights, old_names


def _has_no_effect(key: str, new_key: str, saved: Weights, modules: dict[str, torch.nn.Module]) -> bool:
    """Whether this is part of a LoRA that can't be put on this model, and that changed nothing in training either."""
    name, is_lora, _ = new_key.partition(".lora_")
    layer = modules.get(name)
    if not is_lora or not (layer is None or type(layer).__name__.endswith("ClippableLinear")):
        return False
    # Early versions of transformers give unused k_proj and v_proj to the layers that share another's keys and values.
    parent, _, last = name.rpartition(".")
    if last in ("k_proj", "v_proj") and getattr(modules.get(parent), "is_kv_shared_layer", False):
        return True
    second_factor = saved.get(key.partition(".lora_")[0] + ".lora_B.weight")  # stays zero in a tower that saw no media
    return second_factor is not None and not second_factor.any()


def _retarget(config: Any, weights: Weights, old_names: dict[str, str]) -> None:
    """Replace each pattern in the config by the names, in this model, of what it matched in training."""
    prefix = PEFT_TYPE_TO_PREFIX_MAPPING[config.peft_type]
    adapted = {key.partition(f".{prefix}")[0].split(".base_layer")[0] for key in weights if f".{prefix}" in key}
    if lost := sorted(adapted - old_names.keys()):
        raise _misfit(f"the model has no {lost[0]}")
    if not adapted:
        raise _misfit("it changes none of the model's layers")
    targets = {name: old_names[name] for name in adapted}

    if patterns := getattr(config, "target_parameters", None):  # such as the experts' weights
        lasts = {pattern.rpartition(".")[2] for pattern in patterns}
        found = {f"{name}.{last}": f"{old}.{last}" for name, old in targets.items() for last in lasts}
        found = {name: old for name, old in found.items() if _matches(patterns, old)}
        config.target_parameters = sorted(found)
        adapted -= {name.rpartition(".")[0] for name in found}
        targets |= found
    config.target_modules = adapted
    for option in ("exclude_modules", "layers_to_transform", "layers_pattern"):
        if hasattr(config, option):
            setattr(config, option, None)
    for option in ("rank_pattern", "alpha_pattern"):
        if values := getattr(config, option, None):
            keys = {name: get_pattern_key(values, old) for name, old in targets.items()}
            setattr(config, option, {name: values[key] for name, key in keys.items() if key in values})
    if patterns := getattr(config, "feedforward_modules", None):
        config.feedforward_modules = {name for name in adapted if _matches(patterns, targets[name])}
    if endings := getattr(config, "modules_to_save", None):
        config.modules_to_save = [name for name, old in old_names.items() if old.endswith(tuple(endings))]
    if isinstance(indices := getattr(config, "trainable_token_indices", None), dict):
        config.trainable_token_indices = {
            name: rows for ending, rows in indices.items() for name, old in old_names.items() if old.endswith(ending)
        }


def _matches(patterns: str | list[str], name: str) -> bool:
    if isinstance(patterns, str):
        return bool(re.fullmatch(patterns, name))
    return any(f".{name}".endswith(f".{pattern}") for pattern in patterns)


def _check_offloading(model: Model, weights: Weights, merge: bool) -> None:
    """accelerate reads an offloaded weight afresh for each pass, so a change to it would be lost."""
    offloaded = {name for name, weight in model.named_parameters(remove_duplicate=False) if weight.is_meta}
    changed = {re.sub(r"\.(base_layer|original_module)\.", ".", key) for key in weights}
    if offloaded and (merge or offloaded & changed):
        reason = "merge=True changes" if merge else "This adapter replaces"
        raise ValueError(
            f"{reason} weights of the model, which is partly offloaded. Load it where it fits, as with "
            f"device_map='cpu'{', or leave out merge' if merge else ''}."
        )


def _inject(model: Model, config: Any, weights: Weights) -> Any:
    of_base = {id(weight): weight for weight in model.parameters()}
    config.inference_mode = True
    # As it was trained: peft keeps an adapter in float32 by default, whatever the model's dtype.
    is_float32 = any(weight.dtype == torch.float32 for weight in weights.values())
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*tie_word_embeddings")  # advice for training
            wrapper = peft.PeftModel(cast(torch.nn.Module, model), config, autocast_adapter_dtype=is_float32)
        _leave_meta(model, of_base)
        prefixed = {_PEFT_PREFIX + key: value for key, value in weights.items()}
        result: Any = peft.set_peft_model_state_dict(wrapper, prefixed)
    except KeyError as error:
        raise _misfit(f"it has no weights for {error}") from error
    except (RuntimeError, ValueError) as error:
        if "size mismatch" not in str(error) and not isinstance(error, ValueError):
            raise
        raise _misfit(" ".join(str(error).split())[:300]) from error

    # Saving the embeddings repeats, under a name that peft doesn't read, those that it has saved already.
    if unused := [key for key in result.unexpected_keys if ".modules_to_save." not in key]:
        raise _misfit(f"the model has no place for {unused[0].removeprefix(_PEFT_PREFIX)}")
    # A tied weight has several names, and is loaded under one.
    parameters, missing = dict(wrapper.named_parameters(remove_duplicate=False)), set(result.missing_keys)
    filled = of_base.keys() | {id(weight) for name, weight in parameters.items() if name not in missing}
    if unfilled := [name for name, weight in parameters.items() if id(weight) not in filled]:
        raise _misfit(f"it has no weights for {unfilled[0].removeprefix(_PEFT_PREFIX)}")
    return wrapper


def _leave_meta(model: Model, of_base: dict[int, torch.nn.Parameter]) -> None:
    """peft puts an adapter where its layer's weight is, which for an offloaded layer is nowhere."""
    for layer in model.modules():
        if hook := getattr(getattr(layer, "base_layer", None), "_hf_hook", None):
            for part in layer.modules():
                for name, weight in part.named_parameters(recurse=False):
                    if weight.is_meta and id(weight) not in of_base:
                        empty = torch.empty_like(weight, device=hook.execution_device)
                        setattr(part, name, torch.nn.Parameter(empty, requires_grad=False))


def _merge(model: Model, wrapper: Any) -> None:
    layers = model.get_input_embeddings(), model.get_output_embeddings()
    if any(isinstance(layer, BaseTunerLayer) for layer in layers) and layers[0].weight is layers[1].weight:
        # Folding a change into one of two tied weights would change the other too.
        head = getattr(layers[1], "base_layer", layers[1])
        head.weight = torch.nn.Parameter(head.weight.detach().clone())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*tie_word_embeddings")
        wrapper.merge_and_unload()
    if model.get_input_embeddings().weight is not model.get_output_embeddings().weight:
        model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = False
    model.requires_grad_(True)  # as from_pretrained leaves a model, and peft has frozen it


def _misfit(reason: str) -> ValueError:
    return ValueError(
        f"The adapter doesn't fit its base model: {reason}. Check that base_model_name_or_path in its "
        "adapter_config.json names the model that it was trained on, and that it was saved whole."
    )
