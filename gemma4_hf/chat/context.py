"""Fitting a conversation into the model's context."""

from bisect import bisect_left
from collections.abc import Mapping
from functools import cache
from typing import Any

from ..core.errors import check_count
from ..core.models import PromptTooLong, check_length, context_of
from ..core.types import Messages
from ..generation.generation import Generation
from ..prompts.history import read_history


class Context:
    def __init__(self, generation: Generation, max_tokens: int | None) -> None:
        self._generation = generation
        self._limit = context_of(generation.model)
        if max_tokens is not None:
            self._limit = min(check_count("max_context_tokens", max_tokens, minimum=1), self._limit)

    def holds(self, inputs: Mapping[str, Any]) -> bool:
        return bool(inputs["input_ids"].shape[1] <= self._limit)

    def prompt(self, messages: Messages) -> Mapping[str, Any]:
        """With as few of the oldest turns left out as will do."""
        if self.holds(whole := self._generation.encode(messages)):
            return whole
        entries = read_history(messages)
        starts = [entry.index for entry in entries if entry.role == "user"]

        @cache
        def from_turn(start: int) -> Mapping[str, Any]:
            system = [message for message in messages[:start] if _role(message) in ("system", "developer")]
            return self._generation.encode([*system, *messages[start:]])

        shortest = from_turn(starts[-1])
        if not self.holds(shortest):
            length = shortest["input_ids"].shape[1]
            check_length(length, self._generation.model)
            raise PromptTooLong(
                f"The system prompt and this turn have {length} tokens, but max_context_tokens is {self._limit}. "
                "Raise it, or shorten them."
            )
        return from_turn(starts[bisect_left(starts, True, key=lambda start: self.holds(from_turn(start)))])


def _role(message: Any) -> Any:
    return message.get("role") if isinstance(message, Mapping) else message.role
