"""From options to the arguments of `generate()`, and from its output to replies."""

from collections.abc import Iterable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from transformers import LogitsProcessorList, StoppingCriteriaList

from ..decoding.loop import Drafts, OwnDrafts
from ..decoding.models import check_length, decodes_plainly, input_device, is_patched, setting, uses_plain_loop
from ..decoding.packing import can_pack
from ..decoding.sizes import Sizes
from ..hooks.budget import ThinkingBudgetLogitsProcessor
from ..hooks.criteria import MaxToolCallsCriteria
from ..hooks.grammar.checking import CallChecker
from ..hooks.repetition import RepetitionCriteria
from ..hooks.stop_strings import AnswerStopCriteria
from ..hooks.tool_calls import ToolCallLogitsProcessor, YieldingToolCallLogitsProcessor
from ..parsing.calls.call import CallRules
from ..parsing.endings import Endings
from ..parsing.markers import END_IDS, PAD
from ..parsing.parser import as_prompt, read_ids
from ..parsing.reply import Reply
from ..parsing.vocabulary import vocabulary_of
from ..prompts.build import encode_chat
from ..prompts.history import Messages
from ..tools.hints import Model, Tokenizer
from .options import Options

MAX_NEW_TOKENS = 4096  # transformers' own default of 20 would cut off nearly every thought
_RECORDS_GRAPHS_ON_ANY_THREAD = "2.13"


