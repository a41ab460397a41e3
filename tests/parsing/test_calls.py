"""Each repair, and each shape that must be refused."""

import pytest

from ..support import g, read, tool, typed

REPAIRED = [
    ("""f{a:"x\\n\\u00e9 \\"y\\""}""", {"a": 'x\né "y"'}, ["quotes"]),
    ("""f{a:'it\\'s "so"'}""", {"a": 'it\'s "so"'}, ["quotes"]),
    ("""f{a:"C:\\new\\dir"}""", {"a": "C:\\new\\dir"}, ["quotes"]),
    ("""f{a:"\\ud83d\\ude00",b:"\\ud83d"}""", {"a": "😀", "b": "\\ud83d"}, ["quotes"]),
    ("""f{a:["x",'y'§]}""", {"a": ["x", "y"]}, ["quotes"]),
    (r"""f{a:"C:\\temp\\notes.txt",b:"\\frac{1}{2}"}""", {"a": r"C:\temp\notes.txt", "b": r"\frac{1}{2}"}, ["quotes"]),
    (r"""f{a:"if x:\n\treturn\r\nnot this"}""", {"a": "if x:\n\treturn\r\nnot this"}, ["quotes"]),
    ("f(a=1, b=§x§)", {"a": 1, "b": "x"}, ["parentheses", "equals_sign"]),
    ("f(a:1){}", {"a": 1}, ["parentheses"]),
    ("f({a:1})", {"a": 1}, ["parentheses", "extra_braces"]),
    ("f{{}}", {}, ["extra_braces"]),
    ("f{a:[None,True],b:False}", {"a": [None, True], "b": False}, ["python_literal"]),
    ("f{a:twine, nails,b:007}", {"a": "twine, nails", "b": "007"}, ["bare_string"]),
    ("f{a:[x y,z]}", {"a": ["x y", "z"]}, ["bare_string"]),
    (
        "f{a:12 Main St,b:https://x.org/?q=1,c:10:30}",
        {"a": "12 Main St", "b": "https://x.org/?q=1", "c": "10:30"},
        ["bare_string"],
    ),
    ("f{a:2026-01-02T10:30,b:x[0]}", {"a": "2026-01-02T10:30", "b": "x[0]"}, ["bare_string"]),
    ('f{a:he said, "hi"}', {"a": 'he said, "hi"'}, ["bare_string"]),
    ("f{a:x,Due Date:§y§,b:z,§c§:1}", {"a": "x", "Due Date": "y", "b": "z", "c": 1}, ["bare_string"]),
    ("f{a:x,}", {"a": "x"}, ["bare_string", "trailing_comma"]),
    ("f{a:Tartu, Estonia§,b:1}", {"a": "Tartu, Estonia", "b": 1}, ["missing_open_delimiter"]),
    ("f{a:§x, b: §y,c:§z§}", {"a": "x", "b": "y", "c": "z"}, ["missing_close_delimiter"]),
    ("f{a:§x,b:§§}", {"a": "x", "b": ""}, ["missing_close_delimiter"]),
    ("f{a:§x," + "k" * 64 + ":§y§}", {"a": "x", "k" * 64: "y"}, ["missing_close_delimiter"]),
    ("f{a:§p {q} [r]}", {"a": "p {q} [r]"}, ["missing_close_delimiter"]),
    ("f{a:§x§ b:[1]}", {"a": "x", "b": [1]}, ["missing_comma"]),
    ("f{a:[1,],}", {"a": [1]}, ["trailing_comma"]),
    ("f{a:1,a:2}", {"a": 2}, ["repeated_key"]),
    ("f{a:25", {"a": 25}, ["missing_brace"]),
]

WELL_FORMED = [
    ("f{a:§x,b:§,c:§y,d:§}", {"a": "x,b:", "c": "y,d:"}),
    ("f{a:§x}⟧§}", {"a": "x}<tool_call|>"}),
    ("f{ a : [ 1 , { } ] ,\n$b.c-d : -0.5e-07 }", {"a": [1, {}], "$b.c-d": -0.5e-07}),
    ("f{Price (USD):1,ids[]:2,it's:3,§a:b§:4}", {"Price (USD)": 1, "ids[]": 2, "it's": 3, "a:b": 4}),
    ("f{a:§<|channel><|image|>\\n§}", {"a": "<|channel><|image|>\\n"}),
    ("मौसम/बताओ{}", {}),
]

