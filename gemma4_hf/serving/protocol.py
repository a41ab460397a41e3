"""Chat completions as HTTP carries them, for the in-process transport and the server alike."""

import json
from collections.abc import Iterator
from functools import partial

from ..core.log import log
from ..core.types import JsonObject
from ..parsing.events import Event, Finish
from .openai_shapes import to_chunks, with_choices
from .request import BadRequest, Request
from .retries import NoValidCall
from .service import Service, Ticket

END_OF_STREAM = b"data: [DONE]\n\n"


class Refusal(Exception):
    """An answer other than 200 or 400, whose message is meant for the caller."""

    def __init__(self, status: int, message: str, code: str | None = None) -> None:
        super().__init__(message)
        self.status, self.code = status, code


def submit(service: Service, request: Request, ticket: Ticket) -> None:
    """After True, the ticket gets the completion, or else each of its chunks."""
    service.submit(request, partial(_chunks if request.stream else _completion, request), ticket)


def _completion(request: Request, events: Iterator[Event]) -> Iterator[JsonObject]:
    yield with_choices([event.reply for event in events if isinstance(event, Finish)], request.model)


def _chunks(request: Request, events: Iterator[Event]) -> Iterator[JsonObject]:
    for chunk in to_chunks(events, model=request.model):
        usage = chunk.pop("usage", None)
        yield chunk
        if usage and request.stream_options.get("include_usage"):
            yield {**chunk, "choices": [], "usage": usage}


def as_event(body: JsonObject) -> bytes:
    return f"data: {json.dumps(body)}\n\n".encode()


def failure(error: Exception, tells_cause: bool) -> tuple[int, JsonObject]:
    """The status, and the body in OpenAI's shape. An unforeseen error's text may hold a path, or another's prompt."""
    status = 400 if isinstance(error, BadRequest) else error.status if isinstance(error, Refusal) else 500
    if isinstance(error, BadRequest | Refusal | NoValidCall):
        message, code = str(error), error.code
    else:
        log.error("A request failed with %s. The log has its traceback at DEBUG.", type(error).__name__)
        log.debug("The request raised:", exc_info=error)
        message, code = f"{type(error).__name__}: {error if tells_cause else 'see the log of the server.'}", None
    kind = "server_error" if status >= 500 else "rate_limit_error" if status == 429 else "invalid_request_error"
    param = error.field if isinstance(error, BadRequest) else None
    return status, {"error": {"message": message, "type": kind, "param": param, "code": code}}
