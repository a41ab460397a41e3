"""The one place that calls the model: on a prompt in chunks, on a token and a draft, or for several turns together."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from itertools import accumulate
from time import perf_counter
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch.nn.functional import pad
from transformers import GenerationConfig

from ..core import internals
from ..core.log import log, log_once
from ..core.model_lock import lock_of
from ..core.models import Observer, runs_only_its_own_code
from ..core.threads import ForkSafeLock
from ..core.types import Kwargs, Model
from . import media
from .attention import is_safe
from .batching.batcher import Batcher, Slot
from .batching.packing import can_pack, packed_inputs
from .chunks import Chunks
from .drafts.costs import Costs
from .kv_states import States
from .media import Media
from .memory import own_layer_types
from .modes import Modes
from .prefix_cache.model_state import ModelState

_CHUNK_IN_A_BATCH = 1024  # since the other turns wait for it
_MOST_KEYS = 65_536  # in a shared pass, which copies them all for each layer
_PER_TOKEN = {"attention_mask": 1, "token_type_ids": 0, "mm_token_type_ids": 0}  # each with its value for new text
_KNOWN = {*_PER_TOKEN, *media.NAMES, "position_ids", "use_cache", "logits_to_keep", internals.CACHE_KEYWORD}
_Value = TypeVar("_Value")


class DecodeStep(NamedTuple):
    runner: "ModelRunner"
    ids: torch.Tensor  # all of the turn's
    tokens: list[int]  # the last of those, and then the draft, which the pass may shorten


class ForwardOutput(NamedTuple):
    """After the last id, and after each drafted one."""

    logits: torch.Tensor
    hidden: torch.Tensor | None  # only for a drafter
    batch_size: int = 1


DecodeBatcher = Batcher[DecodeStep, ForwardOutput]
DraftLogits = tuple[torch.Tensor, list[int]]  # logits, and the draft that they follow


class ModelRunner:
    """Runs the model for one turn."""

    def __init__(
        self, model: Model, ids: torch.Tensor, config: GenerationConfig, kwargs: Kwargs, states: States
    ) -> None:
        self.model, self.states = model, states
        self.costs = Costs()
        self.model_state: ModelState | None = None  # where the cache or a batch counts on it
        self.wants_hidden = False
        self.hidden: torch.Tensor | None = None  # of the latest pass
        self.batch_size = 1  # the turns in that pass
        self.mask: torch.Tensor | None = kwargs.get("attention_mask")
        self.is_bidirectional = getattr(model.config.get_text_config(), "use_bidirectional_attention", "") == "vision"
        self.media = Media(ids[0].tolist(), kwargs, self.is_bidirectional)
        self._kwargs = {name: value for name, value in kwargs.items() if name not in media.NAMES}
        self._prompt = ids
        self._offset = 0 if internals.are_whole(ids, config, self.mask) else states.length  # before the first id
        self._has_known_inputs = all(name in _KNOWN or not torch.is_tensor(value) for name, value in kwargs.items())
        self._chunks = Chunks(model, self._offset + ids.shape[1], config.prefill_chunk_size)
        self.lock = lock_of(model)
        self._may_share = True
        self._is_unobserved = runs_only_its_own_code(model)
        # Inference mode takes a tenth off a step, but its tensors are useless to autograd, so nobody else may get one.
        # The prompt is prefilled without it, since a layer may build something lasting in its first pass.
        self.uses_inference_mode = Modes.of_this_thread().are_default and self._is_unobserved

    @property
    def is_plain(self) -> bool:
        """Whether the ids and media say all: nothing is masked out, and positions count from 0."""
        positions = self._kwargs.get("position_ids")
        counts = positions is None or positions.flatten().tolist() == list(range(self._prompt.shape[1]))
        is_whole = self._has_known_inputs and not self._offset
        return is_whole and counts and (self.mask is None or bool(self.mask.all()))

    @contextmanager
    def in_slot(self, sharing: Hashable | None) -> Iterator[None]:
        """With the other turns on this model that give the same key. With None, by itself."""
        shares = sharing and can_pack(self.model) and self.is_plain
        if sharing and not shares:
            reason = "the prompt has padding or positions of its own" if can_pack(self.model) else "of flash attention"
            log_once(self.model, f"Shared passes are off, because {reason}.")
        self._batcher = _batcher_for(self.model, sharing) if shares else _new_batcher(self.model)
        with self._batcher.slot() as slot:
            self._slot: Slot[DecodeStep, ForwardOutput] = slot
            yield

    def prefill(self, propose: Callable[[], list[int]], is_cancelled: Callable[[], bool]) -> DraftLogits | None:
        """What the cache lacks of the prompt, and a draft where that comes cheap. None if the turn was cancelled."""
        while True:
            length = self.states.length
            chunk = self._chunk_from(length - self._offset)
            is_last = chunk.stop == self._prompt.shape[1]
            draft_ids = self._draft_after(chunk, propose) if is_last else []
            try:
                if is_last:
                    output = self._alone(partial(self._forward_row, self._prompt, chunk, draft_ids))
                    break
                self._alone(partial(self._fill_cache, chunk))
            except RuntimeError as error:
                if not (self._can_be_cut and self._chunks.shrink(error, len(chunk))):
                    raise
                self.states.undo_failed_pass(length)
            if is_cancelled():
                return None
        self._chunks.remember()
        self.hidden, self.batch_size = output.hidden, self._batcher.slots
        return output.logits, draft_ids

    def _fill_cache(self, chunk: range) -> None:
        """A chunk before the last leaves only keys and values, so its pass ends with the last layer that has its own.

        That spares the output head, and 20 of E2B's 35 layers. A hook or a wrapper might miss them, and so gets them.
        """
        decoder = self.model.get_decoder()
        first_unneeded = [*decoder.layers, decoder.norm][len(own_layer_types(self.model))]
        with ExitStack() as stack:
            if self._is_unobserved:
                stack.enter_context(suppress(_CacheIsFilled))
                stack.enter_context(first_unneeded.register_forward_pre_hook(Observer(_end_pass)))
            self._forward_row(self._prompt[:, : chunk.stop], chunk, [])

    @property
    def _can_be_cut(self) -> bool:
        return self._has_known_inputs and not (self._offset and self.media.has_pictures(range(self._prompt.shape[1])))

    def _chunk_from(self, start: int) -> range:
        """The longest of a safe length that fits and splits no medium. Failing that, the shortest that doesn't fit."""
        length, size = self._prompt.shape[1], self._chunks.size
        if not self._can_be_cut or start >= length:
            return range(start, length)
        end = min(start + (min(size, _CHUNK_IN_A_BATCH) if self._batcher.slots > 1 else size), length)
        while (end := self.media.cut_before(end)) > start:
            if is_safe(end - start):
                return range(start, end)
            end -= 1
        end = self.media.cut_after(start + 1)
        while end < length and not is_safe(end - start):
            end = self.media.cut_after(end + 1)
        return range(start, end)

    def _draft_after(self, chunk: range, propose: Callable[[], list[int]]) -> list[int]:
        # With no mask, transformers skips the shared-KV layers for the prompt only if it keeps a single position.
        is_dear = not self.states.length and self.model.config.get_text_config().num_kv_shared_layers
        draft_ids = [] if is_dear else propose()
        # With a mask, those layers get only the last token and the draft.
        while draft_ids and not (is_safe(len(chunk) + len(draft_ids)) and is_safe(1 + len(draft_ids))):
            draft_ids = draft_ids[:-1]
        return draft_ids

    def decode(self, ids: torch.Tensor, last: int, draft_ids: list[int]) -> DraftLogits:
        step, length, output = DecodeStep(self, ids, [last, *draft_ids]), self.states.length, None
        if self._may_share:
            with self.lock.released():
                output = self._batcher.together(self._slot, step)
        if output is None:
            self._may_share = False
            self.states.rewind(length)
            (output,) = self._alone(partial(_run, [step]))
        self.hidden, self.batch_size = output.hidden, output.batch_size
        return output.logits, step.tokens[1:]

    def _alone(self, work: Callable[[], _Value]) -> _Value:
        with self.lock.released(), self._batcher.alone(self._slot), self.lock.held():
            return work()

    def take_back(self, count: int) -> None:
        if count:
            self.states.rewind(self.states.length - count)

    def forward_alone(self, step: DecodeStep) -> ForwardOutput:
        return self._forward_row(step.ids, None, step.tokens[1:])

    def _forward_row(self, ids: torch.Tensor, chunk: range | None, draft_ids: list[int]) -> ForwardOutput:
        if draft_ids:
            ids = torch.cat([ids, ids.new_tensor([draft_ids])], 1)
        kwargs = _resized(self._kwargs, ids.shape[1] - self._prompt.shape[1])
        if "logits_to_keep" in kwargs:
            kwargs["logits_to_keep"] = len(draft_ids) + 1
        inputs = self.model.prepare_inputs_for_generation(
            ids,
            next_sequence_length=(len(chunk) if chunk else 1) + len(draft_ids),
            is_first_iteration=bool(chunk),
            **kwargs,
            **(self.media.inputs(chunk) if chunk else {}),
        )
        if chunk and chunk.start and inputs.get("mm_token_type_ids") is not None:
            # These let a picture's tokens see each other. The mask counts them from the prompt's start.
            is_needed = self.is_bidirectional and self.media.has_pictures(chunk)
            inputs["mm_token_type_ids"] = kwargs["mm_token_type_ids"] if is_needed else None
        logits, hidden = _forward([self], inputs)
        return ForwardOutput(
            logits[:, -len(draft_ids) - 1 :], None if hidden is None else hidden[:, -len(draft_ids) - 1 :]
        )


