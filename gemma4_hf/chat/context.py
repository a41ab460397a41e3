"""Fitting a conversation into the model's context. Only the prompt is shortened, never the messages.

    system │ old exchanges │ task │ dropped steps │ condensed steps │ whole steps ▌

Old exchanges go first. Then the oldest steps are condensed, which keeps their calls and puts a note in place of their
results and thoughts, and the very oldest are dropped for one note after the task. Last of all, the latest step's
results are cut. Each such change makes the model prefill all that follows it again. So when room runs out, about half
of it is freed at once, and that `Cut` then holds until room runs out again.
"""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from ..core.errors import PromptTooLong, check_count
from ..core.log import log
from ..core.models import check_length, context_of
from ..core.types import Kwargs, Message
from ..generation.generation import Generation
from ..prompts.history import Entry, History, PastCall, read_history
from ..prompts.parts import read_parts
from .results import ResultReader

# Shares of the room that is left beside what must stay.
_KEPT = 0.5
_KEPT_WHOLE = 0.35
_FOR_CUT_RESULTS = 0.9
_FOR_THE_REPLY = 0.125  # of the model's context, at most
_MOST_NAMES = 5


class Cut(NamedTuple):
    """Positions in the history."""

    start: int = 0  # before this, only system messages stay
    dropped: int = 0  # steps before this are dropped
    condensed: int = 0
    result_tokens: int | None = None  # for each result of the latest step


class Window:
    """What one chat has left out so far."""

    def __init__(self) -> None:
        self.cut, self._limit = Cut(), 0
        self._before = History()

    def keep(self, cut: Cut, history: History, limit: int) -> None:
        self.cut, self._limit = cut._replace(result_tokens=None), limit
        self._before = History(history[: max(cut.start, cut.dropped, cut.condensed)])

    def check(self, history: History, limit: int) -> None:
        """Start afresh if the messages were edited."""
        is_same = history[: len(self._before)] == self._before
        if not (is_same and limit == self._limit and len(history) > self.cut.start):
            self.keep(Cut(), history, limit)


class Context:
    def __init__(self, generation: Generation, max_tokens: int | None) -> None:
        self._generation = generation
        context = context_of(generation.model)
        self._most = context if max_tokens is None else min(check_count("max_context_tokens", max_tokens, 1), context)
        reply = min(generation.token_limit, int(_FOR_THE_REPLY * context))
        self._limit = min(self._most, context - reply)

    def holds(self, inputs: Kwargs) -> bool:
        return bool(inputs["input_ids"].shape[1] <= self._limit)

    def prompt(self, messages: list[Message], window: Window) -> Kwargs:
        history = read_history(messages)
        window.check(history, self._limit)
        if self.holds(inputs := self._encode(history, window.cut)):
            return inputs
        length = cache(lambda cut: int(self._encode(history, cut)["input_ids"].shape[1]))
        cut = self._make_room(history, window.cut, length)
        if length(cut) > self._most:
            check_length(length(cut), self._generation.model)
            raise PromptTooLong(
                f"The system prompt, the tools and this message have {length(cut)} tokens, but max_context_tokens is "
                f"{self._most}. Raise it, or shorten them."
            )
        _log_cut(history, cut)
        window.keep(cut, history, self._limit)
        return self._encode(history, cut)

    def _make_room(self, history: History, cut: Cut, length: Callable[[Cut], int]) -> Cut:
        def first_within(share: float, cuts: Sequence[Cut]) -> Cut:
            """The cuts go from the mildest to the hardest."""
            target = length(cuts[-1]) + share * (self._limit - length(cuts[-1]))
            return cuts[min(bisect_left(cuts, True, key=lambda one: length(one) <= target), len(cuts) - 1)]

        starts = [at for at, entry in enumerate(history) if entry.role == "user" and at >= cut.start] or [cut.start]
        task = _task_start(history, starts)
        cuts = [cut._replace(start=start) for start in starts if start <= task]
        if length(cut := cuts[-1]) <= self._limit:
            return first_within(_KEPT, cuts)
        steps = [at for at, entry in enumerate(history) if entry.calls and at >= cut.dropped]
        latest = len(history) - 1
        places = [*(at for at in steps if at < latest), latest]
        bare = cut._replace(dropped=latest, condensed=latest)
        if length(bare) <= self._limit:
            whole = first_within(_KEPT_WHOLE, [cut._replace(dropped=at, condensed=at) for at in places])
            return first_within(_KEPT, [whole._replace(dropped=at) for at in places if at <= whole.condensed])
        # The latest step is too long, or else the earlier questions and answers are.
        later_starts = [start for start in starts if start >= task]
        for start in later_starts if history[latest].calls else ():
            if length(bare._replace(start=start, result_tokens=1)) <= self._limit:
                sizes = sorted({int(self._limit * 0.95**step) or 1 for step in range(300)}, reverse=True)
                return first_within(_FOR_CUT_RESULTS, [bare._replace(start=start, result_tokens=n) for n in sizes])
        return first_within(1, [Cut(start, len(history), len(history)) for start in later_starts])

    def _encode(self, history: History, cut: Cut) -> Kwargs:
        shown = History(entry for entry in history[: cut.start] if entry.role == "system")
        dropped: list[PastCall] = []
        for at, entry in enumerate(history[cut.start :], cut.start):
            if entry.calls and at < cut.dropped:
                dropped += entry.calls
                continue
            _note_dropped(shown, dropped)
            if entry.calls and at < cut.condensed:
                entry = _condensed(entry)
            elif cut.result_tokens and at == len(history) - 1:
                entry = self._with_results_cut(entry, cut.result_tokens)
            shown.append(entry)
        _note_dropped(shown, dropped)
        return self._generation.encode(shown)

    def _with_results_cut(self, entry: Entry, tokens: int) -> Entry:
        """Its thought and its media go too, where the room is too small for them."""
        reader = ResultReader(self._generation.tokenizer, tokens, modalities=())
        calls = [replace(call, result=reader.fitting(call.result).value) for call in entry.calls]
        if tokens > 1:
            return replace(
                entry, calls=calls, reasoning="" if reader.fitting(entry.reasoning).is_cut else entry.reasoning
            )
        return _condensed(entry)


