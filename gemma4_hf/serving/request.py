"""A Chat Completions request, checked and turned into our options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Literal

from jinja2 import TemplateError
from pydantic import AliasChoices, BaseModel, Field, ValidationError

from ..core.errors import PromptTooLong
from ..core.models import setting
from ..core.types import Json, JsonObject, Kwargs, Model
from ..generation.options import SAMPLING, Options, with_sampling
from ..hooks.samplers import Penalties
from ..tools.choice import choose_tools
from ..tools.response_schema import read_answer
from ..tools.tool import read_tools

_BUDGETS = {"minimal": 128, "low": 512, "medium": 2048}
_Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]
_TokenLimit = Annotated[int, Field(ge=1)] | Literal[-1]
_NO_LIMIT = _NO_SEED = -1
_LEAST_TEMPERATURE = 1e-5  # under it, decoding is as good as greedy, and the scores may overflow
# These can't change the reply.
_IGNORED = {"user", "metadata", "service_tier", "safety_identifier", "prediction"} | {
    f"prompt_cache_{name}" for name in ("key", "options", "retention")
}
# Those of OpenAI, vLLM, llama.cpp and Ollama that would change the reply, each with the value that asks for nothing.
_REFUSED: dict[str, object] = {
    **dict.fromkeys(("audio", "functions", "function_call", "web_search_options", "store", "format", "options")),
    **dict.fromkeys(("guided_json", "guided_regex", "guided_choice", "guided_grammar", "structured_outputs")),
    **dict.fromkeys(("grammar", "json_schema", "chat_template", "documents", "echo", "prompt_logprobs", "n_probs")),
    **dict.fromkeys(("stop_token_ids", "min_tokens", "ignore_eos", "bad_words", "allowed_token_ids", "lora")),
    **dict.fromkeys(("use_beam_search", "truncate_prompt_tokens", "include_stop_str_in_output", "top_a")),
    **dict.fromkeys(("mirostat", "dry_multiplier", "xtc_probability", "dynatemp_range")),
    **dict.fromkeys(("best_of", "length_penalty", "typical_p"), 1),
    "verbosity": "medium",
    "modalities": ["text"],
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
    except (AttributeError, LookupError, RecursionError, TemplateError) as error:
        raise BadRequest(field, "It doesn't have the form that the API describes.") from error


class _Reasoning(BaseModel):
    """As OpenRouter takes it."""

    effort: _Effort | None = None
    enabled: bool | None = None
    max_tokens: int | None = Field(default=None, ge=0)
    exclude: Literal[False] | None = None


class Request(BaseModel, extra="allow", allow_inf_nan=False):
    messages: list[Json]
    model: str = "gemma4"
    tools: list[Json] | None = None
    tool_choice: str | JsonObject | None = None
    parallel_tool_calls: bool | None = None
    response_format: Json = None
    stop: str | list[str] | None = None
    max_tokens: _TokenLimit | None = Field(None, validation_alias=AliasChoices("max_tokens", "n_predict"))
    max_completion_tokens: _TokenLimit | None = None
    temperature: float | None = Field(None, ge=0)
    top_p: float | None = Field(None, ge=0, le=1)
    top_k: int | None = Field(None, ge=-1)
    min_p: float | None = Field(None, ge=0, le=1)
    seed: int | None = Field(None, ge=-(2**63))
    n: int = Field(1, ge=1, le=16)
    reasoning_effort: _Effort | None = None
    logprobs: bool = False
    top_logprobs: int = Field(0, ge=0, le=20)
    presence_penalty: float = Field(0, ge=-2, le=2)
    frequency_penalty: float = Field(0, ge=-2, le=2)
    logit_bias: dict[int, Annotated[float, Field(ge=-1e30, le=1e30)]] = {}  # or the scores overflow
    # As vLLM, llama.cpp, Ollama and OpenRouter take them.
    think: bool | _Effort | None = Field(None, validation_alias=AliasChoices("think", "enable_thinking"))
    reasoning: _Reasoning = _Reasoning()
    repetition_penalty: float | None = Field(
        None, ge=1e-5, validation_alias=AliasChoices("repetition_penalty", "repeat_penalty")
    )
    chat_template_kwargs: dict[Literal["enable_thinking", "thinking"], bool | None] = {}
    continue_final_message: bool = False
    add_generation_prompt: bool | None = None
    stream: bool = False
    stream_options: JsonObject = {}

    @classmethod
    def read(cls, body: object) -> "Request":
        """A field that we don't know is left in `model_extra`."""
        if not isinstance(body, Mapping):
            raise BadRequest("body", 'It must be a JSON object, like {"messages": [...]}.')
        given = {name: value for name, value in body.items() if value is not None and name not in _IGNORED}
        for name in sorted(given.keys() & _REFUSED):
            value = given.pop(name)
            if (value or name == "web_search_options") and value != _REFUSED[name]:  # there, even {} asks for a search
                raise BadRequest(name, "This is not supported here. Leave it out.")
        try:
            return cls.model_validate(given)
        except ValidationError as failure:
            error = failure.errors()[0]
            raise BadRequest(str(error["loc"][0]) if error["loc"] else "body", f"{error['msg']} here.") from None

    @property
    def asks_for_no_limit(self) -> bool:
        return (self.max_completion_tokens or self.max_tokens) == _NO_LIMIT

    @property
    def stops(self) -> list[str]:
        """An interface sends an empty string where its field was left blank."""
        return [stop for stop in ([self.stop] if isinstance(self.stop, str) else self.stop or ()) if stop]

    def options(self, model: Model, defaults: Kwargs) -> Options:
        """What the request says goes before what the client was made with."""
        sampling = {name: getattr(self, name) for name in SAMPLING} | ({"top_k": 0} if self.top_k == -1 else {})
        if self.temperature and self.temperature < _LEAST_TEMPERATURE:
            sampling["temperature"] = 0
        given = with_sampling(defaults, sampling)
        if self.add_generation_prompt == self.continue_final_message:
            raise BadRequest(
                "add_generation_prompt", "It must be the opposite of continue_final_message. Leave it out."
            )
        if self.top_logprobs and not self.logprobs:
            raise BadRequest("top_logprobs", "It needs logprobs to be true. Set that too.")
        asked = {
            "seed": None if self.seed == _NO_SEED else self.seed,
            "repetition_penalty": self.repetition_penalty,
            "parallel": self.parallel_tool_calls,
            "stop_strings": self.stops or None,
            "max_new_tokens": None if self.asks_for_no_limit else self.max_completion_tokens or self.max_tokens,
            "logprobs": self.top_logprobs if self.logprobs else None,
            **self._thinking(),
            **self._tools_and_format(defaults),
        }
        given |= {name: value for name, value in asked.items() if value is not None}
        if self.tool_choice not in (None, "auto", "none") or asked["response_schema"]:
            given["constrain"] = given["constrain"] or "shape"
        if self.n > 1:
            greedy = {} if setting(model, given, "do_sample") else {"do_sample": True, "top_k": 1}
            given |= {"num_return_sequences": self.n, **greedy}
        return Options.read(given)

    def _thinking(self) -> dict[str, int | None]:
        """A switch goes before an effort."""
        effort = self.reasoning_effort or self.reasoning.effort or (self.think if isinstance(self.think, str) else None)
        budget = self.reasoning.max_tokens
        wishes = [
            *self.chat_template_kwargs.values(),
            self.think if isinstance(self.think, bool) else None,
            self.reasoning.enabled,
            None if effort is None else effort != "none",
            None if budget is None else budget > 0,
        ]
        thinking = next((wish for wish in wishes if wish is not None), None)
        return {"thinking": thinking, "thinking_budget": _BUDGETS.get(effort or "") if budget is None else budget}

    def _tools_and_format(self, defaults: Kwargs) -> Kwargs:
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
