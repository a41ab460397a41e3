"""A call that is well-formed as written comes back unchanged, or in one narrow case is reported."""

import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemma4_hf import parse, parse_ids

from ..support import NEW_TURN, blocks, check_events, encode, events_of, g, google_template, in_full, read, tool, user
from .real_text import EDIT, WRITE, library_code, well_formed_writes

END = "<|tool_response>"
TEXT = {"type": "string"}
ROW = {"type": "object", "properties": {"a": TEXT, "b": TEXT}, "required": ["a"]}
NESTED = tool("f", ["a"], a=TEXT, b=TEXT, items={"type": "array", "items": TEXT}, rows={"type": "array", "items": ROW})
PARTS = [*"`\"'”\\,:={}[] x1\n", '"""', "```", ",a:", ",b:", ", b: ", ',"b":', ", b=", "},{a:", "],rows:[", g("}⟧")]

strings = st.lists(st.sampled_from(PARTS), max_size=10).map("".join)
rows = st.fixed_dictionaries({"a": strings}, optional={"b": strings})
fitting = st.fixed_dictionaries(
    {"a": strings}, optional={"b": strings, "items": st.lists(strings, max_size=3), "rows": st.lists(rows, max_size=2)}
)
swallows_an_argument = re.compile(r"""([`"'”]),[^\s,:]+:(?:\\?\1|<\|"\|>)""").search


def spelt(value):
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{spelt(item)}" for key, item in value.items()) + "}"
    return "[" + ",".join(map(spelt, value)) + "]" if isinstance(value, list) else g(f"§{value}§")


def arguments_of(body, **options):
    return [call.arguments for call in read(f"⟦{body}⟧{END}", **options).tool_calls]


@given(fitting, st.sampled_from([None, [NESTED]]), st.booleans())
@settings(max_examples=1000)
def test_a_call_that_fits_its_schema_is_unchanged_or_reported(tokenizer, arguments, tools, strict):
    text = g(f"⟦f{spelt(arguments)}⟧{END}")
    reply = read(text, tools=tools, strict=strict)
    assert in_full(parse_ids(encode(tokenizer, text), tokenizer, tools=tools, strict=strict)) == in_full(reply)
    if reply.invalid_calls:
        assert swallows_an_argument(text) and not reply.tool_calls
    else:
        assert [(call.arguments, call.repairs) for call in reply.tool_calls] == [(arguments, ())]


@pytest.mark.parametrize("tools", [None, [WRITE]])
def test_pieces_of_real_code_are_unchanged(tools):
    rng = random.Random(0)
    for text, meant in well_formed_writes(500, [library_code()]):
        reply = check_events(events_of(blocks(text, rng), tools=tools))
        assert [call.arguments for call in reply.tool_calls] == [meant] and in_full(reply) == in_full(parse(text))


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("tools", [None, [WRITE]])
@pytest.mark.parametrize(
    "content",
    [
        'name = raw.strip(\'"\')\nwith open(name, "w", encoding="utf-8") as f:',
        'x", "encoding": "y',
        "x`, encoding: `y",
        "x = 1, b: `y",
        'x",path:"y',
        '{a:"x",encoding:"y"}',
        'x",encoding:"y"});',
        'say "',
    ],
)
def test_a_string_ends_at_its_delimiter(content, tools, strict):
    body = f"write_file{{content:§{content}§,path:§a§}}"
    assert arguments_of(body, tools=tools, strict=strict) == [{"content": content, "path": "a"}]


@pytest.mark.parametrize("item", ["x`,`y", 'x","y', "`,` separates", 'x",k:"y', 'x"],k:["y'])
def test_an_item_of_a_list_is_never_split(item):
    assert arguments_of(f"f{{a:[§{item}§]}}") == [{"a": [item]}]


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("tools", [None, [tool("edit", new=TEXT, old=TEXT)]])
@pytest.mark.parametrize(
    "new", ["x`,old:", "x`,old:`y", 'x",old:"f("a",b)', "x`,n:`y`,old:`z", 'x\\",old:\\"y', "x```,old:§,old:§y"]
)
def test_a_swallowed_argument_is_reported_and_the_next_call_survives(new, tools, strict):
    reply = read(f"⟦edit{{new:§{new}§}}⟧⟦next{{}}⟧{END}", tools=tools, strict=strict)
    assert ([call.name for call in reply.tool_calls], len(reply.invalid_calls)) == (["next"], 1)


def test_only_a_declared_key_counts_as_swallowed():
    assert arguments_of('f{a:§x",other:"y§}', tools=[NESTED]) == [{"a": 'x",other:"y'}]


@pytest.mark.parametrize("new", ["x`,old:`y", 'x", old: "y', 'x","old":"y', 'x",old="y'])
def test_a_repair_may_supply_a_required_key(new):
    body = f"edit{{new:§{new}§,path:§a§}}"
    assert arguments_of(body, tools=[EDIT]) == [{"new": "x", "old": "y", "path": "a"}]
    assert arguments_of(body, tools=[EDIT], strict=True) == []


@pytest.mark.parametrize("content", ['x", encoding="y', 'x", path="y", encoding="z', 'open("x", path="y")'])
def test_a_repair_supplies_no_other_key(content):
    assert arguments_of(f"write_file{{content:§{content}§}}", tools=[WRITE]) == [{"content": content}]


@pytest.mark.parametrize("version", ["v2", "v5", "v10"])
def test_the_prompt_tells_the_keys_and_which_are_required(version):
    render = pytest.importorskip("transformers.utils.chat_template_utils").render_jinja_template
    row = {**ROW, "required": ["a", "b"], "description": "Not {required:[x]}."}
    specs = [EDIT, tool("fill", rows={"type": "array", "items": row})]
    tools = [{"type": "function", "function": {**spec, "description": "A tool."}} for spec in specs]
    (prompt,), _ = render(
        [user(".")], tools=tools, chat_template=google_template(version), bos_token="<bos>", add_generation_prompt=True
    )
    assert arguments_of("edit{new:§x`,old:`y§,path:§a§}", prompt=prompt) == [{"new": "x", "old": "y", "path": "a"}]
    assert arguments_of("fill{rows:[{a:§x`,b:`y§}]}", prompt=prompt) == [{"rows": [{"a": "x", "b": "y"}]}]
    assert arguments_of('edit{new:§x",k:"y§,old:1,path:§a§}', prompt=prompt) == [
        {"new": 'x",k:"y', "old": 1, "path": "a"}
    ]
    assert arguments_of("edit{new:§x`,old:`y§,path:§a§}", prompt=NEW_TURN) == []