def _task_start(history: History, starts: list[int]) -> int:
    """The last message may be no more than "go on". So the one before it counts, and any that weren't answered."""
    earlier = list(pairwise(starts))
    task = earlier.pop()[0] if earlier else starts[-1]
    while earlier and not _is_answer(history[earlier[-1][1] - 1]):
        task = earlier.pop()[0]
    return task


def _is_answer(entry: Entry) -> bool:
    """A turn that looped or ran out of tokens in its thought has no text."""
    return entry.role == "assistant" and bool(entry.text) and not entry.calls


def _condensed(step: Entry) -> Entry:
    what = "This result and the thought before it are" if step.reasoning else "This result is"
    note = f"[{what} left out to make room.]"
    stays = [not (call.media or step.reasoning) and len(str(call.result)) <= len(note) for call in step.calls]
    calls = [
        call if stay else replace(call, result=note, media=[]) for call, stay in zip(step.calls, stays, strict=True)
    ]
    return replace(step, reasoning="", calls=calls)


def _note_dropped(shown: History, dropped: list[PastCall]) -> None:
    """After the user's message, since a model imitates whatever stands in its own turn."""
    if dropped and (asked := [at for at, entry in enumerate(shown) if entry.role == "user"]):
        counts = Counter(call.name for call in dropped).most_common(_MOST_NAMES)
        listed = ", ".join(f"{count} of {name}" for name, count in counts)
        note = read_parts(f"[Your earlier calls ({listed}) and their results are left out to make room.]")
        shown[asked[-1]] = replace(shown[asked[-1]], parts=read_parts([*shown[asked[-1]].parts, *note], "\n\n"))
    dropped.clear()


def _log_cut(history: History, cut: Cut) -> None:
    exchanges = sum(entry.role == "user" for entry in history[: cut.start])
    steps = sum(bool(entry.calls) for entry in history[cut.start : cut.condensed])
    log.warning(
        "The context is full. Left out of the prompt: %d old exchanges, the results of %d steps%s.",
        exchanges,
        steps,
        ", and a part of the latest result" if cut.result_tokens else "",
    )