class _CacheIsFilled(Exception):
    pass


def _end_pass(*_: object) -> None:
    raise _CacheIsFilled


def _run(steps: list[DecodeStep]) -> list[ForwardOutput]:
    outputs: list[ForwardOutput] = []
    with steps[0].runner.lock.held():
        while len(outputs) < len(steps):
            outputs += _timed(_next_batch(steps[len(outputs) :]))
    return outputs


def _next_batch(steps: list[DecodeStep]) -> list[DecodeStep]:
    """The first steps that one pass can take. For a safe length, a draft loses a token, or else a turn waits."""
    keys = accumulate(step.ids.shape[1] for step in steps)
    batch = [step for step, total in zip(steps, keys, strict=True) if total <= _MOST_KEYS] or steps[:1]
    if is_safe(sum(len(step.tokens) for step in batch)):
        return batch
    longest = max((step.tokens for step in batch), key=len)
    if len(longest) == 1:
        return batch[:-1]
    longest.pop()
    return batch


def _timed(steps: list[DecodeStep]) -> list[ForwardOutput]:
    runner, tokens, started = steps[0].runner, sum(len(step.tokens) for step in steps), perf_counter()
    mode = torch.inference_mode() if all(step.runner.uses_inference_mode for step in steps) else nullcontext()
    with internals.decoding_kernel(runner.model, tokens), mode:
        outputs = _forward_batch(steps) if len(steps) > 1 else [runner.forward_alone(steps[0])]
    if runner.costs.has_clock:
        outputs[0].logits[0, 0, 0].item()  # only now has a GPU surely done the pass
        runner.costs.record(len(steps), tokens - len(steps), perf_counter() - started)
    return outputs


