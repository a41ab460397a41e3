"""The next step's prompt, made by appending to the ids that the model really wrote."""

from collections.abc import Sequence
from typing import Any

import torch
from torch.nn.functional import pad

from ..core.types import Kwargs, Messages, Tokenizer
from ..parsing.markers import CALL_END, THINK, TURN
from ..parsing.vocabulary import text_tokenizer
from .build import build_prompt, encode_chat
from .history import Entry, History
from .parts import read_parts

_PER_TOKEN = ("input_ids", "attention_mask", "token_type_ids", "mm_token_type_ids")
UNREADABLE_CALL = "This call was not run, because"  # how a history marks the stand-in for one


def result_ids(tokenizer: Tokenizer, step: Messages, thinking: bool) -> list[int]:
    """What follows the last call, in a prompt that ends with this step: a message with calls, and their results."""
    stub = build_prompt(tokenizer, [{"role": "user", "content": "."}, *step], thinking=thinking)
    ids: list[int] = stub["input_ids"][0].tolist()
    return ids[len(ids) - ids[::-1].index(CALL_END.id) :]


def asks_for_thoughts(prompt: Sequence[int]) -> bool:
    """By an option or by the system prompt. The marker follows the system turn's header."""
    return THINK.id in prompt[:16]


def past_turn_ids(tokenizer: Tokenizer, steps: list[Entry]) -> list[int]:
    """How a later prompt spells the model's turn, from its header on. That leaves out its thoughts."""
    question = Entry(0, "user", read_parts("."))
    inputs = encode_chat(text_tokenizer(tokenizer), History([question, *steps, question]), tools=None, thinking=False)
    ids: list[int] = inputs["input_ids"][0].tolist()
    return ids[ids.index(TURN.id, ids.index(TURN.id) + 1) :]


def extended(inputs: Kwargs, ids: list[int]) -> dict[str, Any]:
    """The inputs, media included, with more text after them."""
    longer = {
        name: pad(value, (0, len(ids)), value=name == "attention_mask") if name in _PER_TOKEN else value
        for name, value in inputs.items()
    }
    return {**longer, "input_ids": torch.cat([inputs["input_ids"], inputs["input_ids"].new_tensor([ids])], 1)}
