"""A grammar's matcher, kept in step with a row that may also go back."""

from collections.abc import Callable

from llguidance import LLMatcher

from ..tracker import common_length


class Matching:
    def __init__(self, grammar: LLMatcher, gives_up: Callable[[list[int], int], bool] | None = None) -> None:
        self._gives_up = gives_up  # asked before each id, with those consumed so far
        self._grammar = grammar
        self._matcher = grammar.deep_copy()
        self._consumed: list[int] = []

    def after(self, ids: list[int]) -> LLMatcher | None:
        """The matcher, advanced over a call or an answer so far. None if that breaks it, as a draft or prefill may."""
        agreed = common_length(self._consumed, ids)
        surplus = len(self._consumed) - agreed
        if self._matcher.is_error() or (surplus and not (agreed and self._matcher.rollback(surplus))):
            self._matcher, agreed = self._grammar.deep_copy(), 0
        del self._consumed[agreed:]
        # One illegal id is enough to stop at, however many follow.
        for token_id in ids[agreed:]:
            if self._gives_up and self._gives_up(self._consumed, token_id):
                return None
            if not self._matcher.try_consume_tokens([token_id]):
                return None
            self._consumed.append(token_id)
        return self._matcher
