"""Keeping what a model has read, so that a later prompt which starts the same way isn't read again."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from transformers import DynamicCache

from ..hooks.checks import check_count
from ..hooks.criteria import RowCriteria
from ..hooks.token_ids import LABEL_TOKENS
from ..hooks.tracker import Row, common_length
from ..parsing.markers import CALL, RESPONSE_END, THOUGHT_END, TURN
from .media_keys import PromptKeys
from .models import CACHE_KEYWORD, decodes_plainly, state_of
from .tape import States, Tape, can_tape, restore


@dataclass(frozen=True, eq=False)
class _Prefix:
    """One conversation. A sliding layer can't be cut back, so it can be resumed only where its window was kept."""

    state: object  # of the model, when it read this
    keys: list[int]
    full: States
    windows: dict[int, States]  # by position
    turn_start: int

    @property
    def size(self) -> int:
        """In positions, for the layers that hold the most."""
        widths = (next(iter(states.values()))[0].shape[-2] for states in self.windows.values() if states)
        return max(len(self.keys), sum(widths))

    def shortened(self) -> "_Prefix | None":
        *kept, _ = sorted(self.windows)
        if not kept:
            return None
        windows = {position: self.windows[position] for position in kept}
        return _Prefix(self.state, self.keys[: kept[-1]], _cut(self.full, kept[-1]), windows, self.turn_start)


class PromptCache:
    """Keeps the latest few prompts of a model, for `stream(..., prompt_cache=cache)`. Threads may share it.

    Args:
        model: The model whose prompts are kept. After changing its weights, call `clear()`.
        max_tokens: The most positions kept in any layer, over all prompts together.
    """

    _most_prefixes = 8

    def __init__(self, model: Any, *, max_tokens: int = 32_768) -> None:
        self._model = model
        self._max_tokens = check_count("max_tokens", max_tokens, minimum=1)
        self._prefixes: list[_Prefix] = []  # the most recently used is last
        self._lock = threading.Lock()

    def clear(self) -> None:
        """Forget everything, and free its memory."""
        with self._lock:
            self._prefixes = []

    def _find(self, prompt: PromptKeys) -> tuple[_Prefix | None, int]:
        state, found = state_of(self._model), []
        # Where a picture's tokens see each other, the mask for that takes no account of a cache.
        is_causal = getattr(self._model.config.get_text_config(), "use_bidirectional_attention", None) != "vision"
        for prefix in reversed(self._prefixes):
            shared = common_length(prefix.keys, prompt.keys[:-1]) if prefix.state == state else 0
            found += [
                (prefix, position)
                for position in prefix.windows
                if position <= shared and prompt.can_resume_at(position)
                if is_causal or not prompt.has_pictures_after(position)
            ]
        return max(found, key=lambda pair: pair[1], default=(None, 0))

    def _keep(self, prefix: _Prefix | None, instead_of: _Prefix | None) -> None:
        while prefix and prefix.size > self._max_tokens:
            prefix = prefix.shortened()
        if prefix is None:
            return
        with self._lock:
            kept = [
                *(other for other in self._prefixes if other is not instead_of and other.keys != prefix.keys),
                prefix,
            ]
            while len(kept) > self._most_prefixes or sum(other.size for other in kept) > self._max_tokens:
                del kept[0]
            self._prefixes = kept


class ConversationCache(PromptCache):
    """For a single conversation, however long."""

    _most_prefixes = 1

    def __init__(self, model: Any) -> None:
        super().__init__(model, max_tokens=1 << 40)


def check_cache(cache: object, model: Any) -> None:
    if not isinstance(cache, PromptCache | None) or (cache is not None and cache._model is not model):
        raise ValueError("prompt_cache must be a PromptCache of this very model. Make one with PromptCache(model).")


