"""Taking one position at a time through the processors, the criteria and the streamer, as transformers' loop does."""

from typing import Any

import torch

from ..hooks.sampling import draw
from . import internals


class Writer:
    def __init__(
        self, ids: torch.Tensor, config: Any, streamer: Any, logits_processor: Any, stopping_criteria: Any
    ) -> None:
        self.ids = ids
        self.written: list[int] = []
        self.is_done = False
        self._config, self._streamer = config, streamer
        self._processors, self._criteria = logits_processor, stopping_criteria
        self._scores: Any = () if config.return_dict_in_generate and config.output_scores else None
        self._logits: Any = () if config.return_dict_in_generate and config.output_logits else None

    @property
    def room(self) -> int:
        """For guessed tokens: a pass always writes one more than it finds right."""
        return max(int(self._config.max_length) - self.ids.shape[1] - 1, 0)

    def write(self, logits: torch.Tensor, guess: list[int]) -> list[int]:
        """A token from each position's logits, for as long as the tokens are those that were guessed."""
        written = [self._write_one(logits[:, 0])]
        while not self.is_done and written == guess[: len(written)]:
            written.append(self._write_one(logits[:, len(written)]))
        self.written += written
        return written

    def _write_one(self, logits: torch.Tensor) -> int:
        logits = logits.to(copy=True, dtype=torch.float32, device=self.ids.device)
        scores = self._processors(self.ids, logits)
        if self._scores is not None:
            self._scores += (scores,)
        if self._logits is not None:
            self._logits += (logits,)
        token = draw(scores.softmax(-1)).squeeze(1) if self._config.do_sample else scores.argmax(-1)
        self.ids = torch.cat([self.ids, token[:, None]], 1)
        token = token.cpu()
        if self._streamer is not None and internals.STREAMS_BEFORE_CRITERIA:
            self._streamer.put(token)
        self.is_done = bool(self._criteria(self.ids, self._scores))
        if self._streamer is not None and not internals.STREAMS_BEFORE_CRITERIA:
            self._streamer.put(token)
        return int(token)

    def finish(self, cache: Any) -> Any:
        if self._streamer is not None:
            self._streamer.end()
        if not self._config.return_dict_in_generate:
            return self.ids
        return internals.output_of(self.ids, self._scores, self._logits, cache)
