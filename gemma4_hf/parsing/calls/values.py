"""Single values, from how the model spelt them to JSON text. Each function notes its repairs in `repairs`."""

import json
import math
import re
from json.encoder import encode_basestring as encode_string

from ...tools.shapes import Shape
from . import faults, lookalikes
from .faults import Malformed

_NUMBER = r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?"
_PYTHON_LITERALS = {"None": "null", "True": "true", "False": "false"}
SCALAR = rf"{_NUMBER}|true|false|null"
is_scalar = re.compile(SCALAR).fullmatch
_scalar_and_quote = re.compile(rf"""({SCALAR})(?:\\?"|`|'|\"\"\")""").fullmatch
_is_not_finite = re.compile(r"[-+]?(?:nan|NaN|inf|Infinity)").fullmatch
# A scalar, and then another number, or a key with no comma before it.
runs_on = re.compile(
    rf"(?:{SCALAR}|None|True|False)"
    r"(?:\s+-?[0-9][0-9.\s]*\Z|[\s;]+[^\s:=;]{1,64} ?[:=](?<![0-9]:)|[\s;]*[^\W\d][\w.-]{0,63}[:=])"
).match
_ESCAPE = re.compile(r"""\\(?:u[0-9a-fA-F]{4}|["'\\/bfnrt])|(\\)""")
_BRACKET = re.compile(r"[][{}()]")
_OPENER_OF = {")": "(", "]": "[", "}": "{"}


def is_complete(text: str) -> bool:
    """Whether bare text is a value by itself, so that a comma after it can only separate."""
    return bool(is_scalar(text)) or text in _PYTHON_LITERALS


def scalar(text: str, shape: Shape | None, repairs: list[str]) -> str:
    """A number, `true`, `false` or `null`."""
    if shape and "string" in shape.types and text != "null" and not fits(text, shape):
        repairs.append(faults.SCHEMA_STRING)
        return encode_string(text)
    if not _can_be_held(text):
        raise Malformed("a number is too large; write a smaller one")
    return text


def bare(text: str, shape: Shape | None, repairs: list[str]) -> str:
    """Any value written without delimiters."""
    if is_scalar(text):
        return scalar(text, shape, repairs)
    if text in _PYTHON_LITERALS:
        repairs.append(faults.PYTHON_LITERAL)
        return _PYTHON_LITERALS[text]
    if not text:
        raise Malformed("a value is missing; write one after each key and between commas")
    if runs_on(text):
        raise Malformed("two values run together; put a comma between them")
    if _is_not_finite(text) and not (shape and shape.types <= {"string", "null"}):
        raise Malformed("a number is not finite; write one that JSON can hold")
    if (quoted := _scalar_and_quote(text)) and (shape is None or fits(quoted[1], shape)):
        repairs.append(faults.STRAY_QUOTE)
        return scalar(quoted[1], shape, repairs)
    if not brackets_balance(text) or (text[-1] in '"`' and lookalikes.ends_unpartnered(text)):
        raise Malformed("it is unclear where a value ends; put string delimiters around it")
    repairs.append(faults.BARE_STRING)
    return encode_string(text)


def string(text: str, shape: Shape | None, repairs: list[str]) -> str:
    """A string, or the number or boolean inside it where the schema allows no string."""
    if shape and "string" not in shape.types and _spells_scalar(text, shape):
        repairs.append(faults.SCHEMA_SCALAR)
        return text
    return encode_string(text)


def _spells_scalar(text: str, shape: Shape) -> bool:
    return bool(is_scalar(text)) and text != "null" and _can_be_held(text) and fits(text, shape)


def unescape(text: str) -> str:
    """The text between quotes. One bad escape, as in a Windows path, shows that none was meant."""
    if "\\" not in text or any(_ESCAPE.findall(text)):
        return text
    as_json = re.sub(r"""\\.|\"""", lambda found: {"\\'": "'", '"': '\\"'}.get(found[0], found[0]), text)
    unescaped: str = json.loads(f'"{as_json}"', strict=False)
    return text if re.search("[\ud800-\udfff]", unescaped) else unescaped


def brackets_balance(text: str) -> bool:
    opened: list[str] = []
    for bracket in _BRACKET.findall(text):
        if bracket not in _OPENER_OF:
            opened.append(bracket)
        elif not opened or opened.pop() != _OPENER_OF[bracket]:
            return False
    return not opened


def fits(text: str, shape: Shape) -> bool:
    if text[0] in "tfn":
        return ("null" if text == "null" else "boolean") in shape.types
    return "number" in shape.types or ("integer" in shape.types and (text.isdigit() or float(text).is_integer()))


def _can_be_held(text: str) -> bool:
    if len(text) < 5 or text == "false":
        return True
    try:
        number = json.loads(text)
    except ValueError:  # more digits than int() takes
        return False
    return isinstance(number, int) or math.isfinite(number)
