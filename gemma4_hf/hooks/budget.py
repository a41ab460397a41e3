"""A limit on thinking."""

from math import inf
from typing import Any

import torch
from torch.nn.functional import pad
from transformers import LogitsProcessor

from ..parsing.markers import THOUGHT, THOUGHT_END, Marker
from ..parsing.vocabulary import text_tokenizer, vocabulary_of
from .checks import check_count, check_one_token_at_a_time
from .token_ids import FIRST_BYTE, LABEL_TOKENS
from .turn_scan import TurnScanner


class ThinkingBudgetLogitsProcessor(LogitsProcessor):
    """Closes the thought once the turn has spent `max_tokens` on thinking, and lets no other one open.

    Args:
        max_tokens: The budget for all thoughts of a turn, without their labels. With 0, a thought stays empty.
        tokenizer: A tokenizer or processor. Only `wrap_up` needs one.
        wrap_up: A sentence written at the end of a thought that is cut, on top of the budget.
    """

    supports_continuous_batching = False

    def __init__(self, max_tokens: int, *, tokenizer: Any = None, wrap_up: str | None = None) -> None:
        self._budget = check_count("max_tokens", max_tokens, minimum=0)
        wrap_up_ids = _encode_wrap_up(wrap_up, tokenizer) if wrap_up else []
        self._ending = [*(wrap_up_ids if max_tokens else []), THOUGHT_END.id]
        self._scanner = TurnScanner(THOUGHT, THOUGHT_END)
        self._tables: dict[torch.device, tuple[torch.Tensor, torch.Tensor]] = {}

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:  # type: ignore[override]
        check_one_token_at_a_time(self, scores)
        length = input_ids.shape[1]
        if not length:
            return scores
        input_ids = input_ids.to(scores.device)
        markers = self._scanner.scan(input_ids)
        opens, in_thought = markers.ids == THOUGHT.id, markers.latest == THOUGHT.id
        spans = pad(markers.positions[:, 1:], (0, 1), value=length) - markers.positions - 1 - LABEL_TOKENS * opens
        over = (spans.clamp(min=0) * in_thought).sum(1, keepdim=True) - self._budget
        thinking, is_spent = in_thought[:, -1:], over >= 0

        written = self._ending_written(input_ids, over)
        may_cut = (spans[:, -1:] >= 0) & ((written > 0) | ~_inside_character(input_ids))
        close = is_spent & thinking & may_cut
        # A first thought may open even on a budget of 0: an empty one is how the models themselves skip thinking.
        keep_shut = is_spent & ~thinking & opens.any(1, keepdim=True)
        return _steer(scores, close, self._tables_on(scores.device)[0][written], keep_shut)

    def _ending_written(self, input_ids: torch.Tensor, over: torch.Tensor) -> torch.Tensor:
        """How many tokens of the wrap-up each row already ends with."""
        size = len(self._ending) - 1
        if not size:
            return torch.zeros_like(over)
        starts = self._tables_on(input_ids.device)[1]
        matches = ((_last(input_ids, size)[:, None, :] == starts) | (starts < 0)).all(2)
        counts = torch.arange(size + 1, device=input_ids.device)
        return (counts * (matches & (counts <= over))).amax(1, keepdim=True)

    def _tables_on(self, device: torch.device) -> tuple[torch.Tensor, torch.Tensor]:
        """The ending, and each start of the wrap-up, aligned to the right."""
        if device not in self._tables:
            size = len(self._ending) - 1
            starts = [[-1] * (size - count) + self._ending[:count] for count in range(size + 1)]
            self._tables[device] = torch.tensor(self._ending).to(device), torch.tensor(starts).to(device)
        return self._tables[device]


def _encode_wrap_up(sentence: str, tokenizer: Any) -> list[int]:
    if tokenizer is None:
        raise ValueError("wrap_up needs a tokenizer: ThinkingBudgetLogitsProcessor(n, tokenizer=..., wrap_up=...).")
    vocabulary = vocabulary_of(tokenizer)
    ids: list[int] = text_tokenizer(tokenizer).encode(sentence, add_special_tokens=False)
    if any(isinstance(vocabulary[token_id], Marker) for token_id in ids):
        raise ValueError("wrap_up must be plain text. Leave the markers out: the thought is closed for you.")
    return ids


def _last(input_ids: torch.Tensor, count: int) -> torch.Tensor:
    return pad(input_ids[:, -count:], (max(0, count - input_ids.shape[1]), 0), value=-1)


def _inside_character(input_ids: torch.Tensor) -> torch.Tensor:
    byte = _last(input_ids, 4) - FIRST_BYTE
    continues = (byte >= 0x80) & (byte < 0xC0)
    leads = (byte >= 0xC2) & (byte < 0xF5)
    # For the last two positions: a lead byte, with fewer bytes after it than it announces.
    unfinished = leads[:, 2:] | (continues[:, 2:] & (leads & (byte >= 0xE0))[:, 1:3])
    unfinished = unfinished | (continues[:, 2:] & continues[:, 1:3] & (leads & (byte >= 0xF0))[:, :2])
    # Don't wait on a model that only ever starts characters.
    return unfinished[:, 1:] & ~(unfinished[:, :1] & leads[:, 3:])


def _steer(scores: torch.Tensor, force: torch.Tensor, token: torch.Tensor, ban_opener: torch.Tensor) -> torch.Tensor:
    opener = scores[:, THOUGHT.id, None]
    steered = torch.minimum(scores, torch.where(force, -inf, inf).to(scores.dtype))
    steered[:, THOUGHT.id].fill_(-inf)
    # If earlier processors left only the opener, banning it would leave nothing to sample.
    banned = force | (ban_opener & (steered.amax(1, keepdim=True) > -inf))
    steered[:, THOUGHT.id, None] = opener.masked_fill(banned, -inf)
    return steered.scatter_(1, token, steered.gather(1, token).masked_fill(force, 0.0))
