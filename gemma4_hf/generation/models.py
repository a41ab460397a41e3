"""What has to be known of a model, whatever wraps it."""

from collections.abc import Mapping
from typing import Any

import torch


def setting(model: Any, given: Mapping[str, Any], name: str) -> Any:
    """The value that `generate()` would use, given these arguments."""
    configs = (given.get("generation_config"), model.generation_config)
    values = (given.get(name), *(getattr(config, name, None) for config in configs))
    return next((value for value in values if value is not None), None)


def is_diffusion(model: Any) -> bool:
    return hasattr(model.config, "canvas_length")


def to_model(inputs: Mapping[str, Any], model: Any) -> dict[str, Any]:
    def moved(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.to(model.device, model.dtype if tensor.is_floating_point() else None)

    return {name: moved(value) if torch.is_tensor(value) else value for name, value in inputs.items()}
