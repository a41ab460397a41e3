import copy
import json

import pytest

from gemma4_hf import build_examples, build_prompt, read_conversation

from ..support import g, tool, typed, user
from .support import assistant, call, learnt

FIND = tool("find", ["q"], q={"type": "string"}, n={"type": "integer"})
ARGUMENTS = {"q": "it's </tool_call> `x`", "n": 2}
BODY = json.dumps({"name": "find", "arguments": ARGUMENTS})
GEMMA = g("⟦find{n:2,q:§it's </tool_call> `x`§}⟧")
HERMES = (
    "Be brief. You are provided with function signatures within <tools></tools> XML tags.\n"
    "<tools>\n{}\n</tools>\nFor each function call return a json object within <tool_call></tool_call> XML tags:\n"
    '<tool_call>\n{{"name": <function-name>, "arguments": <args-dict>}}\n</tool_call>'
)


def with_arguments(arguments, key="arguments"):
    return assistant("", {"function": {"name": "find", key: arguments}})


@pytest.mark.parametrize(
    "message",
    [
        *map(with_arguments, [json.dumps(ARGUMENTS), repr(ARGUMENTS), json.dumps(json.dumps(ARGUMENTS))]),
        *(with_arguments(ARGUMENTS, key) for key in ("parameters", "args")),
        {"role": "assistant", "content": None, "function_call": {"name": "find", "arguments": json.dumps(ARGUMENTS)}},
        {"role": "assistant", "tool_calls": f"[{BODY}]"},
        {"from": "function_call", "value": BODY},
        {"from": " Function_Call ", "value": BODY},
        assistant([{"type": "tool_call", "value": BODY}]),
        assistant([{"type": "tool_use", "id": "a", "name": "find", "input": ARGUMENTS}]),
        assistant(f"<tool_call>\n{BODY}\n</tool_call>\n"),
        assistant(f"<tool_call>{json.loads(BODY)!r}"),
        assistant(f"<think>\n\n</think>\n\n<tool_call>{BODY}</tool_call>", call("find", **ARGUMENTS)),
        assistant(GEMMA),
        assistant(f"{GEMMA}<|tool_response>"),
        assistant(f"<|turn>model\n{GEMMA}<turn|>\n"),
    ],
)
def test_a_call_is_learnt_however_it_is_spelt(tokenizer, message):
    messages = [*user("Hi"), message]
    before = copy.deepcopy(messages)
    (row,) = build_examples(tokenizer, messages, tools=[FIND])
    assert [row] == build_examples(tokenizer, [*user("Hi"), with_arguments(ARGUMENTS)], tools=[FIND])
    assert learnt(tokenizer, row) == f"{GEMMA}<|tool_response>" and 48 in row["labels"] and messages == before