@contextmanager
def with_cache(
    kept: PromptCache | None, inputs: Mapping[str, Any], arguments: Mapping[str, Any]
) -> Iterator[tuple[Mapping[str, Any], Mapping[str, Any]]]:
    """The inputs and arguments for a `generate()` that resumes from what is kept, and adds to it."""
    if kept is None or not _is_safe(kept._model, inputs, arguments):
        yield inputs, arguments
        return
    cache = DynamicCache(config=kept._model.config.get_text_config(decoder=True))
    prompt = PromptKeys(inputs)
    parent, resumed = kept._find(prompt)
    if parent:
        restore(cache, _cut(parent.full, resumed, copy=False) | parent.windows[resumed], resumed)
    with Tape(cache) as tape:
        recorder = _Recorder(tape, prompt.keys, resumed, parent.windows if parent else {})
        criteria = type(arguments["stopping_criteria"])([*arguments["stopping_criteria"], recorder])
        yield prompt.inputs_after(resumed), {**arguments, CACHE_KEYWORD: cache, "stopping_criteria": criteria}
    goes_on = parent and resumed >= parent.turn_start  # and not just from the same system prompt
    kept._keep(recorder.prefix(state_of(kept._model)), instead_of=parent if goes_on else None)


def _is_safe(model: Any, inputs: Mapping[str, Any], arguments: Mapping[str, Any]) -> bool:
    is_ours = not arguments.keys() & {"cache", "past_key_values"}
    if not (is_ours and decodes_plainly(model, arguments) and PromptKeys.knows(inputs)):
        return False
    return can_tape(DynamicCache(config=model.config.get_text_config(decoder=True)))


class _Recorder(RowCriteria):
    """Never stops a row. It keeps the sliding windows at each place where the next prompt may part from this turn."""

    def __init__(self, tape: Tape, keys: list[int], resumed: int, inherited: dict[int, States]) -> None:
        self._tape = tape
        self._keys = list(keys)
        self._prompt_length = len(keys)
        turns = [position for position, key in enumerate(keys) if key == TURN.id] or [0]
        self._turn_start = turns[-1] + LABEL_TOKENS
        results_end = len(keys) - keys[::-1].index(RESPONSE_END.id) if RESPONSE_END.id in keys[turns[-1] :] else 0
        after_system = turns[1] + 1 + LABEL_TOKENS if len(turns) > 2 else 0
        places = {min(place, len(keys) - 1) for place in (after_system, self._turn_start, results_end) if place}
        self._windows = {place: inherited[place] for place in places if place in inherited and place <= resumed}
        self._wanted = {place for place in places if place > resumed}
        self._markers = {THOUGHT_END.id, CALL.id}  # a history spells the end of a thought, or a repaired call, anew

    def _stops(self, row: Row) -> bool:
        self._keys += row.since(len(self._keys))
        if row.ids[-1] in self._markers:
            self._markers.remove(row.ids[-1])
            self._wanted.add(row.length - 1)
        while self._wanted:
            self._keep_window(self._wanted.pop())
        return False

    def _keep_window(self, position: int) -> None:
        views = self._tape.states_at(position, sliding=True)
        # Copies, since a view would pin the whole pass that it came from.
        self._windows[position] = {index: (keys.clone(), values.clone()) for index, (keys, values) in views.items()}

    def prefix(self, state: object) -> _Prefix | None:
        length = len(self._keys) - 1  # the last token was written, but not read
        if length < self._prompt_length:
            return None
        self._keep_window(length)
        full = _cut(self._tape.states_at(length, sliding=False), length)
        return _Prefix(state, self._keys[:length], full, self._windows, self._turn_start)


def _cut(states: States, length: int, copy: bool = True) -> States:
    def cut(tensor: torch.Tensor) -> torch.Tensor:
        view = tensor[..., :length, :]
        return view.clone() if copy and view.untyped_storage().nbytes() > view.nbytes else view

    return {index: (cut(keys), cut(values)) for index, (keys, values) in states.items()}
