"""Reading functions, which needs no torch, and so runs on every Python."""

import subprocess
import sys
import threading
from collections.abc import Callable
from datetime import date
from typing import Annotated, TypedDict

import pytest

from gemma4_hf import Tool
from gemma4_hf.tools.checking import Binder


class Stay(TypedDict):
    day: date


def test_arguments_are_converted():
    def function(stays: "list[Stay]", nights: int = 1):
        return stays, nights

    call = Binder(Tool.from_function(function)).bind({"stays": [{"day": "2026-01-02"}]})
    assert call() == ([{"day": date(2026, 1, 2)}], 1)


@pytest.mark.parametrize(
    "docstring",
    [
        "Do it.\n\nArgs:\n    a (int): The first\n        one.\n    b: Note: two.\n\nReturns:\n    Nothing.",
        "Do it.\nArgs:\n  a: The first\n  one.\n  b: Note: two.\nReturns:\n  Nothing.",
        "Do it.\n\nArgs:\na: The first one.\nb: Note: two.",
        "Do it.\n\nParameters\n----------\na : int\n    The first\n    one.\nb\n    Note: two.\n",
        "Do it.\n\n:param a: The first one.\n:type a: int\n:param int b: Note: two.\n:returns: Nothing.",
    ],
)
def test_docstring_styles(docstring):
    def function(a: int, b: int, c: Annotated[int, "Three."], d: int): ...

    function.__doc__ = docstring
    tool = Tool.from_function(function)
    notes = [part.get("description") for part in tool.parameters["properties"].values()]
    assert (tool.description, notes) == ("Do it.", ["The first one.", "Note: two.", "Three.", None])


@pytest.mark.parametrize("hint", [Callable[[], int], threading.Thread, "Missing"])
def test_a_parameter_with_no_json_form_is_named(hint):
    def function(fine: int, odd: hint) -> "AlsoMissing": ...  # noqa: F821

    with pytest.raises(ValueError, match=r"parameter 'odd'.*partial"):
        Tool.from_function(function)


def test_pydantic_and_griffe_load_only_for_a_function():
    code = "import sys, gemma4_hf; gemma4_hf.parse('', tools=[{'name': 'f'}]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "gemma4_hf" in loaded and not {"pydantic", "griffe"} & set(loaded)
