"""What a `tool_choice` lets the model call."""

from collections.abc import Mapping
from typing import Any

from .tool import Tool

ToolChoice = str | Mapping[str, Any]


def choose_tools(tools: list[Tool], choice: ToolChoice) -> tuple[list[Tool], bool]:
    """The tools that may be called, and whether one must be."""
    if choice in ("auto", "none"):
        return (tools if choice == "auto" else []), False
    if not tools:
        raise ValueError(f"tool_choice={choice!r} needs tools. Pass some, or use tool_choice='auto'.")
    if choice == "required":
        return tools, True
    named = choice.get("function", choice) if isinstance(choice, Mapping) else choice
    name = named.get("name") if isinstance(named, Mapping) else named
    if not (chosen := [tool for tool in tools if tool.name == name]):
        names = ", ".join(repr(tool.name) for tool in tools)
        raise ValueError(f"tool_choice={choice!r} names no tool. Use 'auto', 'none', 'required' or one of {names}.")
    return chosen, True
