"""The decoding loop. It differs from transformers' own only in how many positions a forward pass takes.

Each round takes the draft that is worth most, and gives it to one forward pass with the last token. It then writes one
position at a time through the hooks, stops at the first token that differs from the draft, and takes the rest back out
of the KV cache. Every token is chosen from the model's own logits, so a draft changes nothing but the time.
"""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from transformers import DynamicCache, GenerationConfig, LogitsProcessor, LogitsProcessorList, StoppingCriteriaList
from transformers.generation.streamers import BaseStreamer

from ..core import internals
from ..core.log import log_once
from ..core.model_lock import lock_of
from ..core.models import adapts_only_weights, obstacle_to_our_loop, warn_of_training_mode
from ..core.types import Kwargs, Model, Tokenizer
from ..hooks.samplers import draw
from ..parsing.vocabulary import vocabulary_of
from ..tools.response_schema import SchemaSpec, read_answer
from ..tools.tool import ToolSpecs, read_tools
from .attention import safe_attention
from .drafts.costs import measured_costs
from .drafts.drafter import DrafterProposer
from .drafts.ngram import NgramProposer
from .drafts.proposer import FILLER, DraftHistory, Proposer
from .drafts.structure import StructureProposer
from .forward import ModelRunner
from .kv_states import States
from .modes import Modes
from .prefix_cache.cache import CacheLease, PromptCache
from .prefix_cache.model_state import ModelState
from .stock_loop import run_stock_loop

_PerToken = tuple[torch.Tensor, ...] | None


@dataclass
class TurnContext:
    """What one of our entry points tells the loop, which `generate()` would not pass on."""

    model: Model  # with whatever wraps it
    arguments: Kwargs  # those of generate()
    cache: PromptCache | None = None
    media: Kwargs = field(default_factory=dict)  # kept from generate(), which would encode them all again
    cancelled: threading.Event = field(default_factory=threading.Event)
    first_processor: LogitsProcessor | None = None  # before even those that generate() makes
    cached_tokens: int = 0  # set by the loop


@contextmanager
def running(model: Model) -> Iterator[None]:
    """Around whatever of ours generates with this model."""
    with lock_of(model).held(), safe_attention():
        yield


class _Writer:
    """Takes one position at a time through the processors, the criteria and the streamer, as the stock loop does."""

    def __init__(
        self,
        ids: torch.Tensor,
        config: GenerationConfig,
        streamer: BaseStreamer | None,
        logits_processor: LogitsProcessorList,
        stopping_criteria: StoppingCriteriaList,
    ) -> None:
        self.ids = ids
        self.written: list[int] = []
        self.is_done = False
        self.calls_model = config.guidance_scale not in (None, 1)  # as that one's processor does
        self._config, self._streamer = config, streamer
        self._processors, self._criteria = logits_processor, stopping_criteria
        self._scores: _PerToken = () if config.return_dict_in_generate and config.output_scores else None
        self._logits: _PerToken = () if config.return_dict_in_generate and config.output_logits else None

    @property
    def room(self) -> int:
        """For drafted tokens: a pass always writes one more than it finds right."""
        return max(int(self._config.max_length) - self.ids.shape[1] - 1, 0)

    def write(self, logits: torch.Tensor, draft: list[int]) -> list[int]:
        """A token from each position's logits, for as long as the tokens are those that were drafted."""
        written = [self._write_one(logits[:, 0])]
        while not self.is_done and written == draft[: len(written)]:
            written.append(self._write_one(logits[:, len(written)]))
        self.written += written
        return written

    def _write_one(self, logits: torch.Tensor) -> int:
        logits = logits.to(copy=True, dtype=torch.float32, device=self.ids.device)
        scores = self._processors(self.ids, logits)  # type: ignore[arg-type]  # it asks for legacy tensor classes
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

    def finish(self, cache: DynamicCache) -> internals.Output:
        if self._streamer is not None:
            self._streamer.end()
        if not self._config.return_dict_in_generate:
            return self.ids
        return internals.output_of(self.ids, self._scores, self._logits, cache)


