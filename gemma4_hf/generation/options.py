"""The options that `stream`, `Chat`, pipelines and batches share. A new one is added here."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any, Literal, TypeVar

from ..core.errors import check_count
from ..core.types import Kwargs
from ..tools.choice import ToolChoice, choose_tools
from ..tools.response_schema import Answer, read_answer
from ..tools.tool import Tool, read_tools

_Function = TypeVar("_Function", bound=Callable[..., Any])
SAMPLING = ("temperature", "top_p", "top_k", "min_p")
_COLDEST = 1e-30  # dividing the logits by much less overflows float32


@dataclass(frozen=True)
class Options:
    """The docstring of `stream` says what each one means."""

    tools: list[Tool] | None = None
    thinking: bool = False
    thinking_budget: int | None = None
    wrap_up: str | None = None
    tool_choice: ToolChoice = "auto"
    parallel: bool = True
    response_schema: Answer | None = None
    show_schema: bool = True
    constrain: bool | Literal["check", "shape"] = "check"
    stop_loops: bool = True
    drafts: bool | Literal["always"] = True
    seed: int | None = None
    logprobs: bool | int | None = None
    processor_kwargs: Kwargs | None = None
    generate: Kwargs = field(default_factory=dict)  # all others, which are for `generate()` itself

    @classmethod
    def read(cls, given: Kwargs) -> "Options":
        given = with_our_names(given)
        ours = {name: value for name, value in given.items() if name in NAMES}
        ours["tools"] = read_tools(ours.get("tools"))
        ours["tool_choice"] = ours.get("tool_choice") or "auto"
        ours["response_schema"] = read_answer(ours.get("response_schema"))
        return cls(**ours, generate={name: value for name, value in given.items() if name not in NAMES})

    def __post_init__(self) -> None:
        if self.constrain not in ("check", "shape", True, False, None):
            raise ValueError(f"constrain must be 'check', 'shape', True or False, not {self.constrain!r}.")
        if self.drafts not in (True, "always", False, None):
            raise ValueError(f"drafts must be True, 'always' or False, not {self.drafts!r}.")
        if self.seed is not None:  # as Python's int, since numpy's overflow when seeds are derived from it
            object.__setattr__(self, "seed", check_count("seed", self.seed, minimum=-(2**63)))
        if not isinstance(self.logprobs, bool | None):
            check_count("logprobs", self.logprobs, minimum=0)
        if self.thinking_budget is not None:
            check_count("thinking_budget", self.thinking_budget, minimum=0)
        elif self.wrap_up:
            raise ValueError("wrap_up ends a thought that the budget cuts. Pass a thinking_budget too.")
        is_narrowed = 0 < len(self.callable_tools) < len(self.tools or ())
        if (self.must_call or is_narrowed or self.response_schema is not None) and not self.constrain:
            raise ValueError("A tool_choice or a response_schema needs the grammar. Leave out constrain=False.")

    @property
    def callable_tools(self) -> list[Tool]:
        return choose_tools(self.tools or [], self.tool_choice)[0]

    @property
    def must_call(self) -> bool:
        return choose_tools(self.tools or [], self.tool_choice)[1]

    @property
    def forbids_calls(self) -> bool:
        return self.tool_choice == "none" or bool(self.tools and not self.callable_tools)

    @property
    def alternatives(self) -> int | None:
        """How many of the likeliest tokens to keep beside each one's log-probability. None if those aren't wanted."""
        if isinstance(self.logprobs, bool):
            return 0 if self.logprobs else None
        return self.logprobs

    @property
    def instruction(self) -> str:
        """For the end of the system prompt."""
        return self.response_schema.instruction if self.response_schema and self.show_schema else ""

    @property
    def tools_to_parse(self) -> list[Tool] | None:
        """With no tool to call, a line that looks like a call is content."""
        return [] if self.tool_choice == "none" else self.tools and self.callable_tools


DEFAULTS = {option.name: option.default for option in fields(Options) if option.name != "generate"}
NAMES = DEFAULTS.keys()


def with_our_names(given: Kwargs) -> dict[str, Any]:
    """`enable_thinking` is transformers' name for `thinking`."""
    renamed = dict(given)
    if "enable_thinking" in renamed:
        renamed.setdefault("thinking", renamed.pop("enable_thinking"))
    return renamed


def takes_options(function: _Function) -> _Function:
    """Spell out a function's `**options` for `help()` and editors."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    shared = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name]) for name in NAMES]
    function.__signature__ = signature.replace(parameters=[*own, *shared, rest])  # type: ignore[attr-defined]
    return function


def is_greedy(temperature: object) -> bool:
    return temperature == 0 or (isinstance(temperature, float) and 0 < temperature < _COLDEST)


def with_sampling(options: Kwargs, asked: Kwargs) -> dict[str, Any]:
    """`generate()` ignores a temperature unless `do_sample` is set, and refuses 0."""
    asked = {name: value for name, value in asked.items() if value is not None}
    merged = {**options, **asked, **({"do_sample": True} if asked else {})}
    if is_greedy(merged.get("temperature")):
        return {**{name: value for name, value in merged.items() if name not in SAMPLING}, "do_sample": False}
    return merged
