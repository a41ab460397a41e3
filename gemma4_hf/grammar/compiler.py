"""JSON Schemas to Lark grammars: of Gemma's call syntax after `<|tool_call>`, and of an answer in JSON."""

import json
import math
import re
from collections.abc import Iterable
from itertools import takewhile

from llguidance import LLMatcher

from ..core.types import Json, JsonObject
from ..parsing.markers import CALL_END, DELIMITER
from ..tools.keywords import FORMATS, LIMITS, NEVER_ENFORCED
from ..tools.schemas import (
    TYPES,
    Branch,
    Schema,
    allows_other_keys,
    arguments_schema,
    branches,
    in_latest_draft,
    item_schemas,
    standard_form,
    subschemas,
)
from ..tools.tool import Tool
from . import numbers, patterns
from .unenforced import beside_enum, one_of_overlaps, unenforced_keywords

# Forcing would impose one tokenisation of fixed text, which need not be the model's own.
_HEADER = '%llguidance {"no_forcing": true}'
_DELIMITER = f"<[{DELIMITER.id}]>"
_BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum")
_NOTHING = r"/[^\s\S]/"
_BITS = 64  # in the parameter of a rule, which tracks the keys written so far
_LEAST_WITHOUT_EXPONENT = 1e-4
_UNREACHABLE = 1 << 20  # a length or count that no turn could come to
# Keys that no schema lists: whatever the parser reads as one key, with no repair.
_IN_KEY = r"""[^,:{}\[\]()"`\x00-\x1f]"""
_KEY_EDGE = r"""[^\s,:={}\[\]()"'`\x00-\x1f]"""
_KEY_INSIDE = _IN_KEY.replace(":", ":=")
_BRACKETS = rf"\({_KEY_INSIDE}*\)|\[{_KEY_INSIDE}*\]"
_FREE_KEY = rf"(?:{_KEY_EDGE}|{_BRACKETS})(?:(?:{_KEY_INSIDE}|{_BRACKETS})*(?:{_KEY_EDGE}|{_BRACKETS}|'))?:"
# After a colon a key may go on, as in `og:title` or a URL, but not with a digit, which begins a value.
_KEY_PART = r"/[\p{L}_\\][\p{L}\p{N}_.\\\/-]*:/"
_IN_URL = _IN_KEY.replace("^", r"^\s")
_REST_OF_URL = rf"/\/\/{_IN_URL}*:/ /[0-9]{{1,5}}\/{_IN_URL}*:/?"
# The whitespace is bounded, or a model could pad for ever.
_OPTIONS = {
    "whitespace_flexible": False,
    "item_separator": r",\x20?",
    "key_separator": r":\x20?",
    "coerce_one_of": True,
}
_UNSUPPORTED = {"then", "else", "minContains", "maxContains"}.union(*NEVER_ENFORCED.values())


class Unsatisfiable(Exception):
    """No value fits a schema."""


def call_grammar(tools: Iterable[Tool], limits: bool = True) -> tuple[str, set[str]]:
    """The grammar, and the keywords that it can't enforce."""
    compiler = _Compiler(limits)
    calls = [f"{_literal('call:' + tool.name)} {compiler.arguments(tool)} <[{CALL_END.id}]>" for tool in tools]
    return "\n".join([_HEADER, f"start: {' | '.join(calls)}", *compiler.rules]), compiler.unenforced


def opening_grammar(opening: str) -> str:
    """For that text, and then anything. The token that ends it may go on past it."""
    return f"{_HEADER}\nstart: OPENING\nOPENING: {_literal(opening)} /(?s:.*)/"


def answer_grammar(schema: Schema) -> tuple[str, set[str]]:
    """The grammar, and the keywords that it can't enforce."""
    unenforced: set[str] = set()
    has_parts = any("allOf" in node for node in subschemas(schema))

    def simplify(node: JsonObject) -> JsonObject:
        if node.get("format") in ("time", "date-time") and "pattern" not in node:
            node["pattern"] = f"^{FORMATS[node.pop('format')]}$"
        dropped = node.keys() & _UNSUPPORTED
        for keyword in node.keys() & {"format", "pattern"}:
            if LLMatcher.validate_grammar(json_grammar({"type": "string", keyword: node[keyword]})):
                dropped.add(keyword)
        unenforced.update(dropped, ["oneOf"] if one_of_overlaps(node, schema) else [])
        # As in calls, no invented keys. An object made of parts can't be closed part by part.
        whole = not (has_parts or node.keys() & {"$ref", "anyOf", "oneOf"})
        if whole and not allows_other_keys(node) and set(node.get("required", ())) <= set(node.get("properties", ())):
            node.setdefault("additionalProperties", False)
        return {keyword: value for keyword, value in node.items() if keyword not in dropped}

    return json_grammar({**standard_form(schema, simplify), "x-guidance": _OPTIONS}), unenforced


