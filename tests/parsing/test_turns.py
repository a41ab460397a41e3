"""Thoughts, prompts, ids, finish reasons, and what is sent when."""

import pickle
import subprocess
import sys
import tracemalloc

import pytest

from gemma4_hf import ContentDelta, Parser, ReasoningDelta, ToolCallDelta, ToolCallStart, parse, parse_ids
from gemma4_hf.demo import add

from ..support import NEW_TURN, encode, events_of, g, read, tool

THINKING = NEW_TURN + "<|channel>thought\n"


@pytest.mark.parametrize(
    ("prompt", "text", "reasoning", "content"),
    [
        (NEW_TURN, "<|channel>thought\n<|channel>thought\nthought\nA<channel|>B", "A", "B"),
        (NEW_TURN, "<|channel>thought\nthought experiments<channel|>", "thought experiments", ""),
        (NEW_TURN, "<|channel>thought\n A <channel|> B<|channel>thought C \n<channel|> D ", "A\nC", "B D"),
        (NEW_TURN, "One moment.<channel|>thought\nI need the diary.<channel|>", "I need the diary.", "One moment."),
        (NEW_TURN, "A <channel|>thought\nB<channel|>C <channel|>thought\nD", "B\nD", "A C"),
        (NEW_TURN, "A <channel|>thoughts<channel|>thought<channel|>", None, "A thoughts"),
        (THINKING, "A<channel|>thought\nB<channel|>C", "A\nB", "C"),
        (THINKING, "A<channel|>thought\nis a noun", "A", "thought\nis a noun"),
        (NEW_TURN, "thoughts\nare free", None, "thoughts\nare free"),
        (NEW_TURN, "A<|think|><|image|>§⟧B <|tool_c", None, "AB <|tool_c"),
        (NEW_TURN + "<|channel>", "thought\nA<channel|>B", "A", "B"),
        (THINKING + "Let me ", " see<channel|> B", " see", "B"),
        (THINKING + "A<channel|>", "<|channel>thought\nC<channel|>B", "C", "B"),
        (NEW_TURN + "It is", " late ", None, " late"),
        (NEW_TURN + "call", ":f{}", None, ":f{}"),
        (NEW_TURN + "```\n", "call:f{}", None, "call:f{}"),
        ("<|turn>user\n<|channel>⟦f{a:§<turn|>\n" + NEW_TURN, " B", None, "B"),
        (NEW_TURN + "⟦f{}⟧", "B", None, "B"),
    ],
)
def test_thought_and_answer(prompt, text, reasoning, content):
    reply = read(text, prompt)
    assert (reply.reasoning, reply.content, reply.tool_calls, reply.raw) == (reasoning, content, [], g(text))


def test_a_call_begun_in_the_prompt_is_reported_whole():
    text = "⟦f{a:§x, y§,b:[10]}⟧"
    for cut in range(1, len(text)):
        (call,) = read(text[cut:], NEW_TURN + "⟦done{}⟧" + text[:cut]).tool_calls
        assert (call.name, call.arguments, call.repairs) == ("f", {"a": "x, y", "b": [10]}, ())


def test_without_a_prompt_a_lone_closer_shows_a_thought(tokenizer):
    assert parse("A<channel|>B").reasoning == parse_ids(encode(tokenizer, "A<channel|>B"), tokenizer).reasoning == "A"
    assert parse(g("A⟦f{a:§<channel|>§}⟧")).content == parse("A<turn|><channel|>").content == "A"


def test_without_a_prompt_a_closer_before_a_label_opens_a_thought():
    reply = parse("One moment.<channel|>thought\nI need the diary.<channel|>")
    assert (reply.reasoning, reply.content) == ("I need the diary.", "One moment.")


def test_what_follows_the_end_is_not_in_raw():
    assert read("A<|tool_response>response:f{}").raw == "A<|tool_response>"


@pytest.mark.parametrize(
    ("text", "from_text", "from_ids"),
    [
        ("A", "stop", "length"),
        ("A<eos>", "stop", "stop"),
        ("<|channel>thought\nA", "length", "length"),
        ("<|channel>thought\nA<turn|>", "stop", "stop"),
        ("⟦f{}⟧", "tool_calls", "tool_calls"),
        ("⟦f{}⟧And", "tool_calls", "length"),
        ("⟦f{}⟧⟦f{a:2", "length", "length"),
        ("⟦f{a:2<turn|>", "stop", "stop"),
    ],
)
def test_finish_reason(tokenizer, text, from_text, from_ids):
    assert (read(text).finish_reason, parse_ids(encode(tokenizer, text), tokenizer).finish_reason) == (
        from_text,
        from_ids,
    )


