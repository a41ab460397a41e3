"""Getting from a thought to an answer: a limit on thinking, and a ban on ending the turn with nothing said."""

from math import inf

import torch
from transformers import LogitsProcessor

from ..core.errors import check_count
from ..core.types import Tokenizer
from ..parsing.markers import BOUNDARIES, THOUGHT, THOUGHT_END, Marker
from ..parsing.vocabulary import text_tokenizer, vocabulary_of
from .place import MOST_THOUGHTS, is_inside_character
from .tracker import Row, check_one_token_at_a_time, follow


class ThinkingBudgetLogitsProcessor(LogitsProcessor):
    """Closes the thought once the turn has spent `max_tokens` on thinking, and lets no other one open.

    Args:
        max_tokens: The budget for all thoughts of a turn, without their labels. With 0, a thought stays empty.
        tokenizer: A tokenizer or processor. Only `wrap_up` needs one.
        wrap_up: A sentence written at the end of a thought that is cut, on top of the budget.
    """

    supports_continuous_batching = False

    def __init__(self, max_tokens: int, *, tokenizer: Tokenizer | None = None, wrap_up: str | None = None) -> None:
        self._budget = check_count("max_tokens", max_tokens, minimum=0)
        wrap_up_ids = _encode_wrap_up(wrap_up, tokenizer) if wrap_up else []
        self._ending = [*(wrap_up_ids if max_tokens else []), THOUGHT_END.id]

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        check_one_token_at_a_time(self, scores)
        # A first thought may open even on a budget of 0: an empty one is how the models themselves skip thinking.
        rows = enumerate(follow(input_ids))
        spent = {index: row for index, row in rows if row.place.thoughts and self._overdraft(row) >= 0}
        steered = scores.detach().clone() if spent else scores
        for index, row in spent.items():
            if row.place.phase != "thought":
                _ban_opener(steered[index])
            elif (token_id := self._next_of_ending(row)) is not None:
                steered[index] = -inf
                steered[index, token_id] = 0
        return steered

    def _overdraft(self, row: Row) -> int:
        return row.place.thinking_tokens(row.length) - self._budget

    def _next_of_ending(self, row: Row) -> int | None:
        """The token to force, or None while the label or a character is unfinished."""
        if row.length < row.place.start:
            return None
        for written in range(min(self._overdraft(row), len(self._ending) - 1), 0, -1):
            if row.ids[-written:] == self._ending[:written]:
                return self._ending[written]
        return None if is_inside_character(row.ids) else self._ending[0]


def _encode_wrap_up(sentence: str, tokenizer: Tokenizer | None) -> list[int]:
    if tokenizer is None:
        raise ValueError("wrap_up needs a tokenizer: ThinkingBudgetLogitsProcessor(n, tokenizer=..., wrap_up=...).")
    vocabulary = vocabulary_of(tokenizer)
    ids: list[int] = text_tokenizer(tokenizer).encode(sentence, add_special_tokens=False)
    if any(isinstance(vocabulary[token_id], Marker) for token_id in ids):
        raise ValueError("wrap_up must be plain text. Leave the markers out: the thought is closed for you.")
    return ids


def _ban_opener(scores: torch.Tensor) -> None:
    """Unless earlier processors left only the opener, since there would be nothing to sample."""
    score = scores[THOUGHT.id].clone()
    scores[THOUGHT.id] = -inf
    scores[THOUGHT.id] = score.masked_fill(scores.amax() > -inf, -inf)


class MustAnswerLogitsProcessor(LogitsProcessor):
    """Lets a turn end only after some answer or a call. In a thought, a wish to end closes the thought."""

    def __init__(self, tokenizer: Tokenizer, own_ends: tuple[int, ...]) -> None:
        self._ends = [*(marker.id for marker in BOUNDARIES), *own_ends]
        self._vocabulary = vocabulary_of(tokenizer)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        (row,) = follow(input_ids)
        if not self._is_blank(row):
            return scores
        steered = scores.detach().clone()
        if row.place.phase == "thought":
            steered[:, THOUGHT_END.id] = scores[:, [THOUGHT_END.id, *self._ends]].amax(1)
        steered[:, [*self._ends, *([THOUGHT.id] if row.place.thoughts >= MOST_THOUGHTS else [])]] = -inf
        return torch.where(steered.amax(1, keepdim=True) > -inf, steered, scores)

    def _is_blank(self, row: Row) -> bool:
        if row.place.phase != "answer":
            return not row.place.calls and row.place.phase != "call"
        pieces = map(self._vocabulary.__getitem__, row.since(row.place.start))
        return not any(type(piece) in (str, bytes) and piece.strip() for piece in pieces)
