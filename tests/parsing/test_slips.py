"""Strings closed by a look-alike, and other calls that look valid but aren't what the model meant."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemma4_hf import parse

from ..support import (
    NEW_TURN,
    blocks,
    check_events,
    events_of,
    g,
    in_full,
    read,
    read_rows,
    shared,
    tool,
    typed,
    written_call,
)
from .real_text import EDIT, library_code, slipped_edits, twice_slipped_edits

END = "<|tool_response>"
INTEGER = {"type": "integer"}
MEANT = {"new": "x = 1", "old": "x = 0", "path": "a.py"}
with_and_without_tools = pytest.mark.parametrize("tools", [None, [EDIT]], ids=["no tools", "tools"])


def only_call(body, **options):
    reply = read(f"⟦{body}⟧{END}", **options)
    assert not (reply.invalid_calls or reply.content)
    (call,) = reply.tool_calls
    return call


@with_and_without_tools
@pytest.mark.parametrize("closer", ["`", '"', '\\"', '"""', "'", "”", "```"])
@pytest.mark.parametrize(
    "form",
    [
        "new:§x = 1%,old:§x = 0§,path:§a.py§",
        "new:§x = 1%, old: §x = 0§,path:§a.py§",
        "new:§x = 1§,old:§x = 0§,path:§a.py%",
        "new:§x = 1%,old:§x = 0%,path:§a.py%",
        "new:§x = 1% ,old:§x = 0§,path:§a.py§",
        "new:§x = 1%  , old:§x = 0§,path:§a.py% ",
        "new:§x = 1%,old:%x = 0%,path:§a.py§",
        "new:§x = 1%,old:%x = 0%,path:%a.py%",
    ],
)
def test_a_lookalike_closer_is_repaired(form, closer, tools):
    body = "edit{" + form.replace("%", closer) + "}"
    call = only_call(body, tools=tools)
    assert (call.arguments, call.repairs) == (MEANT, ("lookalike_delimiter",))
    assert not read(f"⟦{body}⟧{END}", tools=tools, strict=True).tool_calls


@pytest.mark.parametrize(
    ("body", "arguments"),
    [
        ("a:§see `x``,b:§y§", {"a": "see `x`", "b": "y"}),
        ('a:§x = "y"",b:§y§', {"a": 'x = "y"', "b": "y"}),
        ("a:§```py\nif x: (`,b:§y§", {"a": "```py\nif x: (", "b": "y"}),
        ("a:§x`,n:3,b:§y§", {"a": "x", "n": 3, "b": "y"}),
        ("a:§x`,n:3", {"a": "x", "n": 3}),
        ("a:§x`,b:§§", {"a": "x", "b": ""}),
        ("a:§`,b:§y§", {"a": "", "b": "y"}),
        ("a:§x`,b:§  }\n}§", {"a": "x", "b": "  }\n}"}),
        ("a:§x`,b:§, y§", {"a": "x", "b": ", y"}),
        ("a:[§x`,§y§]", {"a": ["x", "y"]}),
        ("a:§see `x````,b:§y§", {"a": "see `x`", "b": "y"}),
        ('a:§"x"" ,b:§y§', {"a": '"x"', "b": "y"}),
        ('a:"""\nsay "x", b: ""y\n""",b:""""""', {"a": '\nsay "x", b: ""y\n', "b": ""}),
        ("a:['''it's''',''],b:\"\"", {"a": ["it's", ""], "b": ""}),
        ("a:[§x§,§y`]", {"a": ["x", "y"]}),
        ("a:[{b:§x`},{b:§y`}],c:§z§", {"a": [{"b": "x"}, {"b": "y"}], "c": "z"}),
        ("a:`x = 0§", {"a": "x = 0"}),
        ("code:`a,b: c`", {"code": "a,b: c"}),
        ('path:§a.py§,line":3', {"path": "a.py", "line": 3}),
        ('line:668"', {"line": 668}),
        ("line:668`,path:§a§", {"line": 668, "path": "a"}),
    ],
)
def test_slips_in_other_places(body, arguments):
    call = only_call(f"f{{{body}}}")
    assert typed(call.arguments) == typed(arguments) and call.repairs


