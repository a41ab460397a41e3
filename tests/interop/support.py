"""Requests and tools for the tests of the clients."""

from ..support import tool, user

HI = {"model": "any", "messages": user("Hi")}
ADD = {"type": "function", "function": {**tool("add", a={"type": "integer", "maximum": 5}), "strict": True}}
THOUGHT = "<|channel>thought\nHm.<channel|>"
