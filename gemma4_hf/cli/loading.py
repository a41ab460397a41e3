"""Loading what the options name: a model, and a file of tools."""

import inspect
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from ..demo import CHECKPOINT
from ..parsing.vocabulary import vocabulary_of
from ..tools.tool import Tool, read_tools
from .errors import UserError, first_line
from .files import open_text, read_records

TOY = "demo"


def load_model(name: str, device: Any = None) -> tuple[Any, Any]:
    """The model, on one device or spread over all, and its tokenizer. For text, no processor is needed."""
    source = CHECKPOINT if name == TOY else str(Path(name).expanduser()) if name.startswith("~") else name
    if not Path(source).is_dir() and not re.fullmatch(r"\w[\w.-]*/[\w.-]+", source):
        raise UserError(
            f"No model at {name}. Pass a folder, a hub id such as google/gemma-4-E2B-it, or {TOY!r} for the toy."
        )
    import transformers

    if name == TOY or not sys.stderr.isatty():
        transformers.logging.disable_progress_bar()
    try:
        config = transformers.AutoConfig.from_pretrained(source)
        tokenizer = transformers.AutoTokenizer.from_pretrained(source)
        vocabulary_of(tokenizer)
        is_causal = type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
        loader = transformers.AutoModelForCausalLM if is_causal else transformers.AutoModelForMultimodalLM
        model = loader.from_pretrained(source, dtype="auto", device_map="auto" if device is None else {"": device})
    except Exception as error:  # the hub, the file formats and the classes each have errors of their own
        raise UserError(f"Can't load the model {name}: {first_line(error)}") from None
    if not tokenizer.chat_template:
        raise UserError(f"{name} has no chat template. Use an instruction-tuned checkpoint (its name ends in -it).")
    return model, tokenizer


def load_tools(path: Path | None) -> list[Tool] | None:
    """The public functions that a Python file defines, or the schemas in a JSON file."""
    if path is None:
        return None
    specs = _functions_in(path) if path.suffix == ".py" else _json_values(path)
    if not specs:
        raise UserError(f"{path} defines no tools. Write a function with type hints and a docstring, or a JSON schema.")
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
    return [
        function
        for name, function in vars(module).items()
        if inspect.isroutine(function) and getattr(function, "__module__", None) == module.__name__ and name[0] != "_"
    ]
