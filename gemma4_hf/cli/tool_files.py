"""Loading the tools and schemas that the options name."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from ..core.errors import UserError, first_line
from ..files.records import open_text, read_records
from ..tools.tool import Tool, read_framework_tool, read_tools


def load_tools(path: Path | None) -> list[Tool] | None:
    """The public functions that a Python file defines, or the schemas in a JSON file."""
    if path is None:
        return None
    specs = _functions_in(path) if path.suffix == ".py" else _json_values(path)
    if not specs:
        raise UserError(f"{path} defines no tools. Write a function, or a JSON schema.")
    try:
        return read_tools(specs)
    except (TypeError, ValueError) as error:
        raise UserError(f"{path}: {error}") from None


def load_schema(path: Path | None) -> Any:
    if path is None:
        return None
    schemas = _json_values(path)
    if len(schemas) != 1 or not isinstance(schemas[0], dict):
        raise UserError(f'{path} must hold one JSON Schema, such as {{"type": "object", "properties": ...}}.')
    return schemas[0]


def _json_values(path: Path) -> list[Any]:
    with open_text(path) as file:
        records = list(read_records(file))
    if bad := next((record for record in records if record.error), None):
        raise UserError(f"{path}, line {bad.line}: {bad.error}.")
    return [record.value for record in records]


def _functions_in(path: Path) -> list[Any]:
    with open_text(path) as file:
        source = file.read()
    module = ModuleType("gemma4_user_tools")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # dataclasses and type hints look their module up
    sys.path.insert(0, str(path.resolve().parent))  # as for a script, its neighbours can be imported
    try:
        exec(compile(source, str(path), "exec"), vars(module))
    except Exception as error:
        raise UserError(f"Can't run {path}: {type(error).__name__}: {first_line(error)}") from None
    public = [value for name, value in vars(module).items() if not name.startswith("_")]
    made = [value for value in public if isinstance(value, Tool) or read_framework_tool(value)]
    wrapped = [value.function for value in made if isinstance(value, Tool)]
    own = (
        value for value in public if inspect.isroutine(value) and getattr(value, "__module__", None) == module.__name__
    )
    return [*(function for function in own if function not in wrapped), *made]


@contextmanager
def server_tools(servers: list[str] | None) -> Iterator[list[Tool]]:
    with ExitStack() as stack:
        tools = []
        if servers:
            try:
                from ..interop.mcp import mcp_tools

                tools = stack.enter_context(mcp_tools(*map(_server, servers)))
            except (ImportError, ValueError, ConnectionError) as error:
                raise UserError(str(error)) from None
        yield tools


def _server(given: str) -> Any:
    if "://" in given or not given.lower().endswith(".json") or (" " in given and not Path(given).is_file()):
        return given
    values = _json_values(Path(given))
    if len(values) != 1 or not isinstance(values[0], dict) or not values[0].keys() & {"mcpServers", "servers"}:
        raise UserError(f'{given} must hold one object, like {{"mcpServers": {{"name": {{"command": ...}}}}}}.')
    return values[0]


def join_tools(own: list[Tool] | None, served: list[Tool]) -> list[Tool] | None:
    try:
        return read_tools([*(own or ()), *served]) if served else own
    except (TypeError, ValueError) as error:
        raise UserError(str(error)) from None
