"""OpenAI's Chat Completions API: its shapes as plain dicts, and real clients that run the model in this process."""

from typing import TYPE_CHECKING, Any, cast

from ..core.types import Kwargs, Model, Tokenizer
from ..serving.openai_shapes import to_chunks, to_completion

if TYPE_CHECKING:
    from openai import AsyncOpenAI, OpenAI

__all__ = ["async_client", "client", "to_chunks", "to_completion"]


def client(model: Model, tokenizer: Tokenizer, **stream_options: Any) -> "OpenAI":
    """An `openai.OpenAI` whose chat completions run on this model, with no server and no socket.

    Up to 16 requests run at a time and share forward passes. The rest wait in order.

    Args:
        model: A Gemma 4 model.
        tokenizer: Its tokenizer or processor.
        stream_options: Those of `stream()`, for what a request leaves unsaid. `constrain` is "shape" by default.
            `prompt_cache` is a `PromptCache` to share, or False for none. By default the client keeps its own.
    """
    return cast("OpenAI", _make(model, tokenizer, stream_options, is_async=False))


def async_client(model: Model, tokenizer: Tokenizer, **stream_options: Any) -> "AsyncOpenAI":
    """Like `client`, but an `openai.AsyncOpenAI`."""
    return cast("AsyncOpenAI", _make(model, tokenizer, stream_options, is_async=True))


def _make(model: Model, tokenizer: Tokenizer, options: Kwargs, is_async: bool) -> object:
    # These load torch and openai, which the converters don't need.
    from ..serving.service import Service
    from .openai_transport import make_client

    return make_client(Service(model, tokenizer, options), is_async)
