"""Prefix caching: keeping the KV cache of earlier prompts, so that a shared start isn't prefilled again.

`tree` has the store. This file decides what goes in and what goes out. The sliding layers' states are nine tenths
of a position's bytes on 31B, and a prompt needs only the one window of them before the place where it resumes. So some
windows are *needed*, at the places where prompts usually part: after the system prompt, at the start of the model's
turn, and at the end. The sliding states of other recent positions are *spare*, and are the first to go.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from itertools import count

from ...core.errors import check_count
from ...core.log import log_once
from ...core.model_lock import lock_of
from ...core.threads import reset_after_fork
from ...core.types import Model
from ...hooks.place import LABEL_TOKENS
from ...parsing.markers import TURN
from ...parsing.vocabulary import common_length
from ..drafts.proposer import DraftHistory
from ..kv_states import States, merged
from ..media import Media
from ..memory import Sizes, free_bytes
from .model_state import ModelState
from .tree import Run, layers_at, longest_resumable

FREE_SHARE = 0.25  # of the memory that is free, counting what the cache holds
_SPARE_SHARE = 0.25  # of the cache, that one turn may fill with spare states
_WORTH_WAITING = 0.25  # the share of another turn's prefill that must serve this one too
_POLL_SECONDS = 0.05


class PromptCache:
    """Keeps the KV cache of a model's latest prompts, so that what a new prompt shares with them isn't prefilled again.

    Pass it as `prompt_cache=` to `stream`, `Chat` or a client. Threads may share it. It also remembers the tokens that
    the model wrote, which speculative decoding drafts from.

    Args:
        model: The model whose prompts are kept. After writing into a weight's `.data`, call `clear()`.
        max_tokens: The most positions to keep, over all prompts together. One that they share counts once.
        max_bytes: The most memory to keep. By default, a quarter of what is free on the model's devices.
    """

    _is_shared = True

    def __init__(self, model: Model, *, max_tokens: int = 32_768, max_bytes: int | None = None) -> None:
        self._model = model
        self._max_tokens = check_count("max_tokens", max_tokens, minimum=1)
        self._max_bytes = None if max_bytes is None else check_count("max_bytes", max_bytes, minimum=0)
        self._roots: dict[Hashable, Run] = {}  # by the state that the model was in
        self._history = DraftHistory()
        self._clock = count(1)
        reset_after_fork(self)

    def _reset_threads(self) -> None:
        self._prefilling: list[CacheLease] = []
        self._change = threading.Condition()

    def clear(self) -> None:
        """Forget everything, and free its memory."""
        self._drop_states()
        self._history.clear()

    def _drop_states(self) -> None:
        with self._change:
            self._roots = {}

    def _make_room(self) -> None:
        """After the model ran out of memory. One conversation's cache stays, since its next prompt needs it all."""
        if self._is_shared and self._roots:
            log_once(self, "The prompt cache was emptied, because the model ran out of memory.")
            self._drop_states()

    def _runs(self) -> list[tuple[Run, Run]]:
        return [pair for root in self._roots.values() for pair in root.descendants()]

    def _budget(self) -> int:
        if self._max_bytes is not None:
            return self._max_bytes
        return int(FREE_SHARE * (free_bytes(self._model) + sum(run.bytes for run, _ in self._runs())))

    def _evict(self, budget: int, latest: list[Run]) -> None:
        """Oldest first, with spare states before whole runs. The latest turn's come last of all."""
        runs = self._runs()
        size, tokens = sum(run.bytes for run, _ in runs), sum(len(run.keys) for run, _ in runs)
        current = set(latest)
        # A run is never older than its children, so this order takes leaves first.
        runs.sort(key=lambda pair: (pair[0].last_used, -pair[0].start))
        for some in ([pair for pair in runs if pair[0] not in current], [pair for pair in runs if pair[0] in current]):
            for run in sorted((run for run, _ in some if run.is_spare), key=lambda run: (run.last_used, run.start)):
                if size > budget:
                    size -= run.bytes
                    run.sliding = None
                    size += run.bytes
            for run, parent in some:
                is_useless = not run.children and run.sliding is None
                is_abandoned = not (self._is_shared or run in current)
                if size > budget or tokens > self._max_tokens or is_useless or is_abandoned:
                    size, tokens = size - run.bytes, tokens - len(run.keys)
                    del parent.children[run.keys[0]]
        self._roots = {state: root for state, root in self._roots.items() if root.children}


class ConversationCache(PromptCache):
    """For a single conversation. Between two messages it holds no more than an ordinary cache would."""

    _is_shared = False

    def __init__(self, model: Model) -> None:
        super().__init__(model, max_tokens=1 << 40)
        self._settled = 0  # the time at which what is kept was last used

    def settle(self, spelling: list[int]) -> None:
        """Keep only what the next prompt resumes from, given how it will spell the model's last turn."""
        with lock_of(self._model).held(), self._change:
            for root in self._roots.values():
                if (used := max((run.last_used for run in root.children.values()), default=0)) <= self._settled:
                    continue
                self._settled = used
                keys = [key for run, _ in root.descendants() for key in run.keys]
                start, window = _turns(keys)[-1], Sizes.of(self._model).window
                shared = start + common_length(keys[start:], spelling)
                length = longest_resumable(root.follow(keys)[0], window, shared)
                path = root.cut(keys[:length], {length - window + 1})
                (path[-1] if path else root).children = {}
                for run in (run for run in path if run.start <= length - window):
                    run.sliding = None