def test_a_marker_spelt_from_ordinary_tokens_is_text(tokenizer):
    spelt = tokenizer.convert_tokens_to_ids(list(g("§<turn|>")))
    assert parse_ids(spelt, tokenizer).content == g("§<turn|>")
    ids = [*encode(tokenizer, "⟦f{a:§"), *spelt, *encode(tokenizer, "§}⟧")]
    assert parse_ids(ids, tokenizer).tool_calls[0].arguments == {"a": g("§<turn|>")}


@pytest.mark.parametrize("data", [b"\xf0\x9f\x98\x80", b"\xf0\x9fA\xff\xc3", b"\xed\xa0\x80\xe2\x82"])
def test_bytes_decode_as_python_does(tokenizer, data):
    ids = [[tokenizer.convert_tokens_to_ids(f"<0x{byte:02X}>")] for byte in data]
    assert events_of(ids, tokenizer=tokenizer)[-1].reply.content == data.decode(errors="replace")


def test_tensors_and_ids_beyond_the_tokenizer(tokenizer):
    torch = pytest.importorskip("torch")
    reply = parse_ids(
        torch.tensor([[*encode(tokenizer, "Hi"), 99_999, 106, 0]]), tokenizer, prompt=torch.tensor([0, 2])
    )
    assert (reply.content, reply.prompt_tokens, reply.completion_tokens) == ("Hi", 1, 3)


def test_nothing_waits_without_cause():
    parser = Parser(prompt=THINKING)
    assert parser.feed("Hm ") == [ReasoningDelta("Hm")]
    assert parser.feed("<channel|>One <") == [ContentDelta("One")]
    assert parser.feed("b\ncat") == [ContentDelta(" <b"), ContentDelta("\ncat")]
    start, opened = parser.feed(g("⟦f{"))
    assert (start, opened) == (ToolCallStart(0, start.id, "f"), ToolCallDelta(0, "{"))
    assert parser.feed(g('a:1,b:§say "')) == [ToolCallDelta(0, '"a":1,"b":"say ')]
    assert parser.feed("x, y") == [ToolCallDelta(0, '\\"x')]
    assert parser.feed(" z") == [ToolCallDelta(0, ", y z")]


def test_events_are_immutable_and_picklable():
    events = events_of([g("<|channel>thought\nA<channel|>B⟦f{a:1}⟧⟦")])
    assert pickle.loads(pickle.dumps(events)) == events
    assert len({event.type for event in events}) == 7
    for event in events:
        with pytest.raises(AttributeError):
            event.row = 1


def test_every_form_of_tool():
    schema = tool(a={"type": "integer"})["parameters"]
    forms = [
        add,
        {"name": "add", "inputSchema": schema},
        {"type": "function", "function": {"name": "add", "parameters": schema}},
    ]
    for form in forms:
        assert read("⟦add{a:§1§}⟧", tools=[form]).tool_calls[0].arguments == {"a": 1}


@pytest.mark.parametrize(
    ("mistake", "advice"),
    [
        (lambda: parse([1]), "parse_ids"),
        (lambda: parse("", tools=tool()), r"tools=\[tool\]"),
        (lambda: parse("", tools=[tool(), tool()]), "Rename"),
        (lambda: parse("", tools=[lambda *x: x]), "Take a list"),
        (lambda: parse("", tools=[{"parameters": {}}]), "'name'"),
        (lambda: parse("", tools=[tool(a={"anyOf": 5})]), "anyOf"),
        (lambda: parse("", prompt=[2]), "needs a tokenizer"),
        (lambda: Parser().feed_ids([1]), "needs a tokenizer"),
        (lambda: parse_ids([1], "google/gemma"), "from_pretrained"),
    ],
)
def test_a_callers_mistake_names_the_fix(mistake, advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        mistake()


def test_parsing_loads_no_heavy_library():
    code = "import sys, gemma4_hf.interop.vllm, gemma4_hf.interop.openai; gemma4_hf.parse('x'); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "transformers", "rich", "numpy"} & set(loaded)


def test_a_long_turn_stays_small_and_whole():
    text = g(
        "<|channel>thought\n" + "Hm, so. " * 2000 + "<channel|>" + "Yes.\n" * 2000 + "⟦f{a:§" + "x, y " * 4000 + "§}⟧"
    )
    assert read(text).tool_calls[0].arguments == {"a": "x, y " * 4000}
    parser = Parser()
    tracemalloc.start()
    for character in text[:-20]:
        parser.feed(character)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 6 * len(text)
