"""Other libraries' tool objects, as a schema and a function."""

from collections.abc import Callable
from typing import Any

Described = tuple[dict[str, Any], Callable[..., Any]]


def read_framework_tool(tool: Any) -> Described | None:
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
    if injected := [name for name, field in fields.items() if field.is_required() and name not in shown]:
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
