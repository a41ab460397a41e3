"""What a chat answers a message with. A message that has options of its own gets its own."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from ..core.errors import check_count
from ..core.models import modalities_of, setting
from ..core.types import Model, Tokenizer
from ..generation.generation import Generation
from ..generation.streaming import streaming_options
from ..tools.choice import without_force
from .context import Context
from .results import ResultReader
from .toolbox import Toolbox


class Setup:
    def __init__(
        self,
        model: Model,
        tokenizer: Tokenizer,
        *,
        max_steps: int,
        max_result_tokens: int,
        max_context_tokens: int | None,
        tool_timeout: float | None,
        concurrent_tools: bool,
        **stream_options: Any,
    ) -> None:
        self.options = options = streaming_options({"constrain": "shape", **stream_options})
        self.max_steps = check_count("max_steps", max_steps, minimum=1)
        self.first_step = self.later_steps = Generation(model, tokenizer, options)
        self.context = Context(self.first_step, max_context_tokens)
        result_limit = check_count("max_result_tokens", max_result_tokens, minimum=1)
        reader = ResultReader(tokenizer, result_limit, modalities_of(model, tokenizer))
        self.toolbox = Toolbox(options.tools or [], reader, tool_timeout, concurrent_tools)
        if options.must_call:  # or the model could never answer
            unforced = replace(options, tool_choice=without_force(options.tool_choice))
            self.later_steps = Generation(model, tokenizer, unforced)
        if (setting(model, stream_options, "num_return_sequences") or 1) > 1:
            raise ValueError("A Chat follows one sequence. Leave out num_return_sequences, or use stream().")

    @cached_property
    def without_calls(self) -> Generation:
        return Generation(self.first_step.model, self.first_step.tokenizer, replace(self.options, tool_choice="none"))
