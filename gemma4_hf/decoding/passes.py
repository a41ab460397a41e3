"""The one place that calls the model: on a prompt in pieces, on a token and a guess, or for several turns together."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from time import perf_counter
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch.nn.functional import pad

from ..hooks.checks import check_count
from ..tools.hints import Model
from . import internals, media
from .costs import Costs
from .media import Media
from .meeting import Meeting, Seat
from .models import runs_only_its_own_code
from .modes import Modes
from .packing import can_pack, packed_inputs
from .states import States

PIECE = 4096  # tokens of a prompt. Attention's memory grows with a piece times the prompt
_PIECE_IN_COMPANY = 1024  # since the other turns wait for it
_MOST_KEYS = 65_536  # in a shared pass, which copies them all for each layer
_PER_TOKEN = {"attention_mask": 1, "token_type_ids": 0, "mm_token_type_ids": 0}  # each with its value for new text
_KNOWN = {*_PER_TOKEN, *media.NAMES, "position_ids", "use_cache", "logits_to_keep", internals.CACHE_KEYWORD}


class Step(NamedTuple):
    reader: "Reader"
    ids: torch.Tensor  # all of the turn's
    tokens: list[int]  # the last of those, and then the guess


class Output(NamedTuple):
    """After the last id, and after each guessed one."""

    logits: torch.Tensor
    hidden: torch.Tensor | None  # only for a drafter
    company: int = 1


Table = Meeting[Step, Output]
Read = tuple[torch.Tensor, list[int]]  # logits, and the guess that they follow


class Reader:
    """Runs the model for one turn."""

    def __init__(self, model: Model, ids: torch.Tensor, config: Any, kwargs: dict[str, Any], states: States) -> None:
        self.model, self.states = model, states
        self.costs = Costs()
        self.wants_hidden = False
        self.hidden: torch.Tensor | None = None  # of the latest pass
        self.company = 1  # the turns in that pass
        self.mask: torch.Tensor | None = kwargs.get("attention_mask")
        self.is_bidirectional = getattr(model.config.get_text_config(), "use_bidirectional_attention", "") == "vision"
        self.media = Media(ids[0].tolist(), kwargs, self.is_bidirectional)
        self._kwargs = {name: value for name, value in kwargs.items() if name not in media.NAMES}
        self._prompt = ids
        self._offset = 0 if internals.are_whole(ids, config, self.mask) else states.length  # before the first id
        self._has_known_inputs = all(name in _KNOWN or not torch.is_tensor(value) for name, value in kwargs.items())
        self._piece = check_count("prefill_chunk_size", config.prefill_chunk_size or PIECE, minimum=1)
        self._may_share = True
        # Inference mode takes a tenth off a step, but its tensors are useless to autograd, so nobody else may get one.
        # The prompt is read without it, since a layer may build something lasting in its first pass.
        self.uses_inference_mode = Modes.of_this_thread().are_default and runs_only_its_own_code(model)

    @property
    def is_plain(self) -> bool:
        """Whether the ids and media say all: nothing is masked out, and positions count from 0."""
        positions = self._kwargs.get("position_ids")
        counts = positions is None or positions.flatten().tolist() == list(range(self._prompt.shape[1]))
        is_whole = self._has_known_inputs and not self._offset
        return is_whole and counts and (self.mask is None or bool(self.mask.all()))

    @contextmanager
    def seated(self, sharing: Hashable | None) -> Iterator[None]:
        """With the other turns on this model that give the same key. With None, by itself."""
        shares = sharing and can_pack(self.model) and self.is_plain
        self._table = _table(self.model, sharing) if shares else Meeting(_run)
        with self._table.seat() as seat:
            self._seat: Seat[Step, Output] = seat
            yield

    def read_prompt(self, guess: Callable[[], list[int]], is_cancelled: Callable[[], bool]) -> Read | None:
        """What the cache lacks of it, and a guess where that comes cheap. None if the turn was cancelled."""
        length = self._prompt.shape[1]
        while (end := self._end_of_piece(start := self.states.length - self._offset)) < length:
            self._table.alone(self._seat, partial(self._read, self._prompt[:, :end], range(start, end), []))
            if is_cancelled():
                return None
        # With no mask, transformers skips the shared-KV layers for the prompt only if it keeps a single position.
        is_dear = not self.states.length and self.model.config.get_text_config().num_kv_shared_layers
        block = [] if is_dear else guess()
        output = self._table.alone(self._seat, partial(self._read, self._prompt, range(start, length), block))
        self.hidden, self.company = output.hidden, self._table.seats
        return output.logits, block

    def _end_of_piece(self, start: int) -> int:
        if not self._has_known_inputs or (self._offset and self.media.has_pictures(range(self._prompt.shape[1]))):
            return self._prompt.shape[1]
        end = start + (min(self._piece, _PIECE_IN_COMPANY) if self._table.seats > 1 else self._piece)
        return before if (before := self.media.cut_before(end)) > start else self.media.cut_after(end)

    def read_step(self, ids: torch.Tensor, last: int, block: list[int]) -> Read:
        step, length = Step(self, ids, [last, *block]), self.states.length
        output = self._table.together(self._seat, step) if self._may_share else None
        if output is None:
            self._may_share = False
            self.states.rewind(length)
            (output,) = self._table.alone(self._seat, partial(_run, [step]))
        self.hidden, self.company = output.hidden, output.company
        return output.logits, block

    def take_back(self, count: int) -> None:
        if count:
            self.states.rewind(self.states.length - count)

    def read_alone(self, step: Step) -> Output:
        return self._read(step.ids, None, step.tokens[1:])

    def _read(self, ids: torch.Tensor, piece: range | None, block: list[int]) -> Output:
        if block:
            ids = torch.cat([ids, ids.new_tensor([block])], 1)
        kwargs = _resized(self._kwargs, ids.shape[1] - self._prompt.shape[1])
        if "logits_to_keep" in kwargs:
            kwargs["logits_to_keep"] = len(block) + 1
        inputs = self.model.prepare_inputs_for_generation(
            ids,
            next_sequence_length=(len(piece) if piece else 1) + len(block),
            is_first_iteration=bool(piece),
            **kwargs,
            **(self.media.inputs(piece) if piece else {}),
        )
        if piece and piece.start and inputs.get("mm_token_type_ids") is not None:
            # These let a picture's tokens see each other. The mask counts them from the prompt's start.
            is_needed = self.is_bidirectional and self.media.has_pictures(piece)
            inputs["mm_token_type_ids"] = kwargs["mm_token_type_ids"] if is_needed else None
        logits, hidden = _forward(self.model, inputs, self.wants_hidden)
        return Output(logits[:, -len(block) - 1 :], None if hidden is None else hidden[:, -len(block) - 1 :])


def _run(steps: list[Step]) -> list[Output]:
    groups: list[list[Step]] = [[]]
    for step in steps:
        if groups[-1] and sum(one.ids.shape[1] for one in (*groups[-1], step)) > _MOST_KEYS:
            groups.append([])
        groups[-1].append(step)
    return [output for group in groups for output in _timed(group)]


def _timed(steps: list[Step]) -> list[Output]:
    reader, tokens, started = steps[0].reader, sum(len(step.tokens) for step in steps), perf_counter()
    mode = torch.inference_mode() if all(step.reader.uses_inference_mode for step in steps) else nullcontext()
    with internals.decoding_kernel(reader.model, tokens), mode:
        outputs = _read_together(steps) if len(steps) > 1 else [reader.read_alone(steps[0])]
    if reader.costs.has_clock:
        outputs[0].logits[0, 0, 0].item()  # only now has a GPU surely done the pass
        reader.costs.record(len(steps), tokens - len(steps), perf_counter() - started)
    return outputs


def _read_together(steps: list[Step]) -> list[Output]:
    model, tokens = steps[0].reader.model, [step.tokens for step in steps]
    inputs = packed_inputs(model, [step.reader.states.cache for step in steps], tokens, steps[0].ids.device)
    logits, hidden = _forward(model, inputs, any(step.reader.wants_hidden for step in steps))
    counts = list(map(len, tokens))
    hiddens = [None] * len(steps) if hidden is None else hidden.split(counts, 1)
    return [Output(*pair, len(steps)) for pair in zip(logits.split(counts, 1), hiddens, strict=True)]


def _forward(model: Model, inputs: dict[str, Any], wants_hidden: bool) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The last hidden states are taken at the head, since `output_hidden_states` makes a prompt three times as dear."""
    hidden, thread = [], threading.get_ident()

    def take(_: object, arguments: tuple[torch.Tensor, ...]) -> None:
        if threading.get_ident() == thread:
            hidden.append(arguments[0])

    with model.get_output_embeddings().register_forward_pre_hook(take) if wants_hidden else nullcontext():
        return model(**inputs, return_dict=True).logits, hidden[0] if hidden else None


def _resized(prompt_kwargs: dict[str, Any], more: int) -> dict[str, Any]:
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


_tables: WeakKeyDictionary[Model, WeakValueDictionary[Hashable, Table]] = WeakKeyDictionary()
_tables_lock = threading.Lock()


def _table(model: Model, key: Hashable) -> Table:
    with _tables_lock:
        return _tables.setdefault(model, WeakValueDictionary()).setdefault(key, Meeting(_run))
