"""Makes the reference page from the docstrings: `python -m tests.reference`."""

import dataclasses
import inspect
import re
from importlib import import_module

from .support import ROOT

PAGE = ROOT / "docs" / "reference.md"
MODULES = [
    "gemma4_hf",
    *(f"gemma4_hf.interop.{name}" for name in ("openai", "langchain", "mcp", "vllm")),
    "gemma4_hf.demo",
]
VALUES = {"CHECKPOINT": 'The folder of the toy model, for `from_pretrained`. `load("demo")` loads it too.'}


def signature(thing):
    if dataclasses.is_dataclass(thing):
        return f"({', '.join(field.name for field in dataclasses.fields(thing))})"
    if inspect.isclass(thing) and hasattr(thing, "model_fields"):
        return f"(*, {', '.join(name for name in thing.__annotations__ if name[0] != '_')})"
    if inspect.isclass(thing) and (thing.__init__ is object.__init__ or issubclass(thing, Exception)):
        return "()"
    parameters = (one for one in inspect.signature(thing).parameters.values() if one.name not in ("self", "cls"))
    return str(inspect.Signature([one.replace(annotation=one.empty) for one in parameters]))


def described(thing):
    text, _, arguments = inspect.cleandoc(thing.__doc__).partition("\n\nArgs:\n")
    items = (" ".join(item.split()).split(": ", 1) for item in re.split(r"\n {4}(?=\w)", arguments) if item)
    return "\n\n".join(filter(None, [text, "\n".join(f"- `{name}`: {meaning}" for name, meaning in items)]))


def members(kind):
    for name, member in vars(kind).items():
        function = member.fget if isinstance(member, property) else getattr(member, "__func__", member)
        if name[0] != "_" and inspect.isfunction(function) and function.__doc__:
            spelling = name if isinstance(member, property) else name + signature(function)
            yield f"**`.{spelling}`**: {described(function)}"


def render():
    blocks = ["# Reference", "Made from the docstrings by `python -m tests.reference`."]
    for module in map(import_module, MODULES):
        blocks.append(f"## `{module.__name__}`")
        for name in module.__all__:
            thing = getattr(module, name)
            blocks.append(f"### `{name}`")
            if inspect.isclass(thing) or inspect.isfunction(thing):
                blocks += [f"```text\n{name}{signature(thing)}\n```", described(thing)]
                blocks += members(thing) if inspect.isclass(thing) else []
            elif isinstance(thing, str):
                blocks.append(VALUES[name])
            else:
                blocks.append(f"Any of {', '.join(f'`{kind.__name__}`' for kind in thing.__args__)}.")
    return "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
