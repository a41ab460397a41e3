"""Keeping the log-probability of each token that is written.

The recorder stands before every other processor, so it sees the model's own logits. Which token was chosen shows only
later, to the streamer or in the next step's ids. So a step's whole distribution is held until then, and no longer.
"""

import torch
from transformers import LogitsProcessor

from ..parsing.reply import TokenLogprob
from ..parsing.vocabulary import Vocabulary


class LogprobRecorder(LogitsProcessor):
    def __init__(self, vocabulary: Vocabulary, alternatives: int) -> None:
        self._vocabulary, self._alternatives = vocabulary, alternatives
        self._rows: list[list[TokenLogprob]] = []
        self._latest = torch.empty(0)
        self._steps = 0

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        if self._steps:
            for row, token_id in enumerate(input_ids[:, -1].tolist()):
                self.settle(row, self._steps - 1, token_id)
        else:
            self._rows = [[] for _ in scores]
        self._latest = scores.detach().float().log_softmax(-1)
        self._steps += 1
        return scores

    def settle(self, row: int, position: int, token_id: int) -> TokenLogprob:
        """The entry for the token that a row wrote at that position of its output."""
        entries = self._rows[row]
        if position == len(entries):
            logprobs = self._latest[row]
            values, ids = logprobs.topk(min(self._alternatives, len(logprobs)))
            top = tuple(map(self._entry, ids.tolist(), values.tolist()))
            entries.append(self._entry(token_id, float(logprobs[token_id]), top))
        return entries[position]

    def _entry(self, token_id: int, logprob: float, top: tuple[TokenLogprob, ...] = ()) -> TokenLogprob:
        piece = self._vocabulary[token_id]
        text = piece.decode(errors="backslashreplace") if isinstance(piece, bytes) else str(piece)
        return TokenLogprob(token_id, text, logprob, top)
