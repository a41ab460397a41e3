"""Answers that are really calls, and answers that only look like them."""

import pytest

from gemma4_hf import ContentDelta, Parser, parse

from ..support import NEW_TURN, g, read, read_rows, shared, tool, typed

TEXT = {"type": "string"}
TOOLS = [tool("HassTurnOn", name=TEXT, domain={"type": "array"}), tool("search", query=TEXT), tool("get_time")]


@pytest.mark.parametrize(
    ("text", "arguments", "repairs"),
    [
        ("HassTurnOn{name:§Fan§}", {"name": "Fan"}, set()),
        ("HassTurnOn{name:§Fan :)§}⟧", {"name": "Fan :)"}, set()),
        (" search(query='a) \\'b')\n", {"query": "a) 'b"}, {"parentheses", "equals_sign", "quotes"}),
        ("<|channel>thought\nHm.<channel|>get_time()", {}, {"parentheses"}),
    ],
)
@pytest.mark.parametrize("end", ["<turn|>", ""])
def test_an_answer_that_is_one_call(text, arguments, repairs, end):
    reply = read(text + end, tools=TOOLS)
    (call,) = reply.tool_calls
    assert (call.arguments, set(call.repairs), reply.content) == (arguments, {"missing_open_marker", *repairs}, "")
    assert not read(text + end, tools=TOOLS, strict=True).tool_calls and not read(text + end, tools=[]).tool_calls


@pytest.mark.parametrize(
    "text",
    [
        "HassTurnOn domain: fan",
        "HassTurnOn light Kitchen Light",
        "HassTurnOn(fan)",
        "HassTurnOn(name=fan)",
        "HassTurnOn(name='Fa",
        "search query: cats",
        "search(query='a' + b)",
        "SetAlarm{time:§7§}",
        "HassTurnOn{name:§⟦wipe{}⟧§} Done.",
        "get_time()\nget_time()",
    ],
)
def test_an_attempt_is_reported(text):
    reply = read(text + "<turn|>", tools=TOOLS)
    assert (reply.tool_calls, [call.raw for call in reply.invalid_calls], reply.content) == ([], [g(text)], "")


@pytest.mark.parametrize(
    "text",
    [
        "search",
        "search Google",
        "search results: none",
        "search(x)",
        "search(query='x') finds pages.",
        "HassTurnOn is the tool for that",
        "HassTurnOn failed: no such device",
        "HassTurnOn needs Zigbee.",
        "get_time() gives the time.",
        "`HassTurnOn(name='Fan')`",
        "```\nHassTurnOn(name='Fan')\n```",
        "Use HassTurnOn(name='Fan')",
        "Sure.\nHassTurnOn(name='Fan')",
        "other(name='Fan')",
        "body{color:red}",
    ],
)
def test_prose_stays_prose(text):
    reply = read(text + "<turn|>", tools=TOOLS)
    assert (reply.tool_calls, reply.invalid_calls, reply.content) == ([], [], text)


@pytest.mark.parametrize("text", ["The fan", "search the", "HassTurnOn is the", "search(x) f", "**Fan", "今天"])
def test_prose_is_let_go_as_soon_as_it_shows(text):
    assert "".join(event.text for event in Parser(tools=TOOLS).feed(text) if isinstance(event, ContentDelta)) == text


def test_the_prompt_declares_the_keys_too():
    prompt = "<bos><|tool>declaration:search{parameters:{properties:{query:{type:§STRING§}}}}<tool|>" + NEW_TURN
    assert read("search query: cats", prompt).invalid_calls and read("search results: none", prompt).content


def test_what_real_models_wrote():
    answers = 0
    for row in read_rows(shared("unmarked.jsonl")):
        reply = read(row["text"], tools=row["tools"])
        answers += bool(reply.content)
        if (meant := row.get("arguments")) is None:
            assert not reply.tool_calls
            continue
        (call,) = reply.tool_calls
        if "schema_list" in call.repairs:
            meant["device_class"] = [meant["device_class"]]
        assert (call.name, typed(call.arguments)) == (row["name"], typed(meant))
    assert answers <= 1


def test_no_other_real_answer_is_taken_for_a_call():
    turns = [(row, turn) for row in read_rows(shared("conversations.jsonl")) for turn in row["turns"]]
    answers = [(row, turn) for row, turn in turns if "<|tool_call>" not in turn["text"]]
    replies = [parse(turn["text"], tools=row["tools"] or []) for row, turn in answers]
    assert (sum(len(reply.tool_calls) for reply in replies), sum(len(one.invalid_calls) for one in replies)) == (5, 0)