@pytest.mark.parametrize(
    "message",
    [
        *map(with_arguments, ['{"q": "x', "[1]", "x", '{"q": 1, "q": 2}', '{"n": NaN}', "{'q': {1}}", "{1: 2}"]),
        with_arguments(r"{'q': 'C:\data\new'}"),
        with_arguments(ARGUMENTS, "argument"),
        with_arguments({"q": [float("inf")]}),
        {"role": "user", "text": "And?"},
        {"from": "human", "value": None},
        assistant("", toolCalls=[call("find")]),
        {"role": "assistant", "text": "Hello."},
        {"from": "function_call", "value": BODY[:-9]},
        {"from": "function_call", "value": ""},
        assistant(f"<tool_call>{BODY[:-9]}"),
        assistant("Wait. <tool_call>"),
        assistant("<tool_call><function=find><parameter=q>x</parameter></function></tool_call>"),
        assistant(f"<tool_call>{BODY}</tool_call> Found it."),
        assistant(f"<tool_call>{BODY}</tool_call>", call("find", q="y")),
        assistant(f"<functioncall> {BODY}"),
        assistant(f"[TOOL_CALLS] [{BODY}]"),
        assistant(BODY),
        assistant(f"Let me look.\n{BODY}"),
        assistant(f"```json\n{BODY.replace('`', '')}\n```"),
        assistant('```tool_code\nfind(q="x")\n```'),
        assistant('Thought: Hm.\nAction: find\nAction Input: {"q": "x"}'),
        assistant('<TOOLCALL>[{"name": "find"}]</TOOLCALL>'),
        assistant('<invoke name="find"></invoke>'),
        assistant("[THINK]Hm.[/THINK]So."),
        assistant("<|begin_of_thought|>Hm.<|end_of_thought|>So."),
        assistant("So.<end_of_turn>"),
        assistant("So.</s>"),
        assistant("They want a search.") | {"channel": "analysis"},
        assistant("call:find{q:x}"),
        assistant('find(q="x")'),
        assistant(GEMMA[:-22]),
        assistant(f"{GEMMA}Found it."),
        assistant(f"{GEMMA}<turn|>Found it."),
        assistant(f"{GEMMA}<|tool_response>{GEMMA}"),
        assistant("<think>Hm, and"),
        assistant("Yes. <think> Or no? </think> No."),
        assistant("Yes.<|channel>thought\nOr no?<channel|>No."),
    ],
)
def test_what_has_no_one_reading_is_refused_by_name(tokenizer, message):
    messages = [*user("Hi"), message]
    with pytest.raises(ValueError, match=r"^messages\[1\] .*\. [A-Z]"):
        build_examples(tokenizer, messages, tools=[FIND])
    with pytest.raises(ValueError, match=r"^messages\[1\] "):
        read_conversation({"system": "Be brief.", "messages": messages, "tools": [FIND]})


@pytest.mark.parametrize(
    "message",
    [
        assistant("<think>\nHm.\n</think>\n\nSo."),
        assistant("Hm.\n</think>\n\nSo."),
        assistant("<|channel>thought\nHm.\n<channel|>So.<turn|>"),
        assistant("So.", reasoning_content="<think>Hm.</think>"),
        assistant("So.\n</think>", thinking="Hm."),
        assistant([{"type": "reasoning", "value": "Hm."}, {"type": "text", "value": "So."}]),
    ],
)
def test_a_thought_is_learnt_as_gemmas_or_not_at_all(tokenizer, message):
    rows = (build_examples(tokenizer, [*user("Hi"), message], thinking=thinking)[0] for thinking in (True, False))
    assert [learnt(tokenizer, row) for row in rows] == ["<|channel>thought\nHm.<channel|>So.<turn|>", "So.<turn|>"]


@pytest.mark.parametrize(
    "text",
    [
        "Write `<think>` and `</think>`.",
        f"Like this:\n```xml\n<tool_call>{BODY.replace('`', '')}</tool_call>\n```",
        "Gemma writes <|tool_call> before a call, and Qwen writes <tool_call>.",
        '{"name": "Ann", "arguments": 2}',
        'A call looks like this:\n```json\n{"name": "find", "arguments": {}}\n```',
        '```python\nfind(q="x")\n```',
        'I can find it. In Python, write:\n```\nfind(q="x")\n```',
    ],
)
def test_talk_of_markup_stays_text(tokenizer, text):
    (row,) = build_examples(tokenizer, [*user("Hi"), assistant(text)], tools=[FIND])
    assert learnt(tokenizer, row) == f"{text}<turn|>" and 48 not in row["labels"]


def sharegpt(*pairs):
    return [{"from": role, "value": value} for role, value in pairs]


