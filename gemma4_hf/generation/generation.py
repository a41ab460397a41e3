"""A model with its options, and the prompts that they make. `generate_call` has the rest of one call."""

from dataclasses import replace
from typing import Any

import torch
from transformers import LogitsProcessor

from ..core.log import log_once
from ..core.models import (
    check_length,
    decodes_plainly,
    is_diffusion,
    is_patched,
    setting,
    uses_builtin_loop,
    uses_plain_loop,
)
from ..core.types import Kwargs, Messages, Model, Tokenizer
from ..decoding.batching.packing import can_pack
from ..decoding.loop import Drafts, OwnDrafts
from ..decoding.memory import Sizes
from ..hooks.budget import ThinkingBudgetLogitsProcessor
from ..hooks.samplers import Penalties
from ..hooks.tool_calls import ToolCallLogitsProcessor, ToolChoiceLogitsProcessor
from ..parsing.calls.call import CallRules
from ..parsing.endings import Endings
from ..parsing.reply import Reply
from ..prompts.build import encode_chat
from ..prompts.history import History
from ..tools.checking import CallChecker
from .options import Options, is_greedy, with_sampling

MAX_NEW_TOKENS = 4096  # transformers' own default of 20 would cut off nearly every thought
_SEEDS_APART = 1_000_003


class Generation:
    """A model with its options and hooks, ready to run on any prompt."""

    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        options: Options,
        default_limit: int | None = MAX_NEW_TOKENS,
        checks_calls: bool = False,
        penalties: Penalties | None = None,
    ) -> None:
        """With `checks_calls`, a call that doesn't fit its whole schema is invalid, whatever `constrain` says."""
        if not hasattr(model, "generate"):
            raise TypeError(
                f"Expected a loaded model, not {type(model).__name__}. Pass the model first, then its tokenizer."
            )
        self.model = model
        self.tokenizer = tokenizer
        self.options = options = _greedy_at_zero(model, options)
        self.default_limit, self.penalties = default_limit, penalties
        self.endings = Endings.read(*map(self.setting, ("eos_token_id", "pad_token_id", "stop_strings")))
        self.processors = _processors(tokenizer, options, self.endings)
        self.loop = _loop(model, tokenizer, options)
        self._check_sampling()
        checker = CallChecker(options.callable_tools, limits=checks_calls or options.constrain == "check")
        is_checked = options.tools and (checks_calls or options.constrain in ("check", "shape"))
        self.rules = CallRules(find_fault=checker.find_fault if is_checked else None, only_one=not options.parallel)

    def _check_sampling(self) -> None:
        model, options = self.model, self.options
        if options.alternatives is not None and not (self.loop and uses_plain_loop(model, options.generate)):
            raise ValueError(
                "logprobs needs tokens to be chosen one at a time. Leave out custom_generate, beams, prompt lookup and "
                "any assistant but Google's drafters."
            )
        has_beams = self.setting("do_sample") and (self.setting("num_beams") or 1) > 1
        if options.seed is not None and (has_beams or is_diffusion(model)):
            raise ValueError("seed can't steer beam sampling or DiffusionGemma. Call torch.manual_seed() instead.")

    def seeds(self, offset: int = 0) -> list[int]:
        """One for each sequence of a prompt. Later turns take an offset, so as not to repeat the first one's draws."""
        rows, seed = self.setting("num_return_sequences") or 1, self.options.seed
        return [] if seed is None else [seed + offset * _SEEDS_APART + row for row in range(rows)]

    def setting(self, name: str) -> Any:
        return setting(self.model, self.options.generate, name)

    @property
    def token_limit(self) -> int:
        return int(self.setting("max_new_tokens") or MAX_NEW_TOKENS)

    @property
    def shares_passes(self) -> bool:
        is_plain = decodes_plainly(self.model, self.options.generate) and not is_patched(self.model)
        return bool(self.loop and self.loop._adaptive and is_plain and can_pack(self.model))

    def most_bytes(self, inputs: Kwargs) -> int:
        """Of the KV cache of a turn on this prompt."""
        rows = self.setting("num_return_sequences") or 1
        return int(Sizes.of(self.model).ordinary(inputs["input_ids"].shape[1] + self.token_limit) * rows)

    def prompt(self, messages: Messages, images: object = None, continue_last: bool = True) -> Kwargs:
        inputs = self.encode(messages, images, continue_last)
        self.check_prompt(inputs["input_ids"])
        return inputs

    def check_prompt(self, ids: torch.Tensor) -> None:
        check_length(ids.shape[-1], self.model)
        if self.options.response_schema is None and not self.options.must_call:
            return
        if not all(one._can_go_on(ids) for one in self.processors if isinstance(one, ToolCallLogitsProcessor)):
            raise ValueError(
                "The last message is the assistant's, and is continued, but no ending can make it fit the "
                "response_schema or tool_choice. Add a user's message after it, or leave it out."
            )

    def encode(self, messages: Messages | History, images: object = None, continue_last: bool = True) -> Kwargs:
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
        if isinstance(given, Drafts):
            return given
        log_once(model, "Drafts, the prompt cache and shared passes are off, because custom_generate is set.")
        return None
    if not uses_builtin_loop(model, options.generate):
        log_once(model, "Drafts, the prompt cache and shared passes are off, because another loop was chosen.")
        return None
    return OwnDrafts(tokenizer, options.callable_tools, options.response_schema, options.drafts)


def _greedy_at_zero(model: Model, options: Options) -> Options:
    if not is_greedy(setting(model, options.generate, "temperature")):
        return options
    return replace(options, generate=with_sampling(options.generate, {"temperature": 0}))


def _processors(tokenizer: Tokenizer, options: Options, endings: Endings) -> list[LogitsProcessor]:
    processors: list[LogitsProcessor] = []
    if options.thinking_budget is not None:
        budget = ThinkingBudgetLogitsProcessor(options.thinking_budget, tokenizer=tokenizer, wrap_up=options.wrap_up)
        processors.append(budget)
    holds_calls = options.tools and (options.constrain is True or (options.constrain and not options.parallel))
    if holds_calls or options.must_call or options.forbids_calls or options.response_schema is not None:
        kind = ToolCallLogitsProcessor if options.constrain is True else ToolChoiceLogitsProcessor
        grammar = kind(
            tokenizer,
            options.tools,
            tool_choice=options.tool_choice,
            parallel=options.parallel,
            response_schema=options.response_schema,
        )
        grammar._own_ends = endings.ends
        processors.append(grammar)
    return processors