def read_cache(
    given: object, model: Model, default: Callable[[Model], PromptCache] | None = None
) -> PromptCache | None:
    """From a `prompt_cache` argument."""
    if given is None or given is False:
        return default(model) if default and given is None else None
    if not isinstance(given, PromptCache) or given._model is not model:
        raise ValueError(
            "prompt_cache must be False, or a PromptCache of this very model. Make one with PromptCache(model)."
        )
    return given


class CacheLease:
    """One turn's use of a cache: what it resumes from, and what it leaves there."""

    def __init__(self, cache: PromptCache, model: Model, state: ModelState, media: Media, states: States) -> None:
        self._cache, self._model, self._media, self._states = cache, model, media, states
        self._model_state, self._state = state, state.key
        self._keys = media.keys()
        self._sizes = Sizes.of(model)
        self._resumed = 0

    @contextmanager
    def prefilling(self, is_cancelled: Callable[[], bool]) -> Iterator[None]:
        """Resume from what is kept. If another turn is just prefilling the same start, wait for that."""
        cache = self._cache
        while not self._resume(is_cancelled):
            with lock_of(self._model).released(), cache._change:
                if self._should_wait():
                    cache._change.wait(_POLL_SECONDS)
        try:
            yield
            if cache._is_shared and self._states.length >= len(self._keys) and self._model_state.still_holds:
                self._keep(self._keys)
        finally:
            with cache._change:
                cache._prefilling.remove(self)
                cache._change.notify_all()

    def _resume(self, is_cancelled: Callable[[], bool]) -> bool:
        """False if it is better to wait first."""
        cache = self._cache
        with cache._change:
            if self._should_wait() and not is_cancelled():
                return False
            path, self._resumed = self._find()
            if self._resumed:
                self._states.restore(layers_at(path, self._resumed, self._sizes.window), self._resumed)
            elif cache._roots and self._state not in cache._roots:
                log_once(cache, "Cached prompts are not used, because the model's weights, hooks or adapters changed.")
            self._plan(cache._budget())
            cache._prefilling.append(self)
            return True

    def _should_wait(self) -> bool:
        return any(map(self._would_gain_from, self._cache._prefilling))

    def end(self, written: list[int]) -> None:
        """The last token was written, but has had no forward pass."""
        if not self._model_state.still_holds:
            log_once(self._cache, "The prompt cache was emptied, because the model changed during a turn.")
            self._cache._drop_states()
        elif written:
            self._keep(self._keys + written[:-1])

    def _find(self) -> tuple[list[Run], int]:
        path, shared = self._cache._roots.get(self._state, Run()).follow(self._keys[:-1])
        return path, longest_resumable(path, self._sizes.window, shared, self._media.cut_before)

    def _would_gain_from(self, other: "CacheLease") -> bool:
        if other._state != self._state:
            return False
        gain = min(common_length(self._keys, other._keys), other._longest) - max(self._find()[1], other._resumed)
        return gain > _WORTH_WAITING * (len(other._keys) - other._resumed)

    def _plan(self, budget: int) -> None:
        """Decide before the prefill, since sliding states are gone once they have slid by."""
        sizes, turns, length = self._sizes, _turns(self._keys), len(self._keys)
        places = [turns[-1] + LABEL_TOKENS + 1]
        spare = min(int(_SPARE_SHARE * budget / max(sizes.sliding, 1)), self._cache._max_tokens)
        first = length - spare - sizes.window
        if not self._cache._is_shared:
            first = max(first, places[0])
        elif len(turns) > 2:
            places.append(turns[1] + LABEL_TOKENS + 1)
        # A little more than a window, since a header's last token may merge with what follows it.
        self._needed = [range(max(place - sizes.window - LABEL_TOKENS, 0), place) for place in places]
        self._wanted = range(max(first, 0), length + spare)
        self._longest = min(self._cache._max_tokens, sizes.most_positions(budget))
        if self._longest < length:
            log_once(self._cache, "The prompt cache has room for only a part of a prompt, by max_tokens or max_bytes.")
        self._states.to_log = merged([*self._needed, self._wanted]) if self._longest else []

    def _keep(self, keys: list[int]) -> None:
        cache, keys = self._cache, keys[: self._longest]
        needed = [*self._needed, range(max(len(keys) - self._sizes.window + 1, 0), len(keys))]
        with cache._change:
            budget = cache._budget()
            path = cache._roots.setdefault(self._state, Run()).add(keys, self._states, needed, [self._wanted])
            now = next(cache._clock)
            for run in path:
                run.last_used = now
            cache._evict(budget, path)
        self._states.forget_log()


def _turns(keys: list[int]) -> list[int]:
    return [position for position, key in enumerate(keys) if key == TURN.id] or [0]
