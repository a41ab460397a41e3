import asyncio
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from gemma4_hf import Chat
from gemma4_hf.interop.mcp import mcp_tools

from ..chat.support import ASK, results
from ..models import Turns

SERVER = [sys.executable, str(Path(__file__).with_name("mcp_server.py"))]


@pytest.fixture
def url():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = free.getsockname()
        free.listen()  # so that a client can connect at once, and waits for the server to start
        with subprocess.Popen([*SERVER, str(free.fileno())], pass_fds=[free.fileno()]) as process:
            yield f"http://127.0.0.1:{address[1]}/mcp"
            process.kill()


def chat_that_calls(model, tokenizer, tools, *calls):
    script = Turns(tokenizer, "".join(f"⟦{call}⟧" for call in calls) + ASK, "Done.")
    return Chat(model, tokenizer, tools=tools, logits_processor=[script])


def check_gone(process):
    with pytest.raises(ProcessLookupError):
        os.kill(process["id"], 0)


@pytest.mark.parametrize("transport", ["stdio", "http"])
def test_results_and_failures_reach_the_model(request, model, tokenizer, transport):
    with mcp_tools(SERVER if transport == "stdio" else request.getfixturevalue("url"), timeout=3) as tools:
        assert len(tools) == 7
        assert [tool.name for tool in tools if tool.annotations.get("readOnlyHint")] == ["add"]
        calls = ["add{a:1,b:2}", "words{}", "picture{}", "fail{}", "hang{}", "add{a:2,b:2}", "die{}", "words{}"]
        chat = chat_that_calls(model, tokenizer, tools, *calls)
        assert chat.send("Hi").content == "Done."
    three, words, picture, failed, hung, four, died, after = results(chat)
    assert (three, words, four) == (3, "one\ntwo", 4) and "image is left out" in picture["value"][0]
    assert (
        "no such row" in failed["error"] and "timed out" in hung["error"] and "server" in died["error"] + after["error"]
    )


def test_several_servers_from_async_code(model, tokenizer):
    entry = {"command": SERVER[0], "args": SERVER[1:]}

    async def main():
        async with mcp_tools(SERVER, {"mcpServers": {"b": entry, "off": {**entry, "disabled": True}}}) as tools:
            chat = chat_that_calls(model, tokenizer, tools, "sums_process{}", "b_process{}")
            assert [event async for event in chat.stream("Hi")] and len(tools) == 14
        return results(chat)

    first, second = asyncio.run(main())
    assert first != second
    check_gone(first), check_gone(second)


def test_an_error_in_the_block_stays_itself_even_inside_a_running_loop():
    async def as_in_a_notebook():
        with pytest.raises(KeyError) as raised, mcp_tools(SERVER) as tools:
            raise KeyError(tools[2].function())
        check_gone(raised.value.args[0])

    asyncio.run(as_in_a_notebook())


@pytest.mark.parametrize("server", [["no-such-program"], [sys.executable, "-c", "pass"]])
def test_a_server_that_does_not_start(server):
    with pytest.raises(ConnectionError, match="Check its command"), mcp_tools(server):
        pass


@pytest.mark.parametrize("server", [" ".join(SERVER), "servers.json"])
def test_the_command_line(command, server):
    Path("servers.json").write_text(json.dumps({"mcpServers": {"a": {"command": SERVER[0], "args": SERVER[1:]}}}))
    result = command("chat", "--model", "demo", "--mcp", server, "--tools", "tools.py")
    assert "Two tools are named 'add'" in result.err
    assert command("chat", "--model", "demo", "--mcp", server).code == 0


ODD_SERVER = """
import os
from mcp.server.mcpserver import MCPServer
from mcp.types import CallToolResult, TextContent, Tool

RESULTS = {
    "both": ("The tide is at nine.", {"id": 7}),
    "copy": ('{\\n "id": 7\\n}', {"id": 7}),
    "text": (os.environ["WORDS"], None),
    "nothing": ("", None),
}


class Odd(MCPServer):
    async def list_tools(self):
        schema = {"type": "object"}
        return [Tool(name=name, input_schema=schema, output_schema=schema) for name in RESULTS]

    async def call_tool(self, name, *_, **__):
        text, data = RESULTS[name]
        structured = {"structured_content": data} if data else {}
        return CallToolResult(content=[TextContent(type="text", text=text)], **structured)


Odd("odd", log_level="CRITICAL").run()
"""


def test_text_beside_or_in_place_of_a_structured_result_and_variables_in_the_file(monkeypatch, tmp_path):
    (tmp_path / "odd.py").write_text(ODD_SERVER)
    monkeypatch.setenv("FOLDER", str(tmp_path))
    entry = {"command": sys.executable, "args": ["${FOLDER}/odd.py"], "env": {"WORDS": "${NOT_SET:-Saved}."}}
    with mcp_tools({"mcpServers": {"odd": entry}}) as tools:
        assert [tool.function() for tool in tools] == [
            {"text": "The tide is at nine.", "data": {"id": 7}},
            {"id": 7},
            "Saved.",
            "The call ran, and gave no output.",
        ]
    with pytest.raises(ValueError, match="'odd' needs the environment variable NOT_SET"):
        mcp_tools({"mcpServers": {"odd": {**entry, "args": ["${NOT_SET}"]}}})
