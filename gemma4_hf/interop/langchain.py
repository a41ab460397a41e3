"""Gemma 4 as a LangChain chat model."""

import json
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from ..core.extras import require
from ..core.types import Kwargs, Model, Tokenizer

if not TYPE_CHECKING:
    require("langchain_core", "langchain")

from langchain_core.exceptions import OutputParserException
from langchain_core.language_models import BaseChatModel, LangSmithParams
from langchain_core.messages import AIMessage, BaseMessage
from langchain_core.outputs import ChatGenerationChunk, ChatResult
from langchain_core.runnables import Runnable, RunnableLambda
from langchain_core.utils.function_calling import convert_to_json_schema, convert_to_openai_tool
from pydantic import Field, GetPydanticSchema, PrivateAttr

from ..serving.request import Request
from ..serving.service import AsyncTicket, Service, Ticket
from ..tools.tool import Tool
from .langchain_messages import to_chunks, to_generations, to_openai

__all__ = ["ChatGemma4"]

_METHODS = ("json_schema", "json_mode", "function_calling")
_UNCHECKED = GetPydanticSchema(lambda _, handler: handler(Any))  # the service checks them, and names the fix


class ChatGemma4(BaseChatModel):
    """A LangChain chat model that runs in this process. Its thought is a reasoning block in `content_blocks`.

    A call takes the fields of an OpenAI request as keywords, such as `seed` or `reasoning_effort`.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        options: Those of `stream()`. `constrain` is "shape" by default.
        temperature: For sampling. 0 is greedy.
        max_tokens: The most tokens to write in a turn.
        stop: Strings that end the answer.
        prompt_cache: A `PromptCache` to share, or False for none. By default it keeps its own.
    """

    model: Annotated[Model, _UNCHECKED] = Field(repr=False, exclude=True)
    tokenizer: Annotated[Tokenizer, _UNCHECKED] = Field(repr=False, exclude=True)
    options: dict[str, Any] = Field(default_factory=dict)
    temperature: float | None = None
    max_tokens: int | None = None
    stop: list[str] | None = None
    prompt_cache: Any = Field(None, repr=False, exclude=True)
    _service: Service = PrivateAttr()

    def model_post_init(self, context: object) -> None:
        super().model_post_init(context)
        self._service = Service(self.model, self.tokenizer, {"prompt_cache": self.prompt_cache, **self.options})

    @property
    def _llm_type(self) -> str:
        return "gemma4-hf"

    @property
    def model_name(self) -> str:
        # Without this, LangChain takes `model` for the name.
        return str(self.model.name_or_path or "gemma4")

    @property
    def _identifying_params(self) -> dict[str, Any]:
        return {**self._settings(None), "options": repr(self.options)}

    def _settings(self, stop: list[str] | None) -> dict[str, Any]:
        limits = {"temperature": self.temperature, "max_tokens": self.max_tokens, "stop": stop or self.stop}
        return {"model": self.model_name, **limits}

    def _get_ls_params(self, stop: list[str] | None = None, **kwargs: Any) -> LangSmithParams:
        params = super()._get_ls_params(stop or self.stop, **kwargs)
        params.update({"ls_provider": "gemma4_hf", "ls_model_name": kwargs.get("model", self.model_name)})
        return params

    def bind_tools(self, tools: Sequence[Any], *, tool_choice: Any = None, **kwargs: Any) -> Runnable[Any, AIMessage]:
        kwargs.pop("strict", None)  # `constrain` decides
        choice = "required" if tool_choice in ("any", True) else tool_choice or None
        schemas = [tool if isinstance(tool, Tool) else convert_to_openai_tool(tool) for tool in tools]
        return self.bind(tools=schemas, tool_choice=choice, **kwargs)

    def with_structured_output(
        self, schema: Any = None, *, include_raw: bool = False, method: str = "json_schema", **kwargs: Any
    ) -> Runnable[Any, Any]:
        kwargs.pop("strict", None)
        if method not in _METHODS or (schema is None and method != "json_mode"):
            raise ValueError(f"Pass a schema, and as the method one of {', '.join(_METHODS)}.")
        if method == "function_calling":
            return super().with_structured_output(schema, include_raw=include_raw, **kwargs)
        described = None if schema is None else convert_to_json_schema(schema)
        wanted = {"type": "json_schema", "schema": described} if method == "json_schema" else {"type": "json_object"}
        trace = {"kwargs": {"method": method}, "schema": described}
        answering = self.bind(response_format=wanted, ls_structured_output_format=trace, **kwargs)
        if include_raw:
            return answering | RunnableLambda(partial(_with_raw, schema))
        return answering | RunnableLambda(partial(_parse, schema))

    def _submit(
        self,
        ticket: Ticket,
        render: Callable[..., Any],
        messages: list[BaseMessage],
        stop: list[str] | None,
        given: Kwargs,
    ) -> None:
        given = {name: value for name, value in given.items() if not name.startswith("ls_")}
        given |= given.pop("extra_body", None) or {}  # where code for LangChain's OpenAI class puts vLLM's fields
        request = Request.read({**self._settings(stop), **given, "messages": to_openai(messages)})
        self._service.submit(request, partial(render, request.model), ticket)

    def _read(self, *request: Any) -> Iterator[Any]:
        self._submit(ticket := Ticket(), *request)
        try:
            ticket.get()
            while (item := ticket.get()) is not None:
                yield item
        finally:
            ticket.cancel()

    async def _read_async(self, *request: Any) -> AsyncIterator[Any]:
        self._submit(ticket := AsyncTicket(), *request)
        try:
            await ticket.get()
            while (item := await ticket.get()) is not None:
                yield item
        finally:
            ticket.cancel()

    def _generate(
        self, messages: list[BaseMessage], stop: list[str] | None = None, run_manager: object = None, **kwargs: Any
    ) -> ChatResult:
        return ChatResult(generations=list(self._read(to_generations, messages, stop, kwargs)))

    async def _agenerate(
        self, messages: list[BaseMessage], stop: list[str] | None = None, run_manager: object = None, **kwargs: Any
    ) -> ChatResult:
        return ChatResult(generations=[one async for one in self._read_async(to_generations, messages, stop, kwargs)])

    def _stream(
        self, messages: list[BaseMessage], stop: list[str] | None = None, run_manager: object = None, **kwargs: Any
    ) -> Iterator[ChatGenerationChunk]:
        return self._read(to_chunks, messages, stop, kwargs)

    def _astream(
        self, messages: list[BaseMessage], stop: list[str] | None = None, run_manager: object = None, **kwargs: Any
    ) -> AsyncIterator[ChatGenerationChunk]:
        return self._read_async(to_chunks, messages, stop, kwargs)


def _parse(schema: object, message: AIMessage) -> Any:
    """LangChain's own parser would complete an answer that was cut off."""
    try:
        if hasattr(schema, "model_validate_json"):
            return schema.model_validate_json(message.text)
        return schema.parse_raw(message.text) if hasattr(schema, "parse_raw") else json.loads(message.text)
    except ValueError as error:
        raise OutputParserException(f"The answer doesn't fit: {error}", llm_output=message.text) from error


def _with_raw(schema: object, message: AIMessage) -> dict[str, Any]:
    try:
        return {"raw": message, "parsed": _parse(schema, message), "parsing_error": None}
    except OutputParserException as error:
        return {"raw": message, "parsed": None, "parsing_error": error}