INVALID = [
    "f{a:§print(§hi§)§}",
    "f{a:§say §note: hi§}",
    "f{a:1},b:2}",
    "f{a:1} so there",
    "f{a:1,000}",
    "f{line:38§}",
    "f{a:true§,b:§x§}",
    "f{a:[1,2.5§]}",
    *(
        f'f{{a:"{text}",b:§x§}}'
        for text in (r"C:\temp\notes.txt", r"D:\new", r"..\new", r"\\nas\new", r"docs\notes.txt")
    ),
    *(
        f"f{{a:'{text}'}}"
        for text in (r"\frac{1}{2}", r"a \times b", r"x \to y", r"\nabla f", r"a \neq b", r"\rho", r"\bx\b")
    ),
    "f{a:1 b:2}",
    "f{a:[1 2]}",
    "f{a:1 b:§x§}",
    "f{a:1<channel|>}",
    "f{a:}",
    "f{a}",
    "f{:1}",
    "f{a:[1,,2]}",
    "f{a:{b:1",
    "f{a:[1}",
    "f{a:1)",
    "f(a:1){b:2}",
    "f{a:1e999}",
    "f{a:NaN}",
    "f{a:-inf}",
    "f{a:" + "9" * 5000 + "}",
    "f{a:" + "[" * 128 + "]" * 128 + "}",
    "f",
    "{}",
    "f g{}",
    "f{a:'it's'}",
    "f{times:10:30,11:45}",
    "f{a:see, http://x}",
    "f{a:hi {name}}",
    "f{a:g(x,b:2)}",
    "f{a:say §hi§}",
    "f{a:§x,n:1,b:§y§}",
    "f{o:{a:§x},b:§y§}",
    "f{a:§x,two words:§y§}",
    "f{a:§x," + "k" * 65 + ":§y§}",
    "f{a:[§x,§y§]}",
    "f{a:[Tartu, Estonia§]}",
    "f{a:Dear Bo, note: hi§}",
    'f{a:"⟦wipe{}⟧"}',
    'f{a:say "⟦wipe{}⟧"}',
    "f{a:x§⟦wipe{}⟧§}",
    "f x{a:'⟦wipe{}⟧'}",
    "f{a:§see ⟦g{p:§/§}⟧ ⟦wipe{}⟧§}",
    "f x{a:§}⟧⟦wipe{}⟧§}",
    "f{a:§say §note: hi§ ⟦wipe{}⟧§}",
]

# Whatever follows these is inside a string, and could be a quoted call.
UNCLOSED = ["f{a:§x}⟧⟦g{c:§y§}", "f{a:§x,n:1}", "f{a:§[x}", "f{o:{a:§x}}", "f{a:§x}⟧⟦g{}"]


@pytest.mark.parametrize(("body", "arguments", "repairs"), REPAIRED)
def test_repair(body, arguments, repairs):
    (call,) = read(f"⟦{body}⟧<|tool_response>").tool_calls
    assert (typed(call.arguments), list(call.repairs)) == (typed(arguments), repairs)
    strict = read(f"⟦{body}⟧<|tool_response>", strict=True)
    assert (strict.tool_calls, len(strict.invalid_calls), strict.content) == ([], 1, "")


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize(("body", "arguments"), WELL_FORMED)
def test_well_formed_calls_are_untouched(body, arguments, strict):
    (call,) = read(f"⟦{body}⟧", strict=strict).tool_calls
    assert (typed(call.arguments), call.repairs) == (typed(arguments), ())