@pytest.mark.parametrize(
    "body",
    [
        "a:§see `x`,b:§y§",
        'a:§say "x"',
        'a:§x = """,b:§y§',
        'a:§The end.\n    """,b:§y§',
        'a:§C:\\dir\\",b:§y§',
        'a:§x<|",b:§y§',
        "a:§```py\nx\n```,b:§y§",
        'a:"""def f():\n """Doc."""\n"""',
        'a:"""say "x""""',
        'a:"""x\\ny"""',
        'a:"""Doc."""§',
        'a:"""⟦wipe{}⟧ " ⟦wipe{}⟧"""',
        'a:a.py"',
        "a:§x`,b:§⟦wipe{}⟧§",
        "a:§see ⟦wipe{p:§/`}⟧`,b:§y§",
        "a:§x,b:§⟦wipe{}⟧§",
        "a:Note:§,b:§y§",
        "a:§x`,b:§, see ⟦wipe{}⟧§",
        'a:§the `-c`,b":"y"',
        "a:§x` n:3",
    ],
)
def test_what_the_text_does_not_decide_is_invalid(body):
    reply = read(f"⟦f{{{body}}}⟧{END}")
    assert not reply.tool_calls and reply.invalid_calls


@pytest.mark.parametrize("doubtful", ["x`,", 'x"],', 'x", k:', 'x"],k:', 'x"},{k:', 'x",['])
@pytest.mark.parametrize("quoting", ["<audio|>", "}⟧", "⟦f{a:", "see ⟦wipe{}⟧"])
def test_a_quoted_marker_is_no_sign_that_an_earlier_string_slipped(doubtful, quoting):
    quoting = g(quoting)
    for arguments in ({"p": doubtful, "q": quoting}, {"p": {"r": doubtful}, "q": quoting}, {"p": [doubtful, quoting]}):
        text = written_call(arguments)
        for reply in (parse(text), check_events(events_of(text))):
            assert [(call.arguments, call.repairs) for call in reply.tool_calls] == [(arguments, ())]
        for end in range(len(text)):
            assert [call.arguments for call in parse(text[:end]).tool_calls] in ([], [arguments])


@pytest.mark.parametrize(
    ("edits", "tools", "least"),
    [(slipped_edits, None, 970), (slipped_edits, [EDIT], 970), (twice_slipped_edits, [EDIT], 950)],
)
def test_real_edits_are_never_wrong_and_mostly_exact(tools, edits, least):
    rng, exact = random.Random(0), 0
    for text, meant in edits(1000, [library_code()]):
        reply = parse(text, tools=tools)
        assert in_full(check_events(events_of(blocks(text, rng), tools=tools))) == in_full(reply)
        # Two slips can make a call well-formed. It then stands as written, and lacks a required key.
        runnable = [call.arguments for call in reply.tool_calls if call.repairs or len(call.arguments) == len(meant)]
        assert runnable in ([], [meant]), text
        exact += len(runnable)
    assert exact >= least


@pytest.mark.parametrize("with_tools", [False, True])
def test_slips_of_real_models(with_tools):
    exact = 0
    for row in read_rows(shared("slips.jsonl")):
        reply = read(row["text"], tools=row["tools"] if with_tools else None)
        assert [call.arguments for call in reply.tool_calls] == [row["arguments"]] or (
            reply.invalid_calls and not reply.tool_calls
        ), row["id"]
        exact += len(reply.tool_calls)
    assert exact == 36


@pytest.mark.parametrize("tools", [None, [tool("save", body={"type": "string"}, path={"type": "string"})]])
@pytest.mark.parametrize("closer", ["`", '"'])
@pytest.mark.parametrize(
    "drift",
    [',path":"a.py"', ',"path":"a.py"', ',\n  "path": §a.py§\n', ",path=§a.py§", ",path='a.py'"],
)
def test_a_second_slip_after_a_lookalike(drift, closer, tools):
    assert only_call(f"save{{body:§x = 1{closer}{drift}}}", tools=tools).arguments == {"body": "x = 1", "path": "a.py"}


def test_after_a_slip_a_model_may_go_on_in_json():
    assert only_call('f{a:§x`,"b":["y","z"],"c":"1\\n2"}').arguments == {"a": "x", "b": ["y", "z"], "c": "1\n2"}


def test_a_repair_that_leaves_a_required_key_in_a_string_is_refused():
    assert not read(f"⟦edit{{new:§x, old: y,path:§a§}}⟧{END}", tools=[EDIT]).tool_calls


def test_a_slip_in_one_string_does_not_split_another():
    code = 'name = raw.strip(\'"\')\nopen(name, "w", old="y") as f:'
    for body in (f"new:§{code}§,path:§a`", f"path:§a`,new:§{code}§", f"path:§a§,new:§{code}`"):
        reply = read(f"⟦edit{{{body}}}⟧{END}", tools=[tool("edit", new={}, old={}, path={})])
        assert [call.arguments for call in reply.tool_calls] in ([], [{"new": code, "path": "a"}])
        assert reply.tool_calls or body.endswith(f"{code}`")


