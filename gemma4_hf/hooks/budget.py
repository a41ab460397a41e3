"""A limit on thinking."""

from math import inf
from typing import Any, NamedTuple

import torch
from torch.nn.functional import pad
from transformers import LogitsProcessor

from ..parsing.markers import THOUGHT, THOUGHT_END, Marker
from ..parsing.vocabulary import text_tokenizer, vocabulary_of
from .checks import check_count, check_one_token_at_a_time
from .token_ids import BETWEEN_CHARACTERS, BYTE_CLASSES, FIRST_BYTE, LABEL_TOKENS
from .turn_scan import TurnScanner


class _Tables(NamedTuple):
    ending: torch.Tensor  # the wrap-up and the closing marker
    wrap_up_starts: torch.Tensor  # row n has the wrap-up's first n ids, aligned to the right
    byte_classes: torch.Tensor
    between_characters: torch.Tensor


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
        self._tables: dict[torch.device, _Tables] = {}

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        check_one_token_at_a_time(self, scores)
        return _steer(scores.detach(), *self._decide(input_ids.to(scores.device))) if input_ids.shape[1] else scores

    @torch.inference_mode()  # these tensors are so small that autograd's bookkeeping would be much of their cost
    def _decide(self, input_ids: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """For each row: whether to force a token, which one, and whether to ban a new thought."""
        length, tables = input_ids.shape[1], self._tables_on(input_ids.device)
        markers = self._scanner.scan(input_ids)
        opens, in_thought = markers.ids == THOUGHT.id, markers.latest == THOUGHT.id
        # The tokens between each marker and the next, less the label.
        spans = markers.positions.diff(append=markers.positions.new_full((len(input_ids), 1), length))
        spans.sub_(1).sub_(opens.long(), alpha=LABEL_TOKENS)
        past_label = spans[:, -1:] >= 0
        over = spans.clamp_(min=0).mul_(in_thought).sum(1, keepdim=True) - self._budget
        thinking, is_spent = in_thought[:, -1:], over >= 0

        written = _ending_written(input_ids, tables.wrap_up_starts, over)
        classes = tables.byte_classes.take(_last(input_ids, 4).clamp(0, FIRST_BYTE + 0xFF))
        between_characters = tables.between_characters[torch.split(classes, 1, 1)]
        close = is_spent & thinking & past_label & between_characters.logical_or(written)
        # A first thought may open even on a budget of 0: an empty one is how the models themselves skip thinking.
        keep_shut = is_spent & ~thinking & opens.any(1, keepdim=True)
        return close, tables.ending.take(written), keep_shut

    def _tables_on(self, device: torch.device) -> _Tables:
        if device not in self._tables:
            size = len(self._ending) - 1
            starts = [[-1] * (size - count) + self._ending[:count] for count in range(size + 1)]
            tables = (self._ending, starts, BYTE_CLASSES, BETWEEN_CHARACTERS)
            self._tables[device] = _Tables(*(torch.tensor(table).to(device) for table in tables))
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
    missing = count - input_ids.shape[1]
    return pad(input_ids, (missing, 0), value=-1) if missing > 0 else input_ids[:, -count:]


def _ending_written(input_ids: torch.Tensor, starts: torch.Tensor, over: torch.Tensor) -> torch.Tensor:
    """How many tokens of the wrap-up each row already ends with."""
    if len(starts) == 1:
        return torch.zeros_like(over)
    counts = torch.arange(len(starts), device=input_ids.device)
    matches = (_last(input_ids, starts.shape[1])[:, None] == starts).sum(2) >= counts
    return (counts * (matches & (counts <= over))).amax(1, keepdim=True)


def _steer(scores: torch.Tensor, force: torch.Tensor, token: torch.Tensor, ban_opener: torch.Tensor) -> torch.Tensor:
    steered = torch.minimum(scores, scores.new_full(force.shape, inf).masked_fill_(force, -inf))
    opener = steered.narrow(1, THOUGHT.id, 1)
    score = opener.clone()
    opener.fill_(-inf)
    # If earlier processors left only the opener, banning it would leave nothing to sample.
    opener.copy_(score.masked_fill_(ban_opener & (steered.amax(1, keepdim=True) > -inf), -inf))
    return steered.scatter_(1, token, steered.gather(1, token).masked_fill_(force, 0.0))