def _forward_batch(steps: list[DecodeStep]) -> list[ForwardOutput]:
    model, tokens = steps[0].runner.model, [step.tokens for step in steps]
    inputs = packed_inputs(model, [step.runner.states.cache for step in steps], tokens, steps[0].ids.device)
    logits, hidden = _forward([step.runner for step in steps], inputs)
    counts = list(map(len, tokens))
    hiddens = [None] * len(steps) if hidden is None else hidden.split(counts, 1)
    return [ForwardOutput(*pair, len(steps)) for pair in zip(logits.split(counts, 1), hiddens, strict=True)]


def _forward(runners: list[ModelRunner], inputs: Kwargs) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The last hidden states are taken at the head, since `output_hidden_states` makes a prompt three times as dear."""
    model, hidden = runners[0].model, []
    states = [runner.model_state for runner in runners if runner.model_state]
    with ExitStack() as hooks:
        if any(runner.wants_hidden for runner in runners):
            take = Observer(lambda _, arguments: hidden.append(arguments[0]))
            hooks.enter_context(model.get_output_embeddings().register_forward_pre_hook(take))
        if states:
            hooks.enter_context(states[0].watching())  # the turns of a batch began in the same state
        logits = model(**inputs, return_dict=True).logits
    for state in states[1:]:
        state.was_disturbed |= states[0].was_disturbed
    return logits, hidden[0] if hidden else None


def _resized(prompt_kwargs: Kwargs, more: int) -> dict[str, Any]:
    """For that many ids more than the prompt has, or fewer."""
    kwargs = dict(prompt_kwargs)
    for name, filler in _PER_TOKEN.items():
        if kwargs.get(name) is not None:
            kwargs[name] = pad(kwargs[name], (0, more), value=filler)
    if (positions := kwargs.get("position_ids")) is not None and more < 0:
        kwargs["position_ids"] = positions[..., :more]
    elif positions is not None:
        later = positions[..., -1:] + torch.arange(1, more + 1, device=positions.device)
        kwargs["position_ids"] = torch.cat([positions, later], -1)
    return kwargs


_batchers: WeakKeyDictionary[Model, WeakValueDictionary[Hashable, DecodeBatcher]] = WeakKeyDictionary()
_batchers_lock = ForkSafeLock()


def _batcher_for(model: Model, key: Hashable) -> DecodeBatcher:
    with _batchers_lock:
        return _batchers.setdefault(model, WeakValueDictionary()).setdefault(key, _new_batcher(model))


def _new_batcher(model: Model) -> DecodeBatcher:
    def report(error: Exception) -> None:
        name = type(error).__name__
        log_once(model, f"Shared passes are off for the turns of a shared pass that failed with {name}.")
        log.debug("The shared pass raised:", exc_info=error)

    return Batcher(_run, report)
