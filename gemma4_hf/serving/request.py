"""A Chat Completions request, checked and turned into our options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

from pydantic import AliasChoices, BaseModel, Field, ValidationError

from ..core.errors import PromptTooLong
from ..core.models import setting
from ..core.types import Model
from ..generation.options import SAMPLING, Options, with_sampling
from ..hooks.samplers import Penalties
from ..tools.choice import choose_tools
from ..tools.response_schema import read_answer
from ..tools.tool import read_tools

_BUDGETS = {"minimal": 128, "low": 512, "medium": 2048}
# These can't change the reply.
_IGNORED = {"user", "metadata", "service_tier", "safety_identifier", "prediction"} | {
    f"prompt_cache_{name}" for name in ("key", "options", "retention")
}


class BadRequest(ValueError):
    def __init__(self, field: str, message: str, code: str | None = None) -> None:
        super().__init__(f"{field}: {message}")
        self.field, self.code = field, code


@contextmanager
def blaming(field: str) -> Iterator[None]:
    try:
        yield
    except BadRequest:
        raise
    except (TypeError, ValueError) as error:
        code = "context_length_exceeded" if isinstance(error, PromptTooLong) else None
        raise BadRequest(field, str(error), code) from error


class Request(BaseModel, extra="forbid"):
    messages: list[Any]
    model: str = "gemma4"
    tools: list[Any] | None = None
    tool_choice: str | dict[str, Any] | None = None
    parallel_tool_calls: bool | None = None
    response_format: Any = None
    stop: str | list[str] | None = None
    max_tokens: int | None = Field(None, ge=1)
    max_completion_tokens: int | None = Field(None, ge=1)
    temperature: float | None = Field(None, ge=0)
    top_p: float | None = Field(None, ge=0, le=1)
    top_k: int | None = Field(None, ge=-1)
    min_p: float | None = Field(None, ge=0, le=1)
    seed: int | None = None
    n: int = Field(1, ge=1, le=16)
    reasoning_effort: Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"] | None = None
    presence_penalty: float = Field(0, ge=-2, le=2)
    frequency_penalty: float = Field(0, ge=-2, le=2)
    logit_bias: dict[int, float] = {}
    # As vLLM and llama.cpp take them.
    repetition_penalty: float | None = Field(
        None, gt=0, validation_alias=AliasChoices("repetition_penalty", "repeat_penalty")
    )
    chat_template_kwargs: dict[Literal["enable_thinking", "thinking"], bool | None] = {}
    continue_final_message: bool = False
    add_generation_prompt: bool | None = None
    stream: bool = False
    stream_options: dict[str, Any] = {}
    # Taken only with the value that asks for nothing.
    logprobs: Literal[False] = False
    top_logprobs: Literal[0] = 0
    store: Literal[False] = False
    verbosity: Literal["medium"] = "medium"
    modalities: list[Literal["text"]] = []

    @classmethod
    def read(cls, body: Mapping[str, Any]) -> "Request":
        try:
            return cls(**{name: value for name, value in body.items() if value is not None and name not in _IGNORED})
        except ValidationError as failure:
            error = failure.errors()[0]
            is_unknown = error["type"] == "extra_forbidden"
            message = "This is not supported here. Leave it out." if is_unknown else f"{error['msg']} here."
            raise BadRequest(str(error["loc"][0]), message) from None

    def options(self, model: Model, defaults: Mapping[str, Any]) -> Options:
        """What the request says goes before what the client was made with."""
        sampling = {name: getattr(self, name) for name in SAMPLING} | ({"top_k": 0} if self.top_k == -1 else {})
        given = with_sampling(defaults, sampling)
        if self.add_generation_prompt == self.continue_final_message:
            raise BadRequest(
                "add_generation_prompt", "It must be the opposite of continue_final_message. Leave it out."
            )
        in_template = next((value for value in self.chat_template_kwargs.values() if value is not None), None)
        asked = {
            "seed": self.seed,
            "repetition_penalty": self.repetition_penalty,
            "parallel": self.parallel_tool_calls,
            "stop_strings": [self.stop] if isinstance(self.stop, str) else self.stop or None,
            "max_new_tokens": self.max_completion_tokens or self.max_tokens,
            "thinking": self.reasoning_effort and self.reasoning_effort != "none"
            if in_template is None
            else in_template,
            "thinking_budget": _BUDGETS.get(self.reasoning_effort or ""),
            **self._tools_and_format(defaults),
        }
        given |= {name: value for name, value in asked.items() if value is not None}
        if self.tool_choice not in (None, "auto", "none") or asked["response_schema"]:
            given["constrain"] = given["constrain"] or "shape"
        if self.n > 1:
            greedy = {} if setting(model, given, "do_sample") else {"do_sample": True, "top_k": 1}
            given |= {"num_return_sequences": self.n, **greedy}
        return Options.read(given)

    def _tools_and_format(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        with blaming("tools"):
            if any(
                isinstance(tool, Mapping) and tool.get("type", "function") != "function" for tool in self.tools or ()
            ):
                raise ValueError("Only tools of the type 'function' are supported.")
            tools = read_tools(defaults.get("tools") if self.tools is None else self.tools)
        with blaming("tool_choice"):
            choose_tools(tools or [], self.tool_choice)
        with blaming("response_format"):
            kind = self.response_format.get("type") if isinstance(self.response_format, Mapping) else "text"
            if kind not in ("text", "json_object", "json_schema"):
                raise ValueError(f"Its type must be 'text', 'json_object' or 'json_schema', not {kind!r}.")
            return {
                "tools": tools,
                "tool_choice": self.tool_choice,
                "response_schema": read_answer(self.response_format),
            }

    def penalties(self, model: Model) -> Penalties | None:
        if not all(0 <= token_id < model.config.get_text_config().vocab_size for token_id in self.logit_bias):
            raise BadRequest("logit_bias", "Each key must be an id of this model's tokenizer.")
        if not (self.presence_penalty or self.frequency_penalty or self.logit_bias):
            return None
        return Penalties(self.presence_penalty, self.frequency_penalty, self.logit_bias)