def json_grammar(schema: Schema) -> str:
    return f"{_HEADER}\nstart: %json {json.dumps(schema)}"


class _Compiler:
    def __init__(self, limits: bool) -> None:
        self._limits = limits
        self.rules: list[str] = []
        self.unenforced: set[str] = set()
        self._root: Schema = {}
        self._values: dict[str, str | None] = {}
        self._defined: dict[str, str] = {}
        self._names = 0

    def arguments(self, tool: Tool) -> str:
        self._root, self._values = tool.parameters, {}
        schema: Branch = {"allOf": [arguments_schema(tool.parameters)], "type": "object"}
        try:
            return self._value(schema, tool.parameters)
        except Unsatisfiable:
            raise ValueError(
                f"No arguments can fit the schema of {tool.name!r}. Look for bounds or types that conflict."
            ) from None

    def _name(self, prefix: str) -> str:
        self._names += 1
        return f"{prefix}{self._names}"

    def _define(self, prefix: str, body: str) -> str:
        if body not in self._defined:
            self._defined[body] = self._name(prefix)
            self.rules.append(f"{self._defined[body]}: {body}")
        return self._defined[body]

    def _value(self, schema: Json, written: Json = None) -> str:
        key = json.dumps(schema, sort_keys=True, default=str)
        if key not in self._values:
            name = self._values[key] = self._name("value")  # named first, so that a recursive schema finds it
            if one_of_overlaps(written or schema, self._root):
                self.unenforced.add("oneOf")
            options = [
                option
                for branch in branches(schema, self._root)
                for kind in ([branch["type"]] if "type" in branch else TYPES)
                if (option := self._option(branch, kind))
            ]
            self.rules.append(f"{name}: {' | '.join(options) or _NOTHING}")
            if not options:
                self._values[key] = None
        if (found := self._values[key]) is None:
            raise Unsatisfiable
        return found

    def _optional_value(self, schema: Json) -> str | None:
        try:
            return self._value(schema)
        except Unsatisfiable:
            return None

    def _option(self, branch: Branch, kind: str) -> str | None:
        if not self._limits:
            branch = {keyword: value for keyword, value in branch.items() if keyword not in LIMITS}
            kind = "number" if kind == "integer" else kind  # or 2.5 would become 25
        self.unenforced.update(unenforced_keywords(branch, kind))
        try:
            if "enum" in branch:
                self.unenforced.update(beside_enum(branch))
                return " | ".join(map(self._constant, branch["enum"]))
            if kind in ("number", "integer"):
                return self._number(branch, kind)
            if kind in ("boolean", "null"):
                return '"null"' if kind == "null" else '"true" | "false"'
            return {"string": self._string, "array": self._array, "object": self._object}[kind](branch)
        except Unsatisfiable:
            return None

    def _number(self, branch: Branch, kind: str) -> str:
        branch = in_latest_draft(branch)
        limits = {key: branch[key] for key in (*_BOUNDS, "multipleOf") if _is_finite(branch.get(key))}
        if not limits:
            number = numbers.FINITE if self._limits else numbers.NUMBER
            return self._define("NUMBER", numbers.INTEGER if kind == "integer" else number)
        step = limits.pop("multipleOf", None)
        if step is not None and (multiples := self._multiples(step, limits, kind)):
            return multiples
        if not (terminal := numbers.within(limits, whole=kind == "integer")):
            raise Unsatisfiable
        return self._define("NUMBER", terminal)

    def _multiples(self, step: float, limits: Schema, kind: str) -> str | None:
        """Left to llguidance, which writes no exponent. So a step that may need one isn't enforced."""
        schema = {"type": kind, **limits, "multipleOf": step, "x-guidance": {"whitespace_flexible": False}}
        body = f"%json {json.dumps(schema)}"
        error = LLMatcher.validate_grammar(f"start: {body}")
        if "Unsatisfiable" in error:
            raise Unsatisfiable
        if error or step < _LEAST_WITHOUT_EXPONENT:
            self.unenforced.add("multipleOf")
            return None
        return self._define("number", body)

    def _constant(self, value: Json) -> str:
        if isinstance(value, list):
            return '"[" ' + ' "," '.join(map(self._constant, value)) + ' "]"'
        if isinstance(value, dict):
            members = {key: {"const": item} for key, item in value.items()}
            return f"({self._object({'properties': members, 'required': list(value), 'additionalProperties': False})})"
        if isinstance(value, str):
            return _delimited(value)
        spellings = numbers.spellings(value) if type(value) in (int, float) else [json.dumps(value)]
        return f"({' | '.join(map(_literal, spellings))})"

    def _string(self, branch: Branch) -> str:
        shortest, longest = _counts(branch, "minLength", "maxLength")
        regexes = []
        if "format" in branch:
            regexes += self._regex("format", FORMATS.get(branch["format"]))
        if "pattern" in branch:
            regexes += self._regex("pattern", patterns.whole_match(branch["pattern"]))
        if shortest or longest is not None or not regexes:
            regexes.append(f"/(?s:.{{{shortest},{'' if longest is None else longest}}})/")
        return f"{_DELIMITER} {self._define('TEXT', ' & '.join(regexes))} {_DELIMITER}"

    def _regex(self, keyword: str, regex: str | None) -> list[str]:
        if regex is None or LLMatcher.validate_grammar(f"start: {patterns.to_lark(regex)}"):
            self.unenforced.add(keyword)
            return []
        return [patterns.to_lark(regex)]

    def _array(self, branch: Branch) -> str:
        fewest, most = _counts(branch, "minItems", "maxItems")
        first, rest = item_schemas(branch)
        items = list(takewhile(bool, map(self._optional_value, first[:most])))
        may_go_on = len(items) == len(first) and (most is None or most > len(items))
        further = self._optional_value(rest) if may_go_on else None
        if not (further or self._limits):  # or one item too many would run into the last
            further = self._value(True)
        if further and not items:
            items = [further]
        if not further and fewest > len(items):
            raise Unsatisfiable
        body = ""
        if further and (most is None or most > len(items)):
            body = f'("," {further}){{{max(fewest - len(items), 0)},{"" if most is None else most - len(items)}}}'
        for index in reversed(range(len(items))):
            body = f"""({'"," ' if index else ""}{items[index]} {body}){"?" if index >= fewest else ""}"""
        return f'"[" {body} "]"'

    def _object(self, branch: Branch) -> str:
        """Keys come in any order, each at most once, and all the required ones before the object may close."""
        properties = branch.get("properties") or {}
        others = branch.get("additionalProperties", allows_other_keys(branch))
        if by_pattern := branch.get("patternProperties"):
            others = {"anyOf": [others, *by_pattern.values()]}
        unlisted = others if "additionalProperties" in branch else others or True
        required = list(dict.fromkeys(branch["required"])) if isinstance(branch.get("required"), list) else []
        members = {key: self._value(properties.get(key, unlisted)) for key in required}
        optional = {key: self._optional_value(schema) for key, schema in properties.items() if key not in members}
        members |= {key: value for key, value in optional.items() if value}
        if len(required) > _BITS:
            self.unenforced.add("required")
        member, rest = self._name("member"), self._name("rest")
        choices = [
            f"{_key(key)} {value} {rest}::" + (f"set_bit({bit}) %if bit_clear({bit})" if bit < _BITS else "_")
            for bit, (key, value) in enumerate(members.items())
        ]
        if other := self._optional_value(others):
            named = "".join(f" & ~{_literal(key + ':')}" for key in (*required, *properties))
            key = self._define("KEY", f"/{_FREE_KEY}/{named}")
            choices.append(f"{key} {self._define('url', _REST_OF_URL)}? {other} {rest}::_")
            # Before a number, the rest of such a key could be a bare string, as in `image:nginx:1`.
            if enclosed := self._optional_value({"allOf": [others], "type": ["string", "array", "object"]}):
                choices.append(f"{key} {self._define('PART', _KEY_PART)}+ {enclosed} {rest}::_")
        if not choices:
            return '"{" "}"'
        may_close = f" %if is_ones([0:{min(len(required), _BITS)}])" if required else ""
        may_go_on = "" if len(choices) > min(len(members), _BITS) else f" %if bit_count_lt(_, {len(members)})"
        self.rules.append(f"{member}::_ : " + "\n  | ".join(choices))
        self.rules.append(f'{rest}::_ : ""{may_close}\n  | "," {member}::_{may_go_on}')
        return f'"{{" {member}::0x0 "}}"' + ("" if required else ' | "{" "}"')


def _is_finite(value: object) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _counts(branch: Branch, low: str, high: str) -> tuple[int, int | None]:
    fewest, most = int(branch.get(low) or 0), branch.get(high)
    if most is not None and most < fewest:
        raise Unsatisfiable
    return fewest, None if most is None or most >= _UNREACHABLE else int(most)


def _literal(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    """Templates show every key bare. One with punctuation may be delimited too."""
    is_bare, is_plain = bool(key) and key == key.strip(), re.fullmatch(r"[\w. $@-]+", key)
    spellings = [_literal(key + ":")] if is_bare else []
    if not (is_bare and is_plain):
        spellings.append(f'{_delimited(key)} ":"')
    return f"({' | '.join(spellings)})"


def _delimited(text: str) -> str:
    return f"{_DELIMITER} {_literal(text) if text else ''} {_DELIMITER}"