A, B = (json.dumps({"name": "find", "arguments": {"q": q}}) for q in "ab")
RESULTS = [json.dumps({"name": "find", "content": text}) for text in "xy"]
HERMES_TURNS = [
    ("human", "Hi"),
    ("gpt", f"<tool_call>\n{A}\n</tool_call>\n<tool_call>\n{B}\n</tool_call>"),
    ("tool", "\n".join(f"<tool_response>\n{result}\n</tool_response>" for result in RESULTS)),
    ("gpt", "Done."),
]
WHOLE_TURN = g(
    "⟦find{q:§a§}⟧⟦find{q:§b§}⟧<|tool_response>response:find{value:§x§}<tool_response|>"
    "<|tool_response>response:find{value:§y§}<tool_response|>Done.<turn|>"
)
SHAPES = {
    "hermes": {"conversations": sharegpt(("system", HERMES.format(json.dumps([FIND]))), *HERMES_TURNS)},
    "hermes, in Python": {"conversations": sharegpt(("system", HERMES.format([FIND])), *HERMES_TURNS), "tools": "[]"},
    "sharegpt": {
        "system": "Be brief.",
        "conversations": sharegpt(
            ("human", "Hi"), ("function_call", f"[{A}, {B}]"), ("observation", '["x", "y"]'), ("gpt", "Done.")
        ),
        "tools": json.dumps([FIND]),
    },
    "a message for each call": {
        "system": "Be brief.",
        "conversations": sharegpt(
            ("human", "Hi"), *[("function_call", A), ("function_call", B)], *[("tool", "x"), ("tool", "y")]
        )
        + sharegpt(("gpt", "Done.")),
        "functions": [json.dumps(FIND)],
    },
    "llamafactory": {
        "messages": [
            {"role": role, "content": [{"type": kind, "value": value} for value in values]}
            for role, kind, *values in [
                ("system", "text", "Be brief."),
                ("user", "text", "Hi"),
                ("assistant", "tool_call", A, B),
                ("tool", "text", f"[{', '.join(RESULTS)}]"),
                ("assistant", "text", "Done."),
            ]
        ],
        "tools": json.dumps([FIND]),
    },
    "gemma": {"system": "Be brief.", "messages": [*user("Hi"), assistant(WHOLE_TURN)], "tools": [FIND]},
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_row(tokenizer, shape):
    calls, results = [call("find", q=q) for q in "ab"], [{"role": "tool", "content": text} for text in "xy"]
    meant = [{"role": "system", "content": "Be brief."}, *user("Hi"), assistant("", *calls), *results]
    read = read_conversation(SHAPES[shape])
    assert build_examples(tokenizer, **read) == build_examples(tokenizer, [*meant, assistant("Done.")], tools=[FIND])
    assert read_conversation(json.loads(json.dumps(read))) == read


@pytest.mark.parametrize(
    ("declared", "schema"),
    [
        ("str", {"type": "string"}),
        ("float, optional", {"type": "number"}),
        ("int, optional, default=5", {"type": "integer"}),
        ("list", {"type": "array"}),
        ("List[List[int]]", {"type": "array", "items": {"type": "array", "items": {"type": "integer"}}}),
        ("List[Union[int, float]]", {"type": "array", "items": {"type": "number"}}),
        ("Tuple[float, float], optional", {"type": "array", "items": {"type": "number"}}),
        ("Dict[str, bool]", {"type": "object", "additionalProperties": {"type": "boolean"}}),
        ("Optional[str]", {"anyOf": [{"type": "string"}, {"type": "null"}]}),
        ("Callable[[float], float]", {"type": "string"}),
    ],
)
@pytest.mark.parametrize("name", ["x", "type", "properties", "required"])
def test_pythons_types_become_a_schema(tokenizer, name, declared, schema):
    tools = [{"name": "f", "description": "", "parameters": {name: {"description": "It.", "type": declared}}}]
    read = read_conversation({"query": "Hi", "answers": '[{"name": "f", "arguments": {}}]', "tools": json.dumps(tools)})
    required = [] if "optional" in declared.lower() else [name]
    meant = {"type": "object", "properties": {name: {**schema, "description": "It."}}, "required": required}
    assert read["tools"][0]["function"]["parameters"] == meant
    (row,) = build_examples(tokenizer, read["messages"], tools=tools)
    prompt = build_prompt(tokenizer, user("Hi"), tools=read["tools"])["input_ids"][0].tolist()
    assert row["input_ids"][: len(prompt)] == prompt and "ANY" not in tokenizer.decode(prompt)


@pytest.mark.parametrize(
    "parameters",
    [{}, {"properties": {}}, {"properties": {"type": {"type": "string"}}}, {"$ref": "#/$defs/a", "$defs": {"a": {}}}],
)
def test_a_real_schema_stays_as_it_is(parameters):
    (read,) = read_conversation({"messages": user("Hi"), "tools": [{"name": "f", "parameters": parameters}]})["tools"]
    assert read["function"]["parameters"] == parameters


def test_a_type_that_is_not_known_is_still_shown():
    row = {"messages": user("Hi"), "tools": [{"name": "f", "parameters": {"day": {"type": "date"}}}]}
    (read,) = read_conversation(row)["tools"]
    assert read["function"]["parameters"]["properties"]["day"]["description"] == "(type: date)"


def test_a_null_is_kept_where_nothing_says_that_it_is_padding():
    read = read_conversation({"messages": [*user("Hi"), assistant("", call("f", note=None))]})
    assert typed(read["messages"][1]["tool_calls"]) == typed([call("f", note=None)])


def test_only_a_completion_is_learnt(tokenizer):
    row = {"prompt": [*user("Hi"), assistant("Hello."), *user("And?")], "completion": [assistant("So.")]}
    assert [learnt(tokenizer, one) for one in build_examples(tokenizer, **read_conversation(row))] == ["So.<turn|>"]


def test_an_error_names_the_rows_own_message():
    turns = sharegpt(("human", "Hi"), ("function_call", A), ("function_call", B), *[("tool", "x")] * 3)
    with pytest.raises(ValueError, match=r"messages\[5\] is a tool's result, but no call"):
        read_conversation({"conversations": turns})
    with pytest.raises(ValueError, match="this one has 'text'"):
        read_conversation({"text": "Hi"})


@pytest.mark.parametrize(
    ("columns", "is_refused"),
    [
        *(({key: value}, True) for key, value in [("label", False), ("kto_tag", "False"), ("images", ["a.png"])]),
        ({"image": "a.png"}, True),
        ({"chat_template_kwargs": {"xml_tools": ["find"]}}, True),
        ({"chat_template_kwargs": {"xml_tools": [], "enable_thinking": True}}, False),
        ({"label": True, "images": [], "video": "intro"}, False),
        ({"label": 0}, False),
    ],
)
def test_a_column_that_changes_what_the_messages_mean_is_not_passed_over(columns, is_refused):
    row = {"messages": [*user("<image> What is it?"), assistant("A cat.")], **columns}
    if is_refused:
        with pytest.raises(ValueError, match=repr(*columns)):
            read_conversation(row)
    else:
        assert read_conversation(row)["messages"][-1]["content"] == "A cat."


def test_tools_are_found_in_their_other_places():
    system = {"role": "system", "content": "Be brief.", "functions": json.dumps([FIND])}
    for row in ({"messages": user("Hi"), "available_tools": [FIND]}, {"messages": [system, *user("Hi")]}):
        assert read_conversation(row)["tools"] == [{"type": "function", "function": FIND}]


def test_a_call_to_a_tool_that_only_the_system_prompt_lists_is_refused():
    messages = [*user("Hi"), assistant('[Find All(q="x")]')]
    with pytest.raises(ValueError, match="a call as plain text"):
        read_conversation({"system": 'You can invoke: [{"name": "Find All"}]', "messages": messages})
    assert read_conversation({"system": "Write Python.", "messages": messages})["messages"][1:] == messages


def test_two_texts_in_a_row_are_not_run_together_unless_the_first_is_a_prefill(tokenizer):
    with pytest.raises(ValueError, match=r"messages\[2\] follows another text"):
        build_examples(tokenizer, [*user("Hi"), assistant("One."), assistant("Two.")])
    (row,) = build_examples(tokenizer, [*user("Hi"), assistant("{") | {"weight": 0}, assistant("}")])
    assert learnt(tokenizer, row) == "}<turn|>"


def test_a_column_of_system_prompts_is_read():
    read = read_conversation({"system_prompt": "Be brief.", "messages": user("Hi")})
    assert read["messages"][0] == {"role": "system", "content": "Be brief."}
