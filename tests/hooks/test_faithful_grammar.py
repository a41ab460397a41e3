"""The grammar masks no valid value, passes no invalid one in silence, and hides no slip."""

import warnings

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemma4_hf import ToolCallLogitsProcessor, parse, parse_ids

from ..models import allows, generate
from ..support import read_rows, shared, tool, typed, unmarked_text, written_call

INTEGER = {"type": "integer"}
EDIT = tool("edit", ["new", "old", "path"], **{key: {"type": "string"} for key in ("new", "old", "path")})
both_modes = pytest.mark.parametrize("limits", [True, False], ids=["limits", "shape"])


def compiled(tokenizer, spec, limits=True):
    """The processor, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return ToolCallLogitsProcessor(tokenizer, [spec], limits=limits), bool(caught)


def check_round_trip(tokenizer, spec, arguments, limits):
    text = written_call(arguments)
    assert allows(compiled(tokenizer, spec, limits)[0], tokenizer, text), text
    (call,) = parse(text, tools=[spec]).tool_calls
    assert (typed(call.arguments), call.repairs) == (typed(arguments), ())


BENT = [
    ({"type": "integer", "maximum": 1000}, 5000),
    (INTEGER, 2.5),
    ({"type": "array", "items": INTEGER, "maxItems": 2}, [1, 2, 3]),
    ({"type": "array", "prefixItems": [INTEGER], "items": False}, [1, 2]),
    ({"type": "string", "maxLength": 12}, "/a/rather/long/path"),
    ({"type": "string", "pattern": "^a"}, "b"),
    ({"type": "string", "format": "date"}, "today"),
]


@pytest.mark.parametrize(("schema", "value"), BENT)
def test_shape_leaves_free_what_could_bend_a_value(tokenizer, schema, value):
    check_round_trip(tokenizer, tool(v=schema), {"v": value}, limits=False)
    assert not allows(compiled(tokenizer, tool(v=schema))[0], tokenizer, written_call({"v": value}))


def test_shape_holds_names_keys_types_and_enums(tokenizer):
    processor, _ = compiled(tokenizer, tool(required=["n"], n=INTEGER, e={"enum": ["x"]}), limits=False)
    calls = ["f{n:1}", "g{n:1}", "f{}", "f{n:1,m:1}", "f{n:§1§}", "f{e:§y§,n:1}"]
    assert [call for call in calls if allows(processor, tokenizer, f"⟦{call}⟧")] == calls[:1]


ODD_KEYS = ["page[size]", "Sent<", "a:b"]
FREE_KEYS = ["O'Neil", "Price (EUR)", "50%", "~/.bashrc", "https://a.example:8080/b?c=1", "😀", "k" * 80]


@both_modes
@pytest.mark.parametrize(
    ("schema", "value"),
    [
        ({"type": "number", "exclusiveMinimum": 0, "maximum": 1}, 1e-05),
        ({"type": "number"}, 1e100),
        ({"enum": [1.0, 2]}, 1),
        ({"enum": [1.0, 2]}, 2.0),
        ({"type": "integer", "enum": [1.0]}, 1),
        ({"patternProperties": {"^x": INTEGER}, "additionalProperties": False}, {"x1": 1}),
        (
            {"properties": dict.fromkeys(["page[size]", "Sent<", "a:b"], INTEGER)},
            {"page[size]": 1, "Sent<": 2, "a:b": 3},
        ),
        ({"additionalProperties": INTEGER}, dict.fromkeys(FREE_KEYS, 1)),
        ({"type": "object"}, dict.fromkeys([*FREE_KEYS, "og:title", "C:\\dir"], "x")),
        ({"enum": [{"$ref": "#/x"}]}, {"$ref": "#/x"}),
        ({"type": "string", "maxLength": 9007199254740991}, "x"),
    ],
)
def test_a_valid_value_is_never_masked(tokenizer, schema, value, limits):
    check_round_trip(tokenizer, tool(v=schema), {"v": value}, limits)


numbers = st.floats(-1e30, 1e30) | st.floats(-1e-3, 1e-3) | st.integers(-1000, 1000)


@given(
    numbers,
    numbers,
    st.sampled_from(["minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"]),
    st.booleans(),
    st.booleans(),
)
@settings(max_examples=300)
def test_bounds_are_exact(tokenizer, bound, value, keyword, at_the_bound, whole):
    value = bound if at_the_bound else value
    spec = tool(v={"type": "integer" if whole and abs(value) < 1e15 else "number", keyword: bound})
    arguments = {"v": int(value) if whole and abs(value) < 1e15 else value}
    processor, warned = compiled(tokenizer, spec)
    is_valid = jsonschema.Draft202012Validator(spec["parameters"]).is_valid(arguments)
    assert allows(processor, tokenizer, written_call(arguments)) == is_valid and not warned


keys = st.sampled_from(FREE_KEYS) | st.text("abé_", min_size=1, max_size=4)


def objects(members):
    schema = {"type": "object", "properties": {key: schema for key, (schema, _) in members.items()}}
    return st.sampled_from([schema, {**schema, "required": list(members)}, {}]).map(
        lambda schema: (schema, {key: value for key, (_, value) in members.items()})
    )


def arrays(items):
    schema = {"type": "array", "items": {"anyOf": [schema for schema, _ in items] or [{}]}, "maxItems": len(items)}
    return schema, [value for _, value in items]


fitting = st.recursive(
    numbers.map(lambda value: ({"type": "number", "minimum": value - 1, "maximum": value}, value))
    | unmarked_text(max_size=8).map(lambda value: ({"type": "string", "maxLength": len(value)}, value))
    | (st.none() | st.booleans() | numbers).map(lambda value: ({"enum": [value, "other"]}, value)),
    lambda inner: st.lists(inner, max_size=3).map(arrays) | st.dictionaries(keys, inner, max_size=3).flatmap(objects),
    max_leaves=5,
)


@given(fitting, st.booleans())
@settings(max_examples=200)
def test_a_valid_value_as_the_template_writes_it_passes_and_parses_back(tokenizer, pair, limits):
    schema, value = pair
    check_round_trip(tokenizer, tool(v=schema), {"v": value}, limits)


# The groups in which a rule of the manual masks a valid value.
MASKED_BY_RULE = {
    "unlisted keys": (
        "additionalProperties are allowed by default",
        "anyOf complex types",
        "dependent subschema incompatible with root",
        "forbidden property",
        "object properties validation",
        "nested unevaluatedProperties, outer false",
        "dependentSchemas with unevaluatedProperties",
        "unevaluatedProperties with anyOf",
        "unevaluatedProperties with dependentSchemas",
    ),
    "asserted formats": ("format: ",),
    "1.0 for an integer": ("integer type matches integers",),
    "keys that the syntax can't spell": ("dependencies with escaped characters",),
    # Wrapping this schema as a tool's rewrote the reference in its enum, so the value labelled valid no longer is.
    "mislabelled": ("naive replacement of $ref",),
}


def test_the_json_schema_test_suite(tokenizer):
    masked, silent = [], []
    for row in read_rows(shared("schema-suite.jsonl")):
        try:
            processor, warned = compiled(tokenizer, {"name": "f", "parameters": row["parameters"]})
        except ValueError:
            assert not any(test["valid"] for test in row["tests"]), row["id"]
            continue
        for test in row["tests"]:
            passes = allows(processor, tokenizer, written_call(test["arguments"]))
            if test["valid"] and not passes:
                masked.append(row["id"])
            if passes and not test["valid"] and not warned:
                silent.append(row["id"])
    excused = [group for groups in MASKED_BY_RULE.values() for group in groups]
    assert [name for name in masked if not any(group in name for group in excused)] == silent == []
    assert len(masked) <= 20


def test_a_tool_that_cannot_be_compiled_is_named(tokenizer):
    with pytest.raises(ValueError, match="'huge'"):
        ToolCallLogitsProcessor(tokenizer, [tool(), tool("huge", v={"type": "string", "minLength": 2**53})])


@both_modes
@pytest.mark.parametrize("closer", ["`", '"', '\\"', '"""'])
@pytest.mark.parametrize(
    "form",
    [
        "edit{new:§x = 1%,old:§x = 0§,path:§a.py§}",
        "edit{new:§x = 1%,old:§} else {§,path:§a.py§}",
        "edit{new:§x§,old:§y§,path:§a.py%}",
        "edit{new:§x = 1%,old:%x = 0§,path:§a.py§}",
        "read{path:§a.py§,line%:3}",
        "read{line:668%}",
        "read{path:§abcd%,line:3}",
    ],
)
def test_a_slip_reads_the_same_with_the_grammar_as_without(model, tokenizer, form, closer, limits):
    tools = [EDIT, tool("read", line=INTEGER, path={"type": "string", "maxLength": 5})]
    text = f"⟦{form.replace('%', closer)}⟧<|tool_response>"
    free, held = (
        parse_ids(generate(model, tokenizer, text, after=after)[0], tokenizer, tools=tools)
        for after in ([], [ToolCallLogitsProcessor(tokenizer, tools, limits=limits)])
    )
    assert [call.arguments for call in held.tool_calls] == [call.arguments for call in free.tool_calls]
