"""Getting an answer out of a model that would rather end its turn."""

from math import inf

import torch
from transformers import LogitsProcessor

from ..parsing.markers import BOUNDARIES, THOUGHT, THOUGHT_END
from ..parsing.vocabulary import vocabulary_of
from ..tools.hints import Tokenizer
from . import caller
from .tracker import Row, follow

_MOST_THOUGHTS = 2


class MustAnswerLogitsProcessor(LogitsProcessor):
    """Lets a turn end only after some answer or a call. In a thought, a wish to end closes the thought."""

    def __init__(self, tokenizer: Tokenizer) -> None:
        self._vocabulary = vocabulary_of(tokenizer)

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        (row,) = follow(input_ids)
        if not self._is_blank(row):
            return scores
        ends = [*(marker.id for marker in BOUNDARIES), *caller.endings().ends]
        steered = scores.detach().clone()
        if row.place.phase == "thought":
            steered[:, THOUGHT_END.id] = scores[:, [THOUGHT_END.id, *ends]].amax(1)
        steered[:, [*ends, *([THOUGHT.id] if row.place.thoughts >= _MOST_THOUGHTS else [])]] = -inf
        return torch.where(steered.amax(1, keepdim=True) > -inf, steered, scores)

    def _is_blank(self, row: Row) -> bool:
        if row.place.phase != "answer":
            return not row.place.calls and row.place.phase != "call"
        pieces = map(self._vocabulary.__getitem__, row.since(row.place.start))
        return not any(type(piece) in (str, bytes) and piece.strip() for piece in pieces)
