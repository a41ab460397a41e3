"""What a `tool_choice` lets the model call."""

from collections.abc import Mapping

from ..core.types import Json
from .tool import Tool

ToolChoice = str | Mapping[str, Json] | None


def choose_tools(tools: list[Tool], choice: ToolChoice) -> tuple[list[Tool], bool]:
    """The tools that may be called, and whether one must be."""
    if choice in ("auto", "none", None):
        return ([] if choice == "none" else tools), False
    if not tools:
        raise ValueError(f"tool_choice={choice!r} needs tools. Pass some, or use tool_choice='auto'.")
    if choice == "required":
        return tools, True
    if allowed := _allowed_tools(choice):
        listed = {_named(tools, one).name for one in allowed.get("tools") or ()}
        must_call = allowed.get("mode") == "required"
        if must_call and not listed:
            raise ValueError("tool_choice requires a call, but allows no tools. List some, or use the mode 'auto'.")
        return [tool for tool in tools if tool.name in listed], must_call
    return [_named(tools, choice)], True


def names_a_tool(choice: ToolChoice) -> bool:
    return choice not in ("auto", "none", "required", None) and not _allowed_tools(choice)


def without_force(choice: ToolChoice) -> ToolChoice:
    """For the steps after a forced call, or the model could never answer."""
    allowed = _allowed_tools(choice)
    return {"type": "allowed_tools", **allowed, "mode": "auto"} if allowed else "auto"


def _allowed_tools(choice: ToolChoice) -> Mapping[str, Json] | None:
    """OpenAI's two APIs nest this differently."""
    if isinstance(choice, Mapping) and choice.get("type") == "allowed_tools":
        return choice.get("allowed_tools") or choice
    return None


def _named(tools: list[Tool], choice: Json) -> Tool:
    named = choice.get("function", choice) if isinstance(choice, Mapping) else choice
    name = named.get("name") if isinstance(named, Mapping) else named
    if not (chosen := next((tool for tool in tools if tool.name == name), None)):
        names = ", ".join(repr(tool.name) for tool in tools)
        raise ValueError(f"tool_choice={choice!r} names no tool. Use 'auto', 'none', 'required' or one of {names}.")
    return chosen