class Drafts:
    """Speculative decoding for `generate()`: `model.generate(..., custom_generate=Drafts(tokenizer, tools))`.

    It drafts the next tokens and checks them in one forward pass, so the output is that of the ordinary loop. Drafts
    come from the conversation, from the schemas, from earlier turns that went through this object, and from Google's
    drafter if `generate()` is given one as `assistant_model`. Long prompts are prefilled in chunks. Where this loop
    can't run, as for a batch or a static cache, the ordinary one does.

    Args:
        tokenizer: A tokenizer or processor.
        tools: Functions or schemas, to draft calls from.
        response_schema: A JSON Schema or type, to draft the answer from.
        adaptive: Time the model's passes, draft only as much as pays, and share passes with turns that run at the same
            time. With False it always drafts and never shares, so that a run repeats exactly.
    """

    _drafts_from_text = True

    def __init__(
        self,
        tokenizer: Tokenizer,
        tools: ToolSpecs | None = None,
        response_schema: SchemaSpec = None,
        adaptive: bool = True,
    ) -> None:
        vocabulary_of(tokenizer)
        answer = read_answer(response_schema)
        self._tokenizer, self._tools = tokenizer, read_tools(tools) or []
        self._answer = answer.schema if answer else None
        self._adaptive = adaptive
        self._history = DraftHistory()
        self._context: TurnContext | None = None

    def clear(self) -> None:
        """Forget the earlier turns that drafts are made from."""
        self._history.clear()

    def _for(self, context: TurnContext) -> "Drafts":
        twin = copy(self)
        twin._context = context
        return twin

    def __call__(
        self,
        model: Model,
        input_ids: torch.Tensor,
        logits_processor: LogitsProcessorList,
        stopping_criteria: StoppingCriteriaList,
        generation_config: GenerationConfig,
        **model_kwargs: Any,
    ) -> internals.Output:
        context = self._context or _context_on_stack()
        if context.first_processor:
            logits_processor = LogitsProcessorList([context.first_processor, *logits_processor])
        hooks: Kwargs = {"logits_processor": logits_processor, "stopping_criteria": stopping_criteria}
        extras = internals.loop_arguments(model, context.arguments)
        if context.media:
            model_kwargs.pop(internals.ENCODED_MEDIA, None)
            model_kwargs |= context.media
        if len(input_ids) > 1:
            log_once(model, "Drafts and the prompt cache are off for a batch of several sequences.", logging.INFO)
        elif reason := _obstacle([model, context.model], generation_config, model_kwargs, extras):
            log_once(model, f"Drafts, the prompt cache and shared passes are off, because {reason}.")
        else:
            writer = _Writer(input_ids, generation_config, context.arguments.get("streamer"), **hooks)
            with running(model), States(model_kwargs[internals.CACHE_KEYWORD]) as states:
                self._decode(ModelRunner(model, input_ids, generation_config, model_kwargs, states), writer, context)
                states.hand_back()
            return writer.finish(states.cache)
        may_chunk = adapts_only_weights(model) and adapts_only_weights(context.model)
        with running(model):
            return run_stock_loop(model, input_ids, generation_config, extras, {**hooks, **model_kwargs}, may_chunk)

    def _decode(self, runner: ModelRunner, writer: _Writer, context: TurnContext) -> None:
        state = runner.model_state = ModelState(runner.model) if context.cache or self._adaptive else None
        lease = _lease(context.cache, runner)
        if self._adaptive:
            runner.costs = measured_costs(runner.model)
        prompt = writer.ids[0].cpu().numpy().astype(np.int32)
        ngrams, proposers = NgramProposer(prompt, self._history), list[Proposer]()
        if self._drafts_from_text:
            tally = self._history.tally
            proposers += ngrams, StructureProposer(self._tokenizer, self._tools, self._answer, prompt, ngrams, tally)
        if (drafter := context.arguments.get("assistant_model")) is not None:
            proposers.append(DrafterProposer(drafter, runner))

        def propose() -> list[int]:
            drafts = [*(proposer.propose() for proposer in proposers), FILLER]
            worths = [runner.costs.worth_checking(draft, writer.room, runner.batch_size) for draft in drafts]
            _, count = best = max(worths)
            return drafts[worths.index(best)].ids(count) if count else []

        sharing = (state.key, Modes.of_this_thread().key) if self._adaptive and state and state.key else None
        hooks_need_lock = runner.lock.covers_hooks or writer.calls_model
        with runner.in_slot(sharing):
            with lease.prefilling(context.cancelled.is_set) if lease else nullcontext():
                context.cached_tokens = runner.states.length
                checked = runner.prefill(propose, context.cancelled.is_set)
            while checked:
                logits, draft = checked
                with nullcontext() if hooks_need_lock else runner.lock.released():
                    written = writer.write(logits, draft)
                runner.take_back(len(draft) + 1 - len(written))
                for proposer in proposers:
                    proposer.take(written)
                checked = None if writer.is_done else runner.decode(writer.ids, written[-1], propose())
        if self._drafts_from_text:
            ngrams.remember()
        if lease:
            lease.end(writer.written)


class OwnDrafts(Drafts):
    """The loop of our entry points, which prefills in chunks and uses the cache even with `drafts=False`."""

    def __init__(self, tokenizer: Tokenizer, tools: ToolSpecs, response_schema: SchemaSpec, drafts: bool | str) -> None:
        super().__init__(tokenizer, tools, response_schema, adaptive=bool(drafts) and drafts != "always")
        self._drafts_from_text = bool(drafts)

    def _for(self, context: TurnContext) -> Drafts:
        twin = super()._for(context)
        twin._history = context.cache._history if context.cache else self._history
        return twin


def _context_on_stack() -> TurnContext:
    """For a `Drafts` that the user handed to `generate()`."""
    models, arguments = internals.generate_call()
    warn_of_training_mode(models[0])
    return TurnContext(models[-1], arguments)


def _obstacle(models: list[Model], config: GenerationConfig, model_kwargs: Kwargs, extras: Kwargs) -> str | None:
    for model in models:
        if reason := obstacle_to_our_loop(model, {"generation_config": config, **extras}):
            return reason
    if not internals.can_rewind(model_kwargs.get(internals.CACHE_KEYWORD)):
        return "this kind of KV cache can't take back a wrong draft"
    if config.output_attentions or config.output_hidden_states:
        return "attentions or hidden states are asked for"
    if any(model_kwargs.get(name) is not None for name in ("inputs_embeds", "per_layer_inputs")):
        return "the prompt is given as embeddings"
    return None


def _lease(cache: PromptCache | None, runner: ModelRunner) -> CacheLease | None:
    if not (cache and runner.model_state and runner.model_state.key):
        return None
    if runner.states.length or not (runner.is_plain and runner.media.has_digests):
        log_once(cache, "The prompt cache is off for a turn that brings its own KV cache, mask or positions.")
        return None
    return CacheLease(cache, runner.model, runner.model_state, runner.media, runner.states)
