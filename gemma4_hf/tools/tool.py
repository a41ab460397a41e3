"""One form for the many ways to describe a tool."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from unicodedata import category

from ..core.types import Json, JsonObject
from .schemas import find_flaw

ToolSpecs = Iterable[Any]
_SCHEMA_KEYS = ("parameters", "inputSchema", "input_schema")


@dataclass(frozen=True, slots=True)
class Tool:
    """A tool as the model sees it, with the function that `Chat` runs for it. It goes wherever `tools` is taken.

    Args:
        name: What the model calls it.
        description: What it does, and when to use it.
        parameters: A JSON Schema of its arguments.
        function: Called with the arguments as keywords, in the types that it declares. It may be async.
        annotations: MCP's hints, such as `readOnlyHint`, for an `approve` to go by. The model doesn't see them.
    """

    name: str
    description: str
    parameters: Mapping[str, Json]
    function: Callable[..., Any] | None = None
    annotations: Mapping[str, Json] = field(default_factory=dict, kw_only=True)

    @classmethod
    def from_function(
        cls, function: Callable[..., Any], *, name: str | None = None, description: str | None = None
    ) -> "Tool":
        """Describe a function by its type hints and docstring, under another name or description if one is given."""
        tool = _read_tool(function, "The function")
        description = tool.description if description is None else description
        return _checked(replace(tool, name=tool.name if name is None else name, description=description), "The tool")


def read_tools(specs: ToolSpecs | None) -> list[Tool] | None:
    """Read functions, classes, schemas and other libraries' tools. None, for unknown, stays None."""
    if specs is None:
        return None
    if isinstance(specs, str | Mapping) or not isinstance(specs, Iterable) or hasattr(specs, "model_dump"):
        raise TypeError(f"tools must be a list, not {type(specs).__name__}. For one tool, pass tools=[tool].")
    tools: dict[str, Tool] = {}
    for position, spec in enumerate(specs):
        tool = _checked(_read_tool(spec, f"tools[{position}]"), f"tools[{position}]")
        if tool.name in tools:
            raise ValueError(
                f"Two tools are named {tool.name!r}. Rename one with Tool.from_function(f, name=...), or remove it."
            )
        tools[tool.name] = tool
    return list(tools.values())


def _read_tool(spec: object, where: str) -> Tool:
    if isinstance(spec, Tool):
        return spec
    function = None
    if described := read_framework_tool(spec):
        spec, function = described
    elif callable(spec):
        return _from_callable(spec, where)
    elif hasattr(spec, "model_dump"):
        spec = spec.model_dump(by_alias=True)
    if isinstance(spec, Mapping):
        spec = spec.get("function", spec)
    if not isinstance(spec, Mapping):
        raise TypeError(f"{where} is {type(spec).__name__}. Pass a function, or a dict with 'name' and 'parameters'.")
    parameters: Any = next((spec[key] for key in _SCHEMA_KEYS if spec.get(key) is not None), {})
    name: Any = spec.get("name")
    hints = spec["annotations"] if isinstance(spec.get("annotations"), Mapping) else {}
    annotations = {key: value for key, value in hints.items() if value is not None}
    return Tool(name, spec.get("description") or "", parameters, function, annotations=annotations)


def _from_callable(spec: Any, where: str) -> Tool:
    # These load pydantic and griffe.
    from .functions import Function, name_of
    from .typed_values import TypedValue

    try:
        if isinstance(spec, type) and (hasattr(spec, "model_json_schema") or issubclass(spec, dict)):
            schema = dict(TypedValue(spec).schema)
            return Tool(spec.__name__, schema.pop("description", ""), schema)
        function = Function(spec)
        return Tool(name_of(spec), function.description, function.parameters, spec)
    except Exception as error:
        label = getattr(spec, "__name__", type(spec).__name__)
        raise ValueError(f"{where} ({label}) can't be described to the model: {error}.") from error


def _checked(tool: Tool, where: str) -> Tool:
    if not isinstance(tool.name, str) or not is_tool_name(tool.name):
        raise ValueError(f"{where} needs a 'name' made of letters, digits and _ - . : /, but has {tool.name!r}.")
    if not isinstance(tool.parameters, Mapping):
        raise TypeError(f"The parameters of {where} ({tool.name}) must be a JSON Schema, as a dict.")
    if flaw := find_flaw(tool.parameters):
        raise ValueError(f"The parameters of {where} ({tool.name}) are not a JSON Schema: {flaw}.")
    if not (tool.function is None or callable(tool.function)):
        raise TypeError(f"The function of {where} ({tool.name}) can't be called. Pass the function itself.")
    return tool if tool.description else replace(tool, description="")


def is_tool_name(name: str) -> bool:
    return bool(name) and all(
        character.isalnum() or character in "_-.:/" or category(character)[0] == "M" for character in name
    )


Described = tuple[JsonObject, Callable[..., Any]]


def read_framework_tool(tool: object) -> Described | None:
    if hasattr(tool, "tool_call_schema") and hasattr(tool, "invoke"):
        return _from_langchain(tool)
    if isinstance(getattr(tool, "inputs", None), dict) and hasattr(tool, "forward") and not isinstance(tool, type):
        return _from_smolagents(tool)
    return None


def _from_langchain(tool: Any) -> Described:
    from langchain_core.utils.function_calling import convert_to_openai_function

    schema = convert_to_openai_function(tool)
    fields = getattr(tool.args_schema, "model_fields", {})
    shown = getattr(tool.tool_call_schema, "model_fields", fields)
    if injected := [name for name, one in fields.items() if one.is_required() and name not in shown]:
        raise ValueError(
            f"Only LangChain can fill in {injected[0]!r} for the tool {tool.name!r}. "
            f"Pass functools.partial(tool.func, {injected[0]}=...), or use ChatGemma4 in a LangChain agent."
        )
    is_async = getattr(tool, "coroutine", None) and not getattr(tool, "func", None)
    invoke = tool.ainvoke if is_async else tool.invoke
    return schema, lambda **arguments: invoke(arguments)


def _from_smolagents(tool: Any) -> Described:
    required = [name for name, schema in tool.inputs.items() if not schema.get("nullable")]
    parameters = {"type": "object", "properties": tool.inputs, "required": required}
    schema = {"name": tool.name, "description": tool.description, "parameters": parameters}
    return schema, lambda **arguments: tool(**arguments)
