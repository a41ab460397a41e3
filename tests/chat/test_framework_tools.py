from typing import Annotated

import pytest
import smolagents
from langchain_core.tools import InjectedToolArg, StructuredTool, tool

from gemma4_hf import Tool
from gemma4_hf.demo import add


async def add_later(a: int, b: int):
    """Add."""
    return a + b


@pytest.mark.parametrize("theirs", [tool(add), StructuredTool.from_function(coroutine=add_later), smolagents.tool(add)])
def test_their_tools_run(call, theirs):
    assert list(Tool.from_function(theirs).parameters["properties"]) == ["a", "b"]
    assert call(theirs, "a:1,b:2", constrain=True) == 3


def test_an_injected_argument_is_refused_with_the_fix():
    @tool
    def mine(query: str, user: Annotated[str, InjectedToolArg]):
        """Look."""

    with pytest.raises(ValueError, match=r"partial\(tool.func, user="):
        Tool.from_function(mine)
