"""Values, from how the model spelt them to JSON text that fits the schema. Each repair is noted in `repairs`."""

import json
import math
import re
from json.encoder import encode_basestring as encode_string

from ...tools.shapes import Shape
from . import faults, lookalikes
from .faults import Malformed

UNCLEAR_BACKSLASH = "a backslash in quotes may or may not be an escape; write the text between string delimiters"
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
# Signs that backslashes were meant as written, though each makes a valid escape.
_has_literal_backslash = re.compile(
    r"""
    \\[bf] | \\r\w                                    # nobody means a backspace, a form feed or a lone return
    | (?<!\\[nt]) \\t (?:[a-z]{2}|o\b)                # a tab that runs into a word, and is no indentation
    | \\n (?:[eiu]|e[gq]|ot(?:in)?|abla|[lg]eq|mid|exists|subset\w*|parallel|atural|[ew]arrow
            |ew(?:line|page|command)|o(?:number|indent|limits|rm|rmalsize|de)) (?![a-z])  # LaTeX
    | (?:\b[A-Z]:|\A[a-z]:|(?<!\S)(?:\.\.?|~|%\w+%)|\A\0[\w.$-]+) \\[nt]\w                # the root of a path
    | \\[nt][\w-]*\.\w{1,4}\Z                         # a file's name
    """,
    re.VERBOSE,
).search
_TYPES = {'"': "string", "[": "array", "{": "object"}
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


def may_be_delimited(text: str) -> bool:
    """Whether text that no delimiter opened has something else in that place."""
    return bool(lookalikes.opens_with_odd_quote(text) or lookalikes.has_broken_delimiter(text))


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
    may_be_closed = text[-1] in '"`”' and lookalikes.ends_unpartnered(text)
    if may_be_closed or may_be_delimited(text) or not brackets_balance(text):
        raise Malformed("it is unclear where a value ends; put string delimiters around it")
    repairs.append(faults.BARE_STRING)
    return encode_string(text)


def string(text: str, shape: Shape | None, repairs: list[str]) -> str:
    """A string, or the number or boolean inside it where the schema allows no string."""
    if shape and "string" not in shape.types and _spells_scalar(text, shape):
        repairs.append(faults.SCHEMA_SCALAR)
        return text
    return encode_string(text)


def has_one_type(text: str, shape: Shape | None) -> bool:
    """For text with half a string's delimiters: `38§` may be a number, unless the schema decides."""
    if not is_complete(text.strip()):
        return True
    if shape is None or not is_scalar(text):
        return False
    return not fits(text, shape) if "string" in shape.types else _spells_scalar(text, shape)


def _spells_scalar(text: str, shape: Shape) -> bool:
    return bool(is_scalar(text)) and text != "null" and _can_be_held(text) and fits(text, shape)


def unescape(text: str, quote: str | None = None) -> str:
    """The text between quotes, of which `quote` is still open. One bad escape shows that none was meant."""
    if "\\" not in text or any(_ESCAPE.findall(text)):
        return text
    if _has_literal_backslash(text.replace("\\\\", "\0")):
        raise Malformed(UNCLEAR_BACKSLASH, inside=quote)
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


# Two slips that have one reading: a lone value where only a list fits, and a list of one where only its item fits.


def may_refit(opener: str, shape: Shape) -> bool:
    """Whether an array or object that opens so is of the wrong kind, in a way that `refit` might mend."""
    return _TYPES[opener] not in shape.types and (opener == "[" or "array" in shape.types)


def refit(encoded: str, shape: Shape, repairs: list[str]) -> str:
    """A whole value's JSON, put into a list or taken out of one if that makes it fit."""
    if encoded == "null" or _json_fits(encoded, shape):
        return encoded
    if encoded[0] == "[":
        items = json.loads(encoded)
        item = _as(encoded[1:-1], shape, repairs) if len(items) == 1 and items[0] is not None else None
        if item:
            repairs.append(faults.SCHEMA_ITEM)
        return item or encoded
    item = None if _may_be_several(encoded) else _as(encoded, shape.item(0), repairs)
    if item:
        repairs.append(faults.SCHEMA_LIST)
    return f"[{item}]" if item else encoded


def _may_be_several(encoded: str) -> bool:
    """A string such as "[a, b]", "a, b" or "" may stand for a list with another number of items."""
    text = json.loads(encoded).strip() if encoded[0] == '"' else "-"
    return not text or text[0] in "[(" or "," in text


def _as(encoded: str, shape: Shape, repairs: list[str]) -> str | None:
    """The value, if it fits there as it is or with a scalar's repair."""
    needed: list[str] = []
    if encoded[0] == '"':
        encoded = string(json.loads(encoded), shape, needed)
    elif encoded[0] not in _TYPES:
        encoded = scalar(encoded, shape, needed)
    if not _json_fits(encoded, shape):
        return None
    repairs += needed
    return encoded


def _json_fits(encoded: str, shape: Shape) -> bool:
    return _TYPES[encoded[0]] in shape.types if encoded[0] in _TYPES else fits(encoded, shape)
