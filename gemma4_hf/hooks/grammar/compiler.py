"""Tools' JSON Schemas to a Lark grammar of Gemma's call syntax. It covers what follows `<|tool_call>`."""

import json
import re
from collections.abc import Iterable
from typing import Any

from llguidance import LLMatcher

from ...parsing.markers import CALL_END, DELIMITER
from ...tools.schemas import TYPES, Branch, Schema, branches, item_schemas
from ...tools.tool import Tool
from . import keywords, patterns

# Forcing would impose one tokenisation of fixed text, which need not be the model's own.
_HEADER = '%llguidance {"no_forcing": true}'
_DELIMITER = f"<[{DELIMITER.id}]>"
_BOUNDS = ("minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum")
_PLAIN_OBJECT = {"type", "properties", "required", "title", "description", "$schema"}
_NOTHING = r"/[^\s\S]/"
_BITS = 64  # in the parameter of a rule, which tracks the keys written so far
_PLAIN_KEY = (
    r"[^\s,:={}\[\]()\"'<\\\x00-\x1f](?:[^\n,:={}\[\]()\"'<\\\x00-\x1f]{0,126}[^\s,:={}\[\]()\"'<\\\x00-\x1f])?"
)
_FREE_KEY = r"[\p{L}\p{M}\p{N}_$@#.\/+*-](?:[\p{L}\p{M}\p{N}_$@#.\/+* -]{0,62}[\p{L}\p{M}\p{N}_$@#.\/+*-])?:"
# Short enough that int() and float() always hold them.
_INTEGER = "-?(?:0|[1-9][0-9]{0,39})"
_NUMBER = _INTEGER + r"(?:\.[0-9]{1,24})?(?:[eE][+-]?[0-9]{1,2})?"


class Unsatisfiable(Exception):
    """No value fits a schema."""


def call_grammar(tools: Iterable[Tool]) -> tuple[str, set[str]]:
    """The grammar, and the keywords that it can't enforce."""
    compiler = _Compiler()
    calls = [f"{_literal('call:' + tool.name)} {compiler.arguments(tool)} <[{CALL_END.id}]>" for tool in tools]
    return "\n".join([_HEADER, f"start: {' | '.join(calls)}", *compiler.rules]), compiler.unenforced


def json_grammar(schema: Schema) -> str:
    return f"{_HEADER}\nstart: %json {json.dumps(schema)}"


class _Compiler:
    def __init__(self) -> None:
        self.rules: list[str] = []
        self.unenforced: set[str] = set()
        self._root: Schema = {}
        self._values: dict[str, str | None] = {}
        self._defined: dict[str, str] = {}
        self._names = 0

    def arguments(self, tool: Tool) -> str:
        self._root, self._values = tool.parameters, {}
        schema: Branch = {"allOf": [tool.parameters], "type": "object"}
        # Further in, an empty list of properties means any. Here it means a tool that takes no arguments.
        if not tool.parameters or (tool.parameters.get("properties") == {} and tool.parameters.keys() <= _PLAIN_OBJECT):
            schema["additionalProperties"] = False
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

    def _value(self, schema: Any, written: Any = None) -> str:
        key = json.dumps(schema, sort_keys=True, default=str)
        if key not in self._values:
            name = self._values[key] = self._name("value")  # named first, so that a recursive schema finds it
            if keywords.one_of_overlaps(written or schema, self._root):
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

    def _optional_value(self, schema: Any) -> str | None:
        try:
            return self._value(schema)
        except Unsatisfiable:
            return None

    def _option(self, branch: Branch, kind: str) -> str | None:
        self.unenforced.update(keywords.unenforced(branch, kind))
        try:
            if "enum" in branch:
                return " | ".join(map(_constant, branch["enum"]))
            if kind in ("number", "integer"):
                return self._number(branch, kind)
            if kind in ("boolean", "null"):
                return '"null"' if kind == "null" else '"true" | "false"'
            return {"string": self._string, "array": self._array, "object": self._object}[kind](branch)
        except Unsatisfiable:
            return None

    def _number(self, branch: Branch, kind: str) -> str:
        limits = {key: branch[key] for key in (*_BOUNDS, "multipleOf") if type(branch.get(key)) in (int, float)}
        for exclusive, bound in (("exclusiveMinimum", "minimum"), ("exclusiveMaximum", "maximum")):
            if branch.get(exclusive) is True and bound in limits:  # as draft 4 and OpenAPI 3.0 write it
                limits[exclusive] = limits.pop(bound)
        if not limits:
            return self._define("NUMBER", f"/{_INTEGER if kind == 'integer' else _NUMBER}/")
        body = "%json " + json.dumps({"type": kind, **limits, "x-guidance": {"whitespace_flexible": False}})
        if body not in self._defined and (error := LLMatcher.validate_grammar(f"start: {body}")):
            if "Unsatisfiable" in error:
                raise Unsatisfiable
            dropped = ["multipleOf"] if "multipleOf" in limits else list(limits)
            self.unenforced.update(dropped)
            return self._number({key: value for key, value in limits.items() if key not in dropped}, kind)
        return self._define("number", body)

    def _string(self, branch: Branch) -> str:
        shortest, longest = _counts(branch, "minLength", "maxLength")
        regexes = []
        if "format" in branch:
            regexes += self._regex("format", patterns.FORMATS.get(branch["format"]))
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
        items = [self._value(schema) for schema in first[:most]]
        further = self._optional_value(rest) if most is None or most > len(items) else None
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
        # Where properties are listed and nothing is said of others, another key would be an invented one.
        others = branch.get("additionalProperties", not properties or "patternProperties" in branch)
        required = list(dict.fromkeys(branch["required"])) if isinstance(branch.get("required"), list) else []
        members = {key: self._value(properties.get(key, others or True)) for key in required}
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
            choices.append(f"{self._define('KEY', f'/{_FREE_KEY}/{named}')} {other} {rest}::_")
        if not choices:
            return '"{" "}"'
        may_close = f" %if is_ones([0:{min(len(required), _BITS)}])" if required else ""
        may_go_on = "" if len(choices) > min(len(members), _BITS) else f" %if bit_count_lt(_, {len(members)})"
        self.rules.append(f"{member}::_ : " + "\n  | ".join(choices))
        self.rules.append(f'{rest}::_ : ""{may_close}\n  | "," {member}::_{may_go_on}')
        return f'"{{" {member}::0x0 "}}"' + ("" if required else ' | "{" "}"')


def _counts(branch: Branch, low: str, high: str) -> tuple[int, int | None]:
    fewest, most = int(branch.get(low) or 0), branch.get(high)
    if most is not None and most < fewest:
        raise Unsatisfiable
    return fewest, None if most is None else int(most)


def _literal(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _key(key: str) -> str:
    return _literal(key + ":") if re.fullmatch(_PLAIN_KEY, key) else f'{_constant(key)} ":"'


def _constant(value: Any) -> str:
    if isinstance(value, str):
        return f"{_DELIMITER} {_literal(value) if value else ''} {_DELIMITER}"
    if isinstance(value, list):
        return '"[" ' + ' "," '.join(map(_constant, value)) + ' "]"'
    if isinstance(value, dict):
        return '"{" ' + ' "," '.join(f"{_key(key)} {_constant(value[key])}" for key in sorted(value)) + ' "}"'
    return _literal(json.dumps(value))