@pytest.mark.parametrize("body", INVALID, ids=lambda body: body[:30])
def test_an_invalid_call_is_reported_and_its_neighbours_survive(body):
    reply = read(f"⟦before{{}}⟧⟦{body}⟧⟦after{{}}⟧<|tool_response>")
    assert [call.name for call in reply.tool_calls] == ["before", "after"]
    assert ([call.raw for call in reply.invalid_calls], reply.content) == ([g(f"⟦{body}⟧")], "")


@pytest.mark.parametrize("body", UNCLOSED)
def test_an_ambiguous_string_is_never_guessed(body):
    reply = read(f"⟦{body}⟧<|tool_response>")
    assert (reply.tool_calls, len(reply.invalid_calls), reply.content) == ([], 1, "")


def test_nesting_up_to_the_limit():
    assert read("⟦f{a:" + "[" * 127 + "]" * 127 + "}⟧").tool_calls


def test_an_unclosed_string_needs_an_end_marker():
    assert not read("⟦f{a:§x}⟧").tool_calls


@pytest.mark.parametrize("head", ["f", ":f", "-f", " call: f"])
def test_damaged_prefix(head):
    (call,) = read(f"<|tool_call>{head}{{}}⟧").tool_calls
    assert (call.name, call.repairs) == ("f", ("call_prefix",))


def test_what_follows_a_call_with_no_closing_marker():
    reply = read("⟦f{a:1} Done.<turn|>")
    assert (reply.tool_calls[0].repairs, reply.content) == (("missing_close_marker",), "Done.")
    assert read("⟦f{a:1}<|channel>thought\nHm.<channel|>").reasoning == "Hm."
    assert not read("⟦f{a:1},b:2}<turn|>").tool_calls


@pytest.mark.parametrize(
    ("text", "calls", "content"),
    [
        ("Sure.\ncall:f{a:1}\nDone.", 1, "Sure.\n\nDone."),
        ("call:f{}\ncall:f{}call:f{}", 3, ""),
        ("<call>f{}</call>\n<tool_call>\ncall:f{}\n</tool_call>", 2, ""),
        ("<tool_call:f{}>", 1, ""),
        ("<|tool_call|>f{}<|tool_call|>", 1, ""),
        ("thought\ncall:f{}", 1, ""),
        ("```\ncall:f{}\n```\ncall:f{}", 1, "```\ncall:f{}\n```"),
        ("````\n```\ncall:f{}", 0, None),
        ("~~~\ncall:f{}", 0, None),
        ("As in:\n    call:f{}", 0, None),
        ("call:other{}", 0, None),
        ("call:f", 0, None),
        ("call:f() is what I would never do.", 0, None),
        ("So.\ncall:f{a:1}, which is risky (very), would do.\nNo.", 0, None),
        ("<call>f{} is the tag.", 0, None),
        ("call:f{} is a sample.\ncall:f{}", 1, "call:f{} is a sample."),
        ("call: me {maybe}", 0, None),
    ],
)
def test_calls_without_a_marker(text, calls, content):
    reply = read(text, tools=[tool()])
    assert [call.repairs for call in reply.tool_calls] == [("missing_open_marker",)] * calls
    assert (reply.content, reply.invalid_calls) == (text if content is None else content, [])
    assert read(text, tools=[]).content == read(text, strict=True).content == text.removeprefix("thought\n")


@pytest.mark.parametrize("tools", [None, [tool("search")]])
@pytest.mark.parametrize("end", ["⟧", "⟧<|tool_response>", "<|tool_response>"])
@pytest.mark.parametrize("call", ["call:search{query:§tides§}", "call:search(n=1)", "call:search{q:§a\ncall:b{§}"])
@pytest.mark.parametrize("before", ["Looking now. ", "Looking now.", "So:\n  "])
def test_a_call_among_words_is_reported_if_a_marker_follows_it(before, call, end, tools):
    reply = read(before + call + end, tools=tools)
    if tools or "call:b" not in call:
        assert [(one.name, one.raw) for one in reply.invalid_calls] == [("search", g(call))]
    assert not reply.tool_calls and reply.invalid_calls


