"""The grammar for an answer in JSON, which llguidance compiles itself."""

from typing import Any

from llguidance import LLMatcher

from ...tools.schemas import Schema, standard_form
from .compiler import json_grammar
from .keywords import NEVER_ENFORCED, one_of_overlaps
from .patterns import FORMATS

# The whitespace is bounded, or a model could pad for ever.
_OPTIONS = {
    "whitespace_flexible": False,
    "item_separator": r",\x20?",
    "key_separator": r":\x20?",
    "coerce_one_of": True,
}
_UNSUPPORTED = {"then", "else", "minContains", "maxContains"}.union(*NEVER_ENFORCED.values())


def answer_grammar(schema: Schema) -> tuple[str, set[str]]:
    """The grammar, and the keywords that it can't enforce."""
    unenforced: set[str] = set()
    has_parts = "allOf" in repr(schema)

    def simplify(node: dict[str, Any]) -> dict[str, Any]:
        if node.get("format") in ("time", "date-time") and "pattern" not in node:
            node["pattern"] = f"^{FORMATS[node.pop('format')]}$"
        dropped = node.keys() & _UNSUPPORTED
        for keyword in node.keys() & {"format", "pattern"}:
            if LLMatcher.validate_grammar(json_grammar({"type": "string", keyword: node[keyword]})):
                dropped.add(keyword)
        unenforced.update(dropped, ["oneOf"] if one_of_overlaps(node, schema) else [])
        # As in calls, no invented keys. An object made of parts can't be closed part by part.
        whole = not (has_parts or node.keys() & {"$ref", "anyOf", "oneOf", "patternProperties"})
        if whole and node.get("properties") and set(node.get("required", ())) <= set(node["properties"]):
            node.setdefault("additionalProperties", False)
        return {keyword: value for keyword, value in node.items() if keyword not in dropped}

    return json_grammar({**standard_form(schema, simplify), "x-guidance": _OPTIONS}), unenforced