class Generation:
    """A model with its options and hooks, ready to run on any prompt."""

    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        options: Options,
        default_limit: int | None = MAX_NEW_TOKENS,
        checks_calls: bool = False,
    ) -> None:
        """With `checks_calls`, a call that doesn't fit its whole schema is invalid, whatever `constrain` says."""
        if not hasattr(model, "generate"):
            raise TypeError(
                f"Expected a loaded model, not {type(model).__name__}. Pass the model first, then its tokenizer."
            )
        self.model = model
        self.tokenizer = tokenizer
        self.options = options
        self._default_limit = default_limit
        names = ("eos_token_id", "pad_token_id", "stop_strings")
        self.endings = Endings.read(*(setting(model, options.generate, name) for name in names))
        self._processors = _processors(tokenizer, options)
        self.loop = _loop(model, tokenizer, options)
        checker = CallChecker(options.callable_tools, limits=checks_calls or options.constrain == "check")
        is_checked = options.tools and (checks_calls or options.constrain in ("check", "shape"))
        self.rules = CallRules(find_fault=checker.find_fault if is_checked else None, only_one=not options.parallel)

    @property
    def shares_passes(self) -> bool:
        is_plain = decodes_plainly(self.model, self.options.generate) and not is_patched(self.model)
        return bool(self.loop and self.loop._adaptive and is_plain and can_pack(self.model))

    def most_bytes(self, inputs: Mapping[str, Any]) -> int:
        """Of the KV cache of a turn on this prompt."""
        limit, rows = (
            setting(self.model, self.options.generate, name) for name in ("max_new_tokens", "num_return_sequences")
        )
        return Sizes.of(self.model).ordinary(inputs["input_ids"].shape[1] + (limit or MAX_NEW_TOKENS)) * (rows or 1)

    def prompt(self, messages: Messages, images: Any = None, continue_last: bool = True) -> Mapping[str, Any]:
        inputs = self.encode(messages, images, continue_last)
        self.check_prompt(inputs["input_ids"])
        return inputs

    def check_prompt(self, ids: torch.Tensor) -> None:
        check_length(ids.shape[-1], self.model)
        if self.options.response_schema is None and not self.options.must_call:
            return
        if not all(one._can_go_on(ids) for one in self._processors if isinstance(one, ToolCallLogitsProcessor)):
            raise ValueError(
                "The last message is the assistant's, and is continued, but no ending can make it fit the "
                "response_schema or tool_choice. Add a user's message after it, or leave it out."
            )

    def encode(self, messages: Messages, images: Any = None, continue_last: bool = True) -> Mapping[str, Any]:
        options = self.options
        return dict(
            encode_chat(
                self.tokenizer,
                messages,
                options.tools,
                options.thinking,
                continue_last,
                instruction=options.instruction,
                images=images,
                processor_kwargs=options.processor_kwargs,
            )
        )

    def arguments(self, processors: Iterable[Any] = (), criteria: Iterable[Any] = ()) -> dict[str, Any]:
        """The caller's arguments, with our hooks after theirs, all three end tokens, and a limit."""
        arguments = dict(self.options.generate)
        arguments["logits_processor"] = LogitsProcessorList(
            [*(arguments.get("logits_processor") or ()), *self._processors, *processors]
        )
        arguments["stopping_criteria"] = StoppingCriteriaList(
            [*(arguments.get("stopping_criteria") or ()), *self._criteria(), *criteria]
        )
        if self.loop:
            arguments["custom_generate"] = self.loop
            if (setting(self.model, arguments, "num_return_sequences") or 1) > 1:  # a drafter serves only one
                arguments.pop("assistant_model", None)
        settings = self._settings()
        if arguments.get("generation_config") is None:
            return arguments | settings
        # generate() deprecates settings beside a config, so ours go into a copy of it.
        arguments["generation_config"] = deepcopy(arguments["generation_config"])
        vars(arguments["generation_config"]).update(settings)
        if self.model.generation_config.stop_strings:  # which would fill the copy's None again
            arguments["stop_strings"] = None
        return arguments | {name: value for name, value in settings.items() if name in arguments}

    def _settings(self) -> dict[str, Any]:
        given = self.options.generate
        # The pad is always Gemma's own. With an end token for a pad, a row that was cut short would look finished.
        settings: dict[str, Any] = {"eos_token_id": [*self.endings.ends, *END_IDS], "pad_token_id": PAD.id}
        if self.endings.stop_strings:
            settings["stop_strings"] = None  # transformers' own criterion would fire in thoughts and calls too
        max_length = given.get("max_length") or getattr(given.get("generation_config"), "max_length", None)
        if self._default_limit and not (max_length or setting(self.model, given, "max_new_tokens")):
            settings["max_new_tokens"] = self._default_limit
        # Each turn has a thread of its own, on which an older torch may fail to record a CUDA graph for a static cache.
        if input_device(self.model).type == "cuda" and torch.__version__ < _RECORDS_GRAPHS_ON_ANY_THREAD:
            settings["disable_compile"] = setting(self.model, given, "disable_compile") is not False
        return settings

    def _criteria(self) -> list[Any]:
        options = self.options
        criteria: list[Any] = [RepetitionCriteria()] if options.stop_loops else []
        if not options.parallel and not (options.tools and options.constrain):  # or the grammar sees to it
            criteria.append(MaxToolCallsCriteria(1))
        if (stop_strings := self.endings.stop_strings) or not options.parallel:
            criteria.append(
                AnswerStopCriteria(self.tokenizer, options.tools_to_parse, stop_strings, not options.parallel)
            )
        return criteria

    def read_reply(self, ids: torch.Tensor, start: int) -> Reply:
        """The reply in one row of `generate()`'s output, whose prompt ends at `start`."""
        vocabulary = vocabulary_of(self.tokenizer)
        prompt = as_prompt(ids[:start], vocabulary)
        reply = read_ids(
            ids[start:].tolist(), vocabulary, prompt, self.options.tools_to_parse, self.endings, self.rules
        )
        return self.completed(reply, ids, start)

    def completed(self, reply: Reply, ids: torch.Tensor, start: int) -> Reply:
        """Add what the parser can't know."""
        # The guard is asked again, since hooks may run a step that is then discarded, and so can't keep a verdict.
        if self.options.stop_loops and RepetitionCriteria()(ids[None, : start + (reply.completion_tokens or 0)]):
            reply = replace(reply, finish_reason="loop")
        return self.with_parsed(reply)

    def with_parsed(self, reply: Reply) -> Reply:
        answer = self.options.response_schema
        if answer is None or reply.finish_reason == "tool_calls":
            return reply
        # The start of a number is a number too, so being valid doesn't show that an answer is whole.
        if reply.finish_reason != "stop":
            return replace(reply, parse_error=f"the answer was cut off, with the finish reason {reply.finish_reason!r}")
        try:
            return replace(reply, parsed=answer.parse(reply.content))
        except ValueError as error:
            return replace(reply, parse_error=str(error))


def _loop(model: Model, tokenizer: Tokenizer, options: Options) -> Drafts | None:
    """Ours, unless the caller has asked for another."""
    if given := options.generate.get("custom_generate"):
        return given if isinstance(given, Drafts) else None
    if not uses_plain_loop(model, options.generate):
        return None
    return OwnDrafts(tokenizer, options.callable_tools, options.response_schema, options.drafts)


def _processors(tokenizer: Tokenizer, options: Options) -> list[Any]:
    processors: list[Any] = []
    if options.thinking_budget is not None:
        budget = ThinkingBudgetLogitsProcessor(options.thinking_budget, tokenizer=tokenizer, wrap_up=options.wrap_up)
        processors.append(budget)
    if (options.tools and options.constrain) or options.tool_choice == "none" or options.response_schema is not None:
        kind = ToolCallLogitsProcessor if options.constrain is True else YieldingToolCallLogitsProcessor
        grammar = kind(
            tokenizer,
            options.tools,
            tool_choice=options.tool_choice,
            parallel=options.parallel,
            response_schema=options.response_schema,
            limits=options.constrain != "shape",
        )
        processors.append(grammar)
    return processors