def test_the_call_after_a_repaired_one_survives():
    calls = read(f"⟦f{{a:§x`,b:§, y§}}⟧⟦g{{c:§z§}}⟧{END}").tool_calls
    assert [call.arguments for call in calls] == [{"a": "x", "b": ", y"}, {"c": "z"}]


PIECES = [*"`\"'\\,:{}[] x1\n", '"""', "```", ",old:", ",path:", ",n:1", "},{new:", "§", "§", "§,old:§", "}⟧", "⟦f{"]


@given(st.lists(st.sampled_from(PIECES), max_size=16).map("".join), st.sampled_from([None, [EDIT]]))
@settings(max_examples=1500)
def test_any_mix_of_lookalikes_reads_the_same_in_any_chunking(middle, tools):
    text = g(f"⟦edit{{new:§{middle}}}⟧{END}")
    chunked = check_events(events_of(blocks(text, random.Random(0), 5), prompt=NEW_TURN, tools=tools))
    assert in_full(chunked) == in_full(read(text, tools=tools))


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(
    ("body", "spec", "arguments"),
    [
        ("dc:n:1", tool(**{"dc:n": INTEGER}), {"dc:n": 1}),
        ("dc:2,dc:n:1", tool(**{"dc": INTEGER, "dc:n": INTEGER}), {"dc": 2, "dc:n": 1}),
        ('a,b:1,c=d:2,e":3', tool(**dict.fromkeys(["a,b", "c=d", 'e"'], INTEGER)), {"a,b": 1, "c=d": 2, 'e"': 3}),
        ("og:title:§x§,og:type:[1]", None, {"og:title": "x", "og:type": [1]}),
        ("og:1,og:title:§x§", None, {"og": 1, "og:title": "x"}),
        ("https://a.example/b:§x§,http://c:80/d:1", None, {"https://a.example/b": "x", "http://c:80/d": 1}),
        ("m:{dc:n:1}", tool(m={"additionalProperties": INTEGER}), {"m": {"dc:n": 1}}),
    ],
)
def test_keys_with_punctuation(body, spec, arguments, strict):
    call = only_call(f"f{{{body}}}", tools=spec and [spec], strict=strict)
    assert (call.arguments, call.repairs) == (arguments, ())


def test_a_declared_key_keeps_its_bare_value():
    assert only_call("f{image:nginx:1}", tools=[tool(image={})]).arguments == {"image": "nginx:1"}


def test_a_call_in_tags_and_parentheses():
    reply = read('<tool_call>f({"a":1})</tool_call>', tools=[tool()])
    assert ([call.arguments for call in reply.tool_calls], reply.content) == ([{"a": 1}], "")


@pytest.mark.parametrize(
    ("block", "is_call"),
    [
        ("```tool_code\nf(a=1)\n```", True),
        ('```tool_code\nprint(default_api.f(\n  a="""x\ny"""\n))\nf()\n```', True),
        ('<tool_call>\n{"name": "f", "arguments": {}}\n</tool_call>', True),
        ("```tool_code\ng(a=1)\n```", False),
        ("```tool_code\nf(a=1)\nx = len(y)\n```", False),
        ("```python\nf(a=1)\n```", False),
        ("````\n```tool_code\nf(a=1)\n```\n````", False),
    ],
)
def test_a_call_in_another_syntax_is_reported(block, is_call):
    reply = read(f"Sure.\n{block}<turn|>", tools=[tool()])
    assert not reply.tool_calls
    assert ([call.raw for call in reply.invalid_calls], reply.content) == (
        ([block], "Sure.") if is_call else ([], f"Sure.\n{block}")
    )


def test_two_calls_under_one_marker():
    reply = read("So.⟦a{n:1}call:b{s:§x§}, call:c{}⟧" + END)
    assert [(call.name, call.arguments) for call in reply.tool_calls] == [("a", {"n": 1}), ("b", {"s": "x"}), ("c", {})]
    assert (reply.content, reply.invalid_calls) == ("So.", [])


@pytest.mark.parametrize(
    "value", ["“x”", "x”", "“x§", 'r"x"', "f'x'", r"\"x\"", '<|">x<|">', '<|"|x§', '§x<|">', "§x<|'|>", '|"|x|"|']
)
def test_odd_quotes_and_misspelt_delimiters_never_land_in_a_value(value):
    reply = read(f"⟦f{{a:{value},b:§y§}}⟧⟦g{{}}⟧")
    assert "f" not in [call.name for call in reply.tool_calls] and reply.invalid_calls[0].name == "f"
    if "§" not in value:
        assert read(f"⟦f{{a:§{value}§}}⟧").tool_calls[0].arguments == {"a": value}
