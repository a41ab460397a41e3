"""The tools of MCP servers, for `Chat`."""

import asyncio
import base64
import json
import os
import re
import shlex
import subprocess
import sys
from collections import Counter
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..core.extras import require
from ..core.types import JsonObject
from ..prompts.parts import as_dict, read_parts
from ..tools.tool import Tool

if not TYPE_CHECKING:
    require("mcp", "mcp")

from anyio import fail_after
from anyio.from_thread import BlockingPortal, start_blocking_portal
from mcp import Client, StdioServerParameters
from mcp.client.sse import sse_client
from mcp.client.stdio import stdio_client
from mcp.client.streamable_http import streamable_http_client

__all__ = ["mcp_tools"]

_LEAST_TO_START = 60  # seconds, since a server may first have to be installed
_VARIABLE = re.compile(r"\$\{(?:env:)?([A-Za-z_]\w*)(?::-([^}]*))?\}")


class MCPToolError(Exception):
    """The server reported that a call failed, or gave no answer."""


def mcp_tools(*servers: Any, timeout: float | None = 60) -> "_Servers":
    """Connect for the length of a `with` or `async with` block, which gives a list of `Tool`s.

    Where two servers have a tool of the same name, each gets its server's name in front.

    Args:
        servers: Each is a command (a list or a string), a URL for streamable HTTP, or an `mcpServers` dict, in
            which `${VAR}` and `${VAR:-default}` are taken from the environment.
        timeout: Seconds after which a call that has no answer becomes a tool error.
    """
    if not servers:
        raise ValueError('Pass a server, as in mcp_tools(["python", "server.py"]) or mcp_tools("http://...").')
    return _Servers([named for server in servers for named in _read_servers(server)], timeout)


class _Servers:
    """A client must be entered and left in one task, so all of them live on a loop of their own."""

    def __init__(self, servers: list[tuple[str, Any]], timeout: float | None) -> None:
        self._servers = servers
        self._timeout = timeout
        self._stack = ExitStack()

    def __enter__(self) -> list[Tool]:
        try:
            portal = self._stack.enter_context(start_blocking_portal())
            tools = [pair for name, server in self._servers for pair in self._connect(portal, name, server)]
        except BaseException:
            self.__exit__()
            raise
        return _with_distinct_names(tools)

    def __exit__(self, *_: object) -> None:
        self._stack.close()  # without the block's error, which would come back inside exception groups

    async def __aenter__(self) -> list[Tool]:
        entering = asyncio.ensure_future(asyncio.to_thread(self.__enter__))
        try:
            return await asyncio.shield(entering)
        except asyncio.CancelledError:  # the thread goes on, and its servers must not be left running
            await asyncio.wait([entering])
            await self.__aexit__()
            raise

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self.__exit__)

    def _connect(self, portal: BlockingPortal, name: str, server: object) -> list[tuple[str, Tool]]:
        connection = portal.wrap_async_context_manager(_session(server, self._timeout))
        try:
            client, listed = connection.__enter__()
        except Exception as error:
            raise ConnectionError(
                f"The MCP server {_label(server)} didn't start ({_cause(error)}). Check its command or address."
            ) from error
        self._stack.callback(_leave, connection)
        name = name or getattr(client.server_info, "name", "") or "server"
        return [(name, self._tool(portal, client, tool)) for tool in listed]

    def _tool(self, portal: BlockingPortal, client: Client, listed: Any) -> Tool:
        async def ask(arguments: JsonObject) -> Any:
            with fail_after(self._timeout):
                return await client.call_tool(listed.name, arguments)

        def call(**arguments: Any) -> Any:
            try:
                result = portal.call(ask, arguments)
            except TimeoutError:
                raise MCPToolError(f"the server timed out after {self._timeout} seconds") from None
            except Exception as error:
                raise MCPToolError(f"the server failed or is closed ({_cause(error)})") from error
            value = _value(result)
            return "The call ran, and gave no output." if value == "" and listed.output_schema else value

        hints = as_dict(listed.annotations) or {}
        return Tool(_as_name(listed.name), listed.description or "", listed.input_schema, call, annotations=hints)


def _leave(connection: Any) -> None:
    with suppress(Exception):  # a server that died has been reported by each call since
        connection.__exit__(None, None, None)


@asynccontextmanager
async def _session(server: object, timeout: float | None) -> AsyncIterator[tuple[Client, list[Any]]]:
    patience = None if timeout is None else max(timeout, _LEAST_TO_START)
    async with AsyncExitStack() as stack:
        transport = await _transport(server, stack)
        # A result that breaks its own schema still shows that the tool has run, which the model must know.
        client = Client(transport, read_timeout_seconds=patience, validate_tool_results=False)
        await stack.enter_async_context(client)
        tools: list[Any] = []
        cursors: list[str | None] = [None]
        while True:
            page = await client.list_tools(cursor=cursors[-1])
            tools += page.tools
            if page.next_cursor in cursors:
                break
            cursors.append(page.next_cursor)
        yield client, tools


