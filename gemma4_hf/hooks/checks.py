"""Refusals that the hooks share."""

from numbers import Integral

import torch


def check_count(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be {minimum} or more, not {value}.")
    return int(value)


def check_one_token_at_a_time(hook: object, scores: torch.Tensor) -> None:
    if scores.ndim != 2:
        raise ValueError(
            f"{type(hook).__name__} steers one token at a time, but these scores are {scores.ndim}-D, like "
            "DiffusionGemma's. Leave it out (in stream(): constrain=False and no thinking_budget)."
        )
