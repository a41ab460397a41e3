"""The HTTP server: Starlette's routes over the service, behind a gate that keeps strangers and web pages out."""

import asyncio
import hmac
import ipaddress
import json
import re
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect
from starlette.requests import Request as HttpRequest
from starlette.responses import JSONResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from ..core.types import Json
from ..prompts.history import begins_with_system
from . import limits
from .protocol import END_OF_STREAM, Refusal, as_event, failure, submit
from .request import Request
from .service import AsyncTicket, Service

_PULSE_SECONDS = 2.0  # between the signs of life on a connection that has nothing else to carry
# A sign of life can be sent only after the status, so an error can't change that any more.
_STATUS_SECONDS = {"stream": 5.0, "whole": 15.0}
_UPLOAD_SECONDS = 60
_STOPPING = "The server is shutting down."
_host_name = re.compile(r"\[(.+)\](?::\d+)?|([^:]*)(?::\d+)?").fullmatch


class Completions:
    """The route for chat completions. `system` is for a request that has no system prompt."""

    def __init__(self, service: Service, model_name: str, system: str | None = None) -> None:
        self._service, self.model_name, self._system = service, model_name, system
        self._tickets: set[AsyncTicket] = set()
        self._is_stopping = False

    def stop(self) -> None:
        self._is_stopping = True
        for ticket in list(self._tickets):
            ticket.put(Refusal(503, _STOPPING))
            ticket.cancel()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._is_stopping:
            raise Refusal(503, _STOPPING)
        if len(self._tickets) >= limits.REQUESTS:
            raise Refusal(429, f"{limits.REQUESTS} requests are here already. Try again soon.", "rate_limit_exceeded")
        self._tickets.add(ticket := AsyncTicket())
        try:
            with suppress(ClientDisconnect):
                body = await _read_body(HttpRequest(scope, receive))
                await self._answer(body, ticket, scope, receive, send)
        finally:
            ticket.cancel()
            self._tickets.discard(ticket)

    async def _answer(self, body: bytes, ticket: AsyncTicket, scope: Scope, receive: Receive, send: Send) -> None:
        async def respond() -> None:
            try:
                request = await run_in_threadpool(self._submit, body, ticket)
                response = await (_streamed(ticket) if request.stream else _whole(ticket))
            except Exception as error:
                response = _error_response(error)
            await response(scope, _never, send)

        async def disconnect() -> None:
            while (await receive())["type"] != "http.disconnect":
                pass
            ticket.cancel()

        tasks = [asyncio.ensure_future(respond()), asyncio.ensure_future(disconnect())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _submit(self, body: bytes, ticket: AsyncTicket) -> Request:
        request = Request.read(limits.read_json(body))
        if "model" not in request.model_fields_set:
            request.model = self.model_name
        if self._system and request.messages and not begins_with_system(request.messages):
            request.messages.insert(0, {"role": "system", "content": self._system})
        submit(self._service, request, ticket)
        return request


async def _read_body(request: HttpRequest) -> bytes:
    too_large = Refusal(413, f"The body may have at most {limits.BODY_BYTES >> 20} MiB.", "request_too_large")
    if int(request.headers.get("content-length", 0)) > limits.BODY_BYTES:
        raise too_large
    body = bytearray()

    async def read() -> None:
        async for chunk in request.stream():
            body.extend(chunk)
            if len(body) > limits.BODY_BYTES:
                raise too_large

    try:
        await asyncio.wait_for(read(), _UPLOAD_SECONDS)
    except asyncio.TimeoutError:
        raise Refusal(408, f"The body did not arrive within {_UPLOAD_SECONDS} seconds.") from None
    return bytes(body)


async def _never() -> Json:
    """In place of `receive`, which the watch for a disconnect has."""
    await asyncio.Future()


async def _streamed(ticket: AsyncTicket) -> Response:
    async def events() -> AsyncIterator[bytes]:
        try:
            while (chunk := await ticket.poll(_PULSE_SECONDS)) is not None:
                yield as_event(chunk) if isinstance(chunk, dict) else b": working\n\n"
        except Exception as error:
            yield as_event(failure(error, tells_cause=False)[1])
        yield END_OF_STREAM

    await ticket.poll(_STATUS_SECONDS["stream"])
    headers = {"cache-control": "no-cache", "x-accel-buffering": "no"}
    return StreamingResponse(events(), media_type="text/event-stream", headers=headers)


async def _whole(ticket: AsyncTicket) -> Response:
    async def padded() -> AsyncIterator[bytes]:
        """JSON may begin with spaces."""
        body: Json = False
        try:
            while not isinstance(body, dict):
                yield b" "
                body = await ticket.poll(_PULSE_SECONDS)
        except Exception as error:
            _, body = failure(error, tells_cause=False)
        yield json.dumps(body).encode()

    deadline = time.monotonic() + _STATUS_SECONDS["whole"]
    while (left := deadline - time.monotonic()) > 0:
        if isinstance(body := await ticket.poll(left), dict):
            return Response(json.dumps(body), media_type="application/json")
    return StreamingResponse(padded(), media_type="application/json")


def _error_response(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        routes = "POST /v1/chat/completions, GET /v1/models and GET /health"
        error = Refusal(error.status_code, f"This server has only {routes}.")
    status, body = failure(error, tells_cause=False)
    # OpenAI's clients repeat a request after a 500, which would only do the same work again.
    headers = {401: {"www-authenticate": "Bearer"}, 429: {"retry-after": "1"}, 500: {"x-should-retry": "false"}}
    return Response(json.dumps(body), status, headers.get(status), media_type="application/json")


class _Gate:
    """A web page may send a simple POST anywhere, and may point its own name at 127.0.0.1. Two headers give it away."""

    def __init__(self, app: ASGIApp, api_key: str | None, origins: Sequence[str], is_local: bool) -> None:
        self._app, self._api_key, self._origins, self._is_local = app, api_key, origins, is_local

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(Headers(scope=scope), scope["path"]) if scope["type"] == "http" else None
        await (_error_response(refusal) if refusal else self._app)(scope, receive, send)

    def _refusal(self, headers: Headers, path: str) -> Refusal | None:
        host = _host_name(headers.get("host", "localhost"))
        if self._is_local and not (host and is_loopback(host[1] or host[2])):
            return Refusal(403, "This server answers only to the names localhost and 127.0.0.1.")
        if "origin" in headers and not {headers["origin"], "*"} & set(self._origins):
            return Refusal(403, "Web pages may not use this server. To let one in, start it with --allow-origin.")
        scheme, _, key = headers.get("authorization", "").partition(" ")
        if self._api_key is None or path == "/health":
            return None
        if scheme.lower() == "bearer" and hmac.compare_digest(key.strip().encode("latin-1"), self._api_key.encode()):
            return None
        return Refusal(401, "Send the server's key as 'Authorization: Bearer KEY'.", "invalid_api_key")


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host.lower() == "localhost"


def make_app(completions: Completions, api_key: str | None, origins: Sequence[str], is_local: bool) -> Starlette:
    model = {"id": completions.model_name, "object": "model", "created": int(time.time()), "owned_by": "gemma4-hf"}

    async def models(_: HttpRequest) -> Response:
        return JSONResponse({"object": "list", "data": [model]})

    async def health(_: HttpRequest) -> Response:
        return JSONResponse({"status": "ok"})

    async def on_error(_: HttpRequest, error: Exception) -> Response:
        return _error_response(error)

    cors = Middleware(CORSMiddleware, allow_origins=origins, allow_methods=["GET", "POST"], allow_headers=["*"])
    return Starlette(
        routes=[
            Route("/v1/chat/completions", completions, methods=["POST"]),
            Route("/v1/models", models),
            Route("/health", health),
        ],
        middleware=[*([cors] if origins else []), Middleware(_Gate, api_key, origins, is_local)],
        exception_handlers={HTTPException: on_error, Refusal: on_error, Exception: on_error},
    )
