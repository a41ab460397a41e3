"""Any function is a tool."""

import dataclasses
import functools
import threading
from collections.abc import Sequence
from datetime import date, datetime, time
from decimal import Decimal
from enum import Enum
from pathlib import Path
from typing import Annotated, Literal, TypedDict
from uuid import UUID

import pytest
from pydantic import AfterValidator, BaseModel, Field

from gemma4_hf import Tool, ToolCallLogitsProcessor, build_prompt, parse

from ..models import allows
from ..support import g, user
from .support import ASK, results


class Colour(Enum):
    RED = "red"


class Point(TypedDict):
    day: date


@dataclasses.dataclass
class Route:
    stops: list[Point]


class Person(BaseModel):
    """Someone to add."""

    name: str = Field(description="Their name.")
    friend: "Person | None" = None


ID = "12345678-1234-1234-1234-123456789abc"


@pytest.mark.parametrize("constrain", [True, "shape"])
@pytest.mark.filterwarnings("ignore:The grammar can't enforce")
@pytest.mark.parametrize(
    ("hint", "written", "value"),
    [
        (Colour, "§red§", Colour.RED),
        (tuple[int, str], "[1,§a§]", (1, "a")),
        (set[int], "[1,2]", {1, 2}),
        (Sequence[float], "[1]", [1.0]),
        (datetime, "§2026-01-02T09:30§", datetime(2026, 1, 2, 9, 30)),
        (time, "§09:30§", time(9, 30)),
        (Path, "§a/b§", Path("a/b")),
        (UUID, f"§{ID}§", UUID(ID)),
        (Decimal, "0.1", Decimal("0.1")),
        (Route, "{stops:[{day:§2026-01-02§}]}", Route([{"day": date(2026, 1, 2)}])),
        (Person, "{friend:{name:§B§},name:§A§}", Person(name="A", friend=Person(name="B"))),
        (Annotated[str, Field(pattern=r"^\w+$")], "§हिन्दी§", "हिन्दी"),
        (Annotated[str, AfterValidator(str.upper)], "§a§", "A"),
        (Literal[1, 2] | None, "null", None),
        ("list[Colour]", "[§red§]", [Colour.RED]),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_function_gets_the_types_that_it_declared(call, hint, written, value, constrain):
    got = []

    def function(x: hint):
        got.append(x)

    call(function, f"x:{written}", constrain=constrain)
    assert got == [value] and type(got[0]) is type(value)


def refuse(value):
    raise KeyError(value)


@pytest.mark.parametrize(
    ("hint", "written", "complaint"),
    [
        (Annotated[int, Field(ge=1, le=5)], "99", "arguments.x: 99 is greater"),
        (date, "§soon§", "arguments.x: 'soon' is not a 'date'"),
        (list[Point], "[{day:§x§}]", "arguments.x[0].day"),
        (Annotated[int, AfterValidator(refuse)], "1", "KeyError"),
    ],
)
def test_a_value_that_does_not_fit_is_named_before_anyone_is_asked(call, hint, written, complaint):
    def function(x: hint): ...

    assert complaint in call(function, f"x:{written}", approve=pytest.fail)["error"]


def test_defaults_are_shown_and_applied(call, tokenizer):
    lock = threading.Lock()

    def function(first=1, /, json: int = Field(3, description="How many."), *, _unit="km", guard=lock):
        return [first, json, _unit, guard is lock]

    assert call(function) == {"value": [1, 3, "km", True]}
    assert call(function, "_unit:§m§,first:5,json:4") == {"value": [5, 4, "m", True]}
    assert "How many. (default: 3)" in tokenizer.decode(
        build_prompt(tokenizer, user("."), tools=[function]).input_ids[0]
    )


def lookup(user: str, query: str, **more):
    """Look something up."""
    return f"{user} {query}"


def logged(function):
    return functools.wraps(function)(lambda *args, **kwargs: function(*args, **kwargs))


@pytest.mark.parametrize("bound", [functools.partial(lookup, user="ann"), functools.partial(lookup, "ann")])
@pytest.mark.parametrize("wrap", [lambda f: f, logged, lambda f: functools.update_wrapper(f, lookup)])
def test_the_model_neither_sees_nor_sets_what_a_partial_bound(call, bound, wrap):
    function = wrap(functools.partial(bound))
    tool = Tool.from_function(function)
    assert (tool.name, tool.description) == ("lookup", "Look something up.")
    assert list(tool.parameters["properties"]) == ["query"]
    assert call(function, "query:§q§") == "ann q"
    assert "'user'" in call(function, "query:§q§,user:§root§")["error"]


class Doubler:
    """Double a number."""

    def __call__(self, n: "int"):
        return 2 * n

    def method(self, n: int):
        return 2 * n


double = lambda n: 2 * n  # noqa: E731


@pytest.mark.parametrize(
    ("function", "name"), [(Doubler(), "Doubler"), (Doubler().method, "method"), (double, "double")]
)
def test_other_callables(call, function, name):
    assert (Tool.from_function(function).name, call(function, "n:2")) == (name, 4)


def test_choices(call):
    def function(one: str | None, many: list[str]):
        """Pick.

        Args:
            one: A drink. (choices: ["tea", "milk"])
            many: Drinks. (choices: ["tea", "milk"])
        """
        return "ok"

    assert call(function, "many:[§tea§],one:null") == "ok"
    assert "arguments.many[0]" in call(function, "many:[§gin§],one:§tea§")["error"]
    assert "arguments.one" in call(function, "many:[],one:§gin§")["error"]


def test_a_class_declares_a_tool(tokenizer, scripted):
    assert parse(g("⟦Person{name:7}⟧"), tools=[Person]).tool_calls[0].arguments == {"name": "7"}
    assert "Someone to add." in tokenizer.decode(build_prompt(tokenizer, user("."), tools=[Person]).input_ids[0])
    assert not allows(ToolCallLogitsProcessor(tokenizer, [Person]), tokenizer, "⟦Person{age:")
    with pytest.raises(TypeError, match=r"Tool\(name"):
        scripted(tools=[Person])


@pytest.mark.parametrize(
    ("schema", "written", "runs"),
    [
        ({"$ref": "http://127.0.0.1:9/schema.json"}, "1", True),
        ({"type": "array", "items": [{"type": "integer"}], "additionalItems": False}, "[1]", True),
        ({"type": "array", "items": [{"type": "integer"}], "additionalItems": False}, "[1,2]", False),
    ],
)
def test_a_schema_is_paired_with_a_function_and_causes_no_request(scripted, monkeypatch, schema, written, runs):
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("a request was made"))
    tool = Tool("f", "", {"properties": {"a-b": schema}}, lambda **arguments: list(arguments))
    chat, _ = scripted(f"⟦f{{a-b:{written}}}⟧" + ASK, "Done.", tools=[tool])
    chat.send("Hi")
    assert (results(chat) == [{"value": ["a-b"]}]) == runs
