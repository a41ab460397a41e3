"""One form for the many ways to describe a tool."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any
from unicodedata import category

from .schemas import find_flaw

ToolSpecs = Iterable[Any]
_SCHEMA_KEYS = ("parameters", "inputSchema", "input_schema")


@dataclass(frozen=True, slots=True)
class Tool:
    name: str
    description: str
    parameters: Mapping[str, Any]
    function: Callable[..., Any] | None = None


def read_tools(specs: ToolSpecs | None) -> list[Tool] | None:
    """Read functions, OpenAI-style or bare schemas, and MCP tools. None, for unknown, stays None."""
    if specs is None:
        return None
    if isinstance(specs, str | Mapping) or not isinstance(specs, Iterable):
        raise TypeError(f"tools must be a list, not {type(specs).__name__}. For one tool, pass tools=[tool].")
    tools: dict[str, Tool] = {}
    for position, spec in enumerate(specs):
        tool = _read_tool(spec, f"tools[{position}]")
        if tools.setdefault(tool.name, tool) is not tool:
            raise ValueError(f"Two tools are named {tool.name!r}. Rename or remove one.")
    return list(tools.values())


def _read_tool(spec: Any, where: str) -> Tool:
    if isinstance(spec, Tool):
        return spec
    function = spec if callable(spec) else None
    if function:
        spec = _describe_function(function, where)
    elif hasattr(spec, "model_dump"):
        spec = spec.model_dump(by_alias=True)
    if isinstance(spec, Mapping):
        spec = spec.get("function", spec)
    if not isinstance(spec, Mapping):
        raise TypeError(f"{where} is {type(spec).__name__}. Pass a function, or a dict with 'name' and 'parameters'.")
    name = spec.get("name")
    if not isinstance(name, str) or not is_tool_name(name):
        raise ValueError(f"{where} needs a 'name' made of letters, digits and _ - . : /, but has {name!r}.")
    parameters: Any = next((spec[key] for key in _SCHEMA_KEYS if spec.get(key) is not None), {})
    if not isinstance(parameters, Mapping):
        raise TypeError(f"The parameters of {where} ({name}) must be a JSON Schema, as a dict.")
    if flaw := find_flaw(parameters):
        raise ValueError(f"The parameters of {where} ({name}) are not a JSON Schema: {flaw}.")
    return Tool(name, spec.get("description") or "", parameters, function)


def _describe_function(function: Callable[..., Any], where: str) -> dict[str, Any]:
    from transformers.utils.chat_template_utils import get_json_schema  # slow to import

    try:
        return get_json_schema(function)
    except Exception as error:
        raise ValueError(
            f"{where} can't be described to the model: {error}. Give the function type hints, "
            "and a docstring with an 'Args:' line for each argument."
        ) from error


def is_tool_name(name: str) -> bool:
    return bool(name) and all(
        character.isalnum() or character in "_-.:/" or category(character)[0] == "M" for character in name
    )
