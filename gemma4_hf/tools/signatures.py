"""What a callable takes, seen through decorators, partials and objects."""

import inspect
import sys
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from inspect import Parameter
from types import SimpleNamespace
from typing import Any, get_type_hints


@dataclass(frozen=True)
class Signature:
    source: Any  # the innermost callable, which has the name, the docstring and the annotations' globals
    parameters: list[Parameter]
    bound: frozenset[str] = frozenset()  # by a partial, and so out of the model's reach

    @classmethod
    def of(cls, function: Any) -> "Signature":
        source = inspect.unwrap(function, stop=_binds_arguments)
        if not isinstance(source, partial):
            return cls(source, list(inspect.signature(source).parameters.values()))
        inner = cls.of(source.func)
        positional = [one.name for one in inner.parameters if one.kind <= Parameter.POSITIONAL_OR_KEYWORD]
        bound = inner.bound.union(positional[: len(source.args)], source.keywords)
        return replace(inner, parameters=[one for one in inner.parameters if one.name not in bound], bound=bound)

    def hint(self, parameter: Parameter) -> Any:
        """Each is looked up alone, so that a name imported only for type checkers matters only where it is used."""
        if parameter.annotation is Parameter.empty:
            return Any
        is_plain = inspect.isroutine(self.source) or inspect.isclass(self.source)
        function = inspect.unwrap(self.source if is_plain else type(self.source).__call__)
        names = getattr(function, "__globals__", None) or vars(sys.modules[function.__module__])
        nonlocals: dict[str, Any] = {}
        with suppress(TypeError, ValueError):
            nonlocals.update(inspect.getclosurevars(function).nonlocals)
        holder = SimpleNamespace(__annotations__={parameter.name: parameter.annotation})
        return get_type_hints(holder, names, nonlocals, include_extras=True)[parameter.name]


def _binds_arguments(function: Any) -> bool:
    return isinstance(function, partial) or inspect.ismethod(function) or hasattr(function, "__signature__")


def name_of(function: Any) -> str:
    source = Signature.of(function).source
    wraps_nameless = not hasattr(getattr(function, "__wrapped__", function), "__name__")
    name = (None if wraps_nameless else getattr(function, "__name__", None)) or getattr(
        source, "__name__", type(source).__name__
    )
    if name != "<lambda>":
        return str(name)
    return next((key for key, value in list(source.__globals__.items()) if value is function), "lambda")


def docstring_of(function: Any) -> str | None:
    source = Signature.of(function).source
    if inspect.isroutine(source) or inspect.isclass(source):
        own = function.__doc__
        return inspect.getdoc(source) if own in (None, partial.__doc__) else own
    call = type(source).__call__
    texts = (vars(source).get("__doc__") if hasattr(source, "__dict__") else None) or type(source).__doc__, call.__doc__
    return "\n\n".join(inspect.cleandoc(text) for text in texts if text)
