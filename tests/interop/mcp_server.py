"""A real MCP server for the tests: over stdio, or over HTTP on the socket whose descriptor is given."""

import io
import os
import socket
import sys

import anyio
import PIL.Image
import uvicorn
from mcp.server.mcpserver import Image, MCPServer
from mcp.server.mcpserver.exceptions import ToolError
from mcp.types import ListToolsResult, ToolAnnotations


class Paged(MCPServer):
    async def _handle_list_tools(self, context, params):
        tools, start = await self.list_tools(), int(params.cursor) if params and params.cursor else 0
        return ListToolsResult(
            tools=tools[start : start + 2], next_cursor=str(start + 2) if tools[start + 2 :] else None
        )


server = Paged(os.environ.get("SERVER_NAME", "sums"), log_level="CRITICAL")


@server.tool(annotations=ToolAnnotations(readOnlyHint=True))
def add(a: int, b: int) -> int:
    """Add two numbers."""
    return a + b


@server.tool(structured_output=False)
def words():
    return ["one", "two"]


@server.tool()
def process() -> dict[str, int]:
    return {"id": os.getpid()}


@server.tool()
def fail() -> str:
    raise ToolError("no such row")


@server.tool()
def picture():
    file = io.BytesIO()
    PIL.Image.new("RGB", (9, 9)).save(file, format="PNG")
    return Image(data=file.getvalue(), format="png")


@server.tool()
async def hang() -> None:
    await anyio.sleep(600)


@server.tool()
def die() -> None:
    os._exit(1)


if __name__ == "__main__":
    if sys.argv[1:]:
        listener = socket.socket(fileno=int(sys.argv[1]))
        uvicorn.Server(uvicorn.Config(server.streamable_http_app(), log_level="critical")).run([listener])
    else:
        server.run()