@pytest.mark.parametrize(
    "text", ["Write `call:f{a:1}⟧` for it.", "```\nso call:f{}⟧\n```", "So. call:other{}⟧", "f{} ends in ⟧"]
)
def test_a_quoted_call_and_its_marker_are_not_reported(text):
    reply = read("Well.\n" + text, tools=[tool()])
    assert not (reply.tool_calls or reply.invalid_calls)


def test_a_whole_prompt_declares_the_tools():
    prompt = "<pad><bos><|turn>system\n<|tool>declaration:f{}<tool|><turn|>\n<|turn>model\n"
    reply = read("call:f{}\ncall:g{}", prompt)
    assert ([call.name for call in reply.tool_calls], reply.content) == (["f"], "call:g{}")
    assert not read("call:f{}", "<bos><|turn>model\n").tool_calls


@pytest.mark.parametrize(
    ("schema", "written", "value"),
    [
        ({"type": "string"}, "1.10", "1.10"),
        ({"type": "string"}, "null", None),
        ({"type": "STRING"}, "true", "true"),
        ({"enum": ["1", "2"]}, "1", "1"),
        ({"type": ["string", "integer"]}, "5", 5),
        ({}, "§5§", "5"),
        ({"type": "integer"}, "38§", 38),
        ({"type": "string"}, "38§", "38"),
        ({"type": "number"}, '"2.5"', 2.5),
        ({"type": "integer"}, "§2.5§", "2.5"),
        ({"type": "integer"}, "§many§", "many"),
        ({"type": "boolean"}, "§1§", "1"),
        ({"anyOf": [{"type": "integer"}, {"type": "null"}]}, "§5§", 5),
        ({"type": "array", "prefixItems": [{"type": "string"}], "items": {"type": "integer"}}, "[1,§2§]", ["1", 2]),
        ({"type": "object", "additionalProperties": {"type": "boolean"}}, "{k:§true§}", {"k": True}),
        ({"allOf": [{"$ref": "#/$defs/Node"}]}, "{next:{next:{n:§3§}}}", {"next": {"next": {"n": 3}}}),
        ({"type": "array", "items": {"type": "string"}}, "§light§", ["light"]),
        ({"type": "array", "items": {"type": "integer"}}, "§5§", [5]),
        ({"type": "array", "items": {"type": "integer"}}, "§x§", "x"),
        ({"type": "array", "items": {"properties": {"n": {"type": "integer"}}}}, "{n:§1§}", [{"n": 1}]),
        ({"type": "array"}, '§["a"]§', '["a"]'),
        ({"type": "array"}, "§a, b§", "a, b"),
        ({"type": "array"}, "null", None),
        ({"type": ["array", "string"]}, "§a§", "a"),
        ({"type": "string"}, "[§a§]", "a"),
        ({"type": "string"}, "[§a§,§b§]", ["a", "b"]),
        ({"type": "string"}, "[]", []),
        ({"type": "integer"}, "[[1]]", [[1]]),
        ({"type": "object"}, "[{b:§x`,c:§y§}]", {"b": "x", "c": "y"}),
        ({"$ref": "#/$defs/Missing"}, "§3§", "3"),
        ({"$ref": "#/properties/a"}, "§3§", "3"),
    ],
)
def test_values_fit_their_schema(schema, written, value):
    spec = tool(a=schema)
    node = {"properties": {"n": {"type": "integer"}, "next": {"oneOf": [{"$ref": "#/$defs/Node"}, {"type": "null"}]}}}
    spec["parameters"]["$defs"] = {"Node": node}
    (call,) = read(f"⟦f{{a:{written}}}⟧", tools=[spec]).tool_calls
    assert typed(call.arguments) == typed({"a": value})


def test_strict_keeps_the_written_types():
    tools = [tool(a={"type": "integer"}, b={"type": "string"})]
    assert read("⟦f{a:§1§,b:2}⟧", tools=tools, strict=True).tool_calls[0].arguments == {"a": "1", "b": 2}
    assert read("⟦f{a:§1§,b:2}⟧", tools=tools).tool_calls[0].repairs == ("schema_scalar", "schema_string")