async def _transport(server: object, stack: AsyncExitStack) -> Any:
    if isinstance(server, StdioServerParameters):
        log: Any = sys.__stderr__ or subprocess.DEVNULL  # a notebook's own stderr is no file that a child can inherit
        return stdio_client(server, log)
    if not isinstance(server, Mapping):
        return server
    if server.get("type") == "sse":
        return sse_client(server["url"], headers=server.get("headers"))
    import httpx2

    http = httpx2.AsyncClient(headers=server.get("headers"), timeout=httpx2.Timeout(30, read=None))
    await stack.enter_async_context(http)
    return streamable_http_client(server["url"], http_client=http, keep_open_on_network_error=True)


def _read_servers(server: object, name: str = "") -> list[tuple[str, Any]]:
    if isinstance(server, str):
        is_url = server.startswith(("http://", "https://"))
        server = {"url": server} if is_url else shlex.split(server, posix=os.name == "posix")
    if isinstance(server, list | tuple):
        server = {"command": str(server[0]), "args": list(map(str, server[1:]))} if server else {}
    if not isinstance(server, Mapping):
        return [(name, server)]  # one of the mcp package's own objects
    if isinstance(listed := server.get("mcpServers", server.get("servers")), Mapping):
        enabled = {key: one for key, one in listed.items() if not (isinstance(one, Mapping) and one.get("disabled"))}
        return [named for key, one in enabled.items() for named in _read_servers(_expanded(one, key), key)]
    if server.get("url"):
        return [(name, server)]
    if not server.get("command"):
        raise ValueError(f"The MCP server {name!r} has neither a 'command' nor a 'url'. Give it one.")
    return [
        (name, StdioServerParameters(**{key: server[key] for key in server.keys() & {"command", "args", "env", "cwd"}}))
    ]


def _expanded(entry: object, server: str) -> Any:
    """With `${VAR}` and `${VAR:-default}` taken from the environment."""

    def value_of(found: re.Match[str]) -> str:
        name, default = found.groups()
        if default is None and name not in os.environ:
            raise ValueError(f"The MCP server {server!r} needs the environment variable {name}. Set it, and try again.")
        return os.environ.get(name) or default or ""

    if isinstance(entry, Mapping):
        return {key: _expanded(value, server) if key != "description" else value for key, value in entry.items()}
    if isinstance(entry, list | tuple):
        return [_expanded(item, server) for item in entry]
    return _VARIABLE.sub(value_of, entry) if isinstance(entry, str) else entry


def _value(result: Any) -> Any:
    """The text, the structured result or both, and then the bytes of any pictures or sound."""
    parts = [part for block in result.content for part in read_parts([as_dict(block)])]
    texts = [part["text"] for part in parts if part["type"] == "text"]
    media = [base64.b64decode(part[part["type"]].partition(",")[2]) for part in parts if part["type"] != "text"]
    if result.is_error:
        raise MCPToolError("\n".join(texts) or result.structured_content or "the server gave no reason")
    value = whole = result.structured_content
    if isinstance(value, dict) and list(value) == ["result"]:  # how a value that is no object is sent
        value = value["result"]
    copies = [whole, value, *(value if isinstance(value, list) else ())]
    news = "\n".join(text for text in texts if text.strip() and not _is_among(text, copies))
    if whole is None:
        value = "\n".join(texts)
    elif news:
        value = {"text": news, "data": value}
    return [*([value] if value else []), *media] if media else value


def _is_among(text: str, values: list[Any]) -> bool:
    with suppress(ValueError, RecursionError):
        if json.loads(text) in values:
            return True
    return any(text == str(value) for value in values)


def _with_distinct_names(tools: list[tuple[str, Tool]]) -> list[Tool]:
    counts = Counter(tool.name for _, tool in tools)
    distinct: dict[str, Tool] = {}
    for server, tool in tools:
        name = tool.name if counts[tool.name] == 1 else _as_name(f"{server}_{tool.name}")
        name = f"{name}_{len(distinct)}" if name in distinct else name
        distinct[name] = replace(tool, name=name)
    return list(distinct.values())


def _as_name(text: str) -> str:
    return re.sub(r"[^\w.:/-]+", "_", text)


def _label(server: object) -> str:
    """Without arguments or a query, which often hold a key."""
    return str(server["url"]).partition("?")[0] if isinstance(server, Mapping) else getattr(server, "command", "")


def _cause(error: BaseException) -> str:
    while inner := getattr(error, "exceptions", None):
        error = inner[0]
    return f"{type(error).__name__}: {error}".removesuffix(": ")
