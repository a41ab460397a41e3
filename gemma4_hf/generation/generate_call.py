"""One call of `generate()`: its arguments, with hooks that are told what we know, and the replies in its output."""

import threading
from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import replace
from time import perf_counter
from typing import Any

import torch
from transformers import LogitsProcessor, LogitsProcessorList, StoppingCriteria, StoppingCriteriaList

from ..core.internals import is_drafter
from ..core.log import log, log_once
from ..core.model_lock import lock_of
from ..core.models import input_device, warn_of_training_mode
from ..core.types import Kwargs
from ..decoding.loop import TurnContext
from ..decoding.prefix_cache.cache import PromptCache
from ..hooks.criteria import AnswerStopCriteria, MaxToolCallsCriteria
from ..hooks.logprobs import LogprobRecorder
from ..hooks.repetition import RepetitionCriteria
from ..hooks.samplers import PenaltiesLogitsProcessor, SeededSampler
from ..hooks.tracker import reasoning_tokens
from ..parsing.markers import END_IDS, PAD
from ..parsing.parser import as_prompt, read_ids
from ..parsing.reply import Reply, Usage
from ..parsing.vocabulary import vocabulary_of
from .generation import Generation

_RECORDS_GRAPHS_ON_ANY_THREAD = "2.13"


class GenerateCall:
    """`seeds` are for the rows, in place of the options' one. `start` is the width of the prompts."""

    def __init__(
        self,
        generation: Generation,
        start: int,
        processors: Iterable[LogitsProcessor] = (),
        seeds: Sequence[int] = (),
        cancelled: threading.Event | None = None,
    ) -> None:
        warn_of_training_mode(generation.model)
        self._generation, self._start = generation, start
        self._processors, self._seeds = list(processors), seeds or generation.seeds()
        self._clock = _Clock(cancelled or threading.Event())
        self._context: TurnContext | None = None
        self.recorder: LogprobRecorder | None = None

    def arguments(self, more: Kwargs, cache: PromptCache | None = None, media: Kwargs | None = None) -> dict[str, Any]:
        """The caller's arguments and `more`, with our hooks after theirs, all three end tokens, and a limit."""
        generation = self._generation
        arguments = {**generation.options.generate, **more}
        arguments["logits_processor"] = LogitsProcessorList([*(arguments.get("logits_processor") or ()), *self._ours()])
        theirs = arguments.get("stopping_criteria") or ()
        arguments["stopping_criteria"] = StoppingCriteriaList([*theirs, *self._criteria()])
        if (alternatives := generation.options.alternatives) is not None:
            self.recorder = LogprobRecorder(vocabulary_of(generation.tokenizer), alternatives)
        if generation.loop:
            if (generation.setting("num_return_sequences") or 1) > 1 and is_drafter(arguments.get("assistant_model")):
                del arguments["assistant_model"]
                log_once(generation.model, "The drafter is not used, because several sequences are returned.")
            cancelled = self._clock.cancelled
            self._context = TurnContext(generation.model, dict(arguments), cache, media or {}, cancelled, self.recorder)
            arguments["custom_generate"] = generation.loop._for(self._context)
        settings = self._settings()
        if arguments.get("generation_config") is None:
            return arguments | settings
        # generate() deprecates settings beside a config, so ours go into a copy of it.
        arguments["generation_config"] = deepcopy(arguments["generation_config"])
        vars(arguments["generation_config"]).update(settings)
        if generation.model.generation_config.stop_strings:  # which would fill the copy's None again
            arguments["stop_strings"] = None
        return arguments | {name: value for name, value in settings.items() if name in arguments}

    def _settings(self) -> dict[str, object]:
        generation, given = self._generation, self._generation.options.generate
        # The pad is always Gemma's own. With an end token for a pad, a row that was cut short would look finished.
        settings: dict[str, object] = {"eos_token_id": [*generation.endings.ends, *END_IDS], "pad_token_id": PAD.id}
        if generation.endings.stop_strings:
            settings["stop_strings"] = None  # transformers' own criterion would fire in thoughts and calls too
        max_length = given.get("max_length") or getattr(given.get("generation_config"), "max_length", None)
        if generation.default_limit and not (max_length or generation.setting("max_new_tokens")):
            settings["max_new_tokens"] = generation.default_limit
        # Each turn has a thread of its own, on which an older torch may fail to record a CUDA graph for a static cache.
        if input_device(generation.model).type == "cuda" and torch.__version__ < _RECORDS_GRAPHS_ON_ANY_THREAD:
            settings["disable_compile"] = generation.setting("disable_compile") is not False
        return settings

    def _ours(self) -> list[LogitsProcessor]:
        generation = self._generation
        processors = [*generation.processors, *self._processors]
        if generation.penalties:
            processors.insert(0, PenaltiesLogitsProcessor(generation.penalties, self._start))
        if self._seeds and generation.setting("do_sample"):
            processors.append(SeededSampler(self._seeds, generation.setting))
        return processors

    def _criteria(self) -> list[StoppingCriteria]:
        generation, options = self._generation, self._generation.options
        criteria: list[StoppingCriteria] = [RepetitionCriteria()] if options.stop_loops else []
        if not options.parallel and not (options.tools and options.constrain):  # or a processor sees to it
            criteria.append(MaxToolCallsCriteria(1))
        if (stops := generation.endings.stop_strings) or not options.parallel:
            tools = options.tools_to_parse
            criteria.append(AnswerStopCriteria(generation.tokenizer, self._start, tools, stops, not options.parallel))
        return [*criteria, self._clock]

    def read_reply(self, ids: torch.Tensor, row: int) -> Reply:
        """The reply in one row of the output, for a call that had no streamer of ours."""
        generation, vocabulary = self._generation, vocabulary_of(self._generation.tokenizer)
        prompt, tools = as_prompt(ids[: self._start], vocabulary), generation.options.tools_to_parse
        reply = read_ids(ids[self._start :].tolist(), vocabulary, prompt, tools, generation.endings, generation.rules)
        return self.completed(reply, ids, row)

    def completed(self, reply: Reply, ids: torch.Tensor, row: int) -> Reply:
        """Add what the parser can't know."""
        ids = ids[: self._start + (reply.completion_tokens or 0)]
        if self._clock.cancelled.is_set():
            reply = replace(reply, finish_reason="cancelled")
        # The guard is asked again, since hooks may run a step that is then discarded, and so can't keep a verdict.
        elif self._generation.options.stop_loops and RepetitionCriteria()(ids[None]):
            reply = replace(reply, finish_reason="loop")
        whole = ids.tolist()
        if self.recorder:
            written = enumerate(whole[self._start :])
            with lock_of(self._generation.model).held():
                reply = replace(reply, logprobs=[self.recorder.settle(row, *token) for token in written])
        usage = Usage(
            reply.prompt_tokens or 0,
            self._context.cached_tokens if self._context else 0,
            reply.completion_tokens or 0,
            reasoning_tokens(whole, self._start),
            self._clock.first_token,
            self._clock.last_token,
        )
        _log_turn(reply, usage)
        return self._generation.with_parsed(replace(reply, usage=usage))


class _Clock(StoppingCriteria):
    """Times the tokens, and stops a turn that is cancelled."""

    def __init__(self, cancelled: threading.Event) -> None:
        self.cancelled, self._started = cancelled, perf_counter()
        self.first_token = self.last_token = 0.0

    def __call__(self, input_ids: torch.Tensor, scores: object, **kwargs: object) -> torch.Tensor:
        self.last_token = perf_counter() - self._started
        self.first_token = self.first_token or self.last_token
        return torch.full((len(input_ids),), self.cancelled.is_set(), device=input_ids.device)


def _log_turn(reply: Reply, usage: Usage) -> None:
    log.debug("The turn ended with %s, and %s. The model wrote: %r", reply.finish_reason, usage, reply.raw)
    for call in reply.tool_calls:
        log.debug("It calls %s with %r. Repairs: %s.", call.name, call.arguments, ", ".join(call.repairs) or "none")
    for invalid in reply.invalid_calls:
        log.debug("A call is invalid, because %r.", invalid.reason)
