"""The HTTP transport under a real `openai` client. It opens no socket."""

import json
from collections.abc import AsyncIterator, Iterator
from typing import TYPE_CHECKING

from ..core.extras import require
from ..core.types import JsonObject
from ..serving.protocol import END_OF_STREAM, Refusal, as_event, failure, submit
from ..serving.request import Request
from ..serving.service import AsyncTicket, Service, Ticket

openai = require("openai", "openai")
if TYPE_CHECKING:
    import httpx2 as httpx
else:
    httpx = getattr(openai._base_client, "httpx2", None) or openai._base_client.httpx

_BASE_URL = "http://gemma4.invalid/v1"
_EVENT_STREAM = {"content-type": "text/event-stream"}


def make_client(service: Service, is_async: bool) -> object:
    kind, http = (openai.AsyncOpenAI, httpx.AsyncClient) if is_async else (openai.OpenAI, httpx.Client)
    inside = http(transport=_Transport(service), trust_env=False, timeout=None)
    # A second try would only do the same work again.
    return kind(api_key="unused", base_url=_BASE_URL, http_client=inside, timeout=None, max_retries=0)


class _Transport(httpx.BaseTransport, httpx.AsyncBaseTransport):
    def __init__(self, service: Service) -> None:
        self._service = service

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        ticket, timeout = Ticket(), _timeout(request)
        try:
            is_stream = self._submit(request, request.read(), ticket)
            ticket.get(timeout)
            return _streaming(ticket, timeout) if is_stream else _json(200, ticket.get(timeout))
        except Exception as error:
            return _failure(error)

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        ticket, timeout = AsyncTicket(), _timeout(request)
        try:
            is_stream = self._submit(request, await request.aread(), ticket)
            await ticket.get(timeout)
            return _streaming(ticket, timeout) if is_stream else _json(200, await ticket.get(timeout))
        except Exception as error:
            return _failure(error)

    def _submit(self, sent: httpx.Request, body: bytes, ticket: Ticket) -> bool:
        if sent.method != "POST" or not sent.url.path.endswith("/chat/completions"):
            raise Refusal(
                404, f"{sent.method} {sent.url.path} is not served. Only POST /v1/chat/completions is supported."
            )
        request = Request.read(json.loads(body))
        submit(self._service, request, ticket)
        return request.stream


class _Events(httpx.SyncByteStream, httpx.AsyncByteStream):
    def __init__(self, ticket: Ticket, timeout: float | None) -> None:
        self._ticket, self._timeout = ticket, timeout

    def __iter__(self) -> Iterator[bytes]:
        try:
            while (chunk := self._ticket.get(self._timeout)) is not None:
                yield as_event(chunk)
        except Exception as error:
            yield as_event(_failure(error).json())
        yield END_OF_STREAM

    async def __aiter__(self) -> AsyncIterator[bytes]:
        try:
            while (chunk := await self._ticket.get(self._timeout)) is not None:
                yield as_event(chunk)
        except Exception as error:
            yield as_event(_failure(error).json())
        yield END_OF_STREAM

    def close(self) -> None:
        self._ticket.cancel()

    async def aclose(self) -> None:
        self.close()

    __del__ = close


def _timeout(request: httpx.Request) -> float | None:
    return request.extensions.get("timeout", {}).get("read")  # type: ignore[no-any-return]


def _streaming(ticket: Ticket, timeout: float | None) -> httpx.Response:
    return httpx.Response(200, headers=_EVENT_STREAM, stream=_Events(ticket, timeout))


def _json(status: int, body: JsonObject) -> httpx.Response:
    return httpx.Response(status, headers={"content-type": "application/json"}, content=json.dumps(body))


def _failure(error: Exception) -> httpx.Response:
    if isinstance(error, TimeoutError):
        raise httpx.ReadTimeout("The model did not answer in time, and was stopped.")
    return _json(*failure(error, tells_cause=True))
