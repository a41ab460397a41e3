"""The loop goes on, whatever tools and the model do."""

import asyncio
import contextvars
import io
import itertools
import json
import threading
import tracemalloc
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from PIL import Image
from transformers import pipeline

from gemma4_hf import Chat, Gemma4Pipeline, Tool, ToolResult, stream

from ..models import Turns, tiny_model
from ..support import user
from .support import ADD, ASK, results


def named(name, function):
    return Tool.from_function(function, name=name)


def circular():
    value = {}
    value["self"] = value
    return value


async def count_async():
    for number in range(2):
        yield number


@pytest.mark.parametrize(
    ("make", "shown"),
    [
        (lambda: pd.DataFrame({"n": range(100)}), {"value": [{"n": n} for n in range(100)]}),
        (lambda: pd.DataFrame({"n": [1]}, index=pd.Index(["a"], name="k")), {"value": [{"k": "a", "n": 1}]}),
        (lambda: pd.Series({"a": 1}), {"a": 1}),
        (lambda: pa.table({"n": [1]}), {"value": [{"n": 1}]}),
        (lambda: {"a": np.eye(2, dtype=int), "t": torch.ones(1)}, {"a": [[1, 0], [0, 1]], "t": [1.0]}),
        (lambda: {date(2026, 1, 2): Path("a")}, {"2026-01-02": "a"}),
        (lambda: "é".encode(), "é"),
        (lambda: b"\xff\x00", "[2 bytes of binary data, which begin with ff00 in hex]"),
        (lambda: {"n": iter(range(2))}, {"n": [0, 1]}),
        (lambda: count_async(), {"value": [0, 1]}),
        (lambda: (1 / n for n in (1, 0)), {"error": "f raised ZeroDivisionError: division by zero"}),
        (circular, {"self": "[nested too deeply to show]"}),
        (lambda: Image.new("RGB", (9, 9)), "[The image is left out, since you can take only text here.]"),
    ],
)
def test_results_reach_the_model_in_a_form_that_it_can_use(call, make, shown):
    assert call(make) == shown


@pytest.mark.parametrize(
    ("make", "note"),
    [
        (lambda: "word " * 1000, "of 5000 characters are left out"),
        (lambda: "<turn|>😀" * 1000, "of 8000 characters are left out"),
        (lambda: {"log": "x " * 5000, "status": "failed"}, '"status": "failed"'),
        (lambda: list(range(5000)), "of 5000 items are left out"),
        (lambda: pd.DataFrame({"n": range(5000)}), "of 5000 rows are left out"),
        (lambda: itertools.count(), "More follow"),
        (lambda: {"n": itertools.count()}, '{"n": [0, 1, 2'),
        (lambda: {}["x" * 5000], "characters are left out"),
    ],
)
def test_a_long_result_is_cut_with_a_note(scripted, make, note):
    chat, script = scripted("⟦f{}⟧" + ASK, "Done.", tools=[named("f", make)], max_result_tokens=300)
    chat.send("Hi")
    assert note in json.dumps(results(chat)) and 150 < len(script.prompts[1]) - len(script.prompts[0]) < 330


@pytest.mark.parametrize("make", [lambda: "x " * 25_000_000, lambda: b"x" * 50_000_000, lambda: np.zeros((2500, 2500))])
def test_a_huge_result_is_kept_whole_and_never_copied(scripted, make):
    huge = make()
    chat, _ = scripted("⟦f{}⟧" + ASK, "Done.", tools=[named("f", lambda: huge)], max_result_tokens=500)
    tracemalloc.start()
    (outcome,) = (event for event in chat.stream("Hi") if isinstance(event, ToolResult))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert outcome.result is huge and peak < 10_000_000


def png():
    file = io.BytesIO()
    Image.new("RGB", (48, 48)).save(file, format="PNG")
    return file.getvalue()


@pytest.mark.parametrize(
    ("result", "pictures"), [(Image.new("RGB", (48, 48)), 1), ({"a": [png(), png()]}, 2), (png()[:30], 0)], ids=range(3)
)
def test_a_tools_picture_is_seen(multimodal, processor, result, pictures):
    script = Turns(processor.tokenizer, "⟦f{}⟧" + ASK, "Black.")
    chat = Chat(multimodal, processor, tools=[named("f", lambda: result)], logits_processor=[script])
    assert (chat.send("Hi").content, script.prompts[1].count(255999)) == ("Black.", pictures)


def test_a_prompt_past_the_context_is_refused_everywhere(tokenizer):
    model, messages = tiny_model(len(tokenizer), max_position_embeddings=50), user("x y " * 50)
    model.register_forward_pre_hook(lambda *_: pytest.fail("the model ran"))
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    chat = Chat(model, tokenizer)
    for entry in (
        lambda m: stream(model, tokenizer, m),
        pipe,
        lambda m: pipe("x y " * 50),
        lambda m: chat.send("x y " * 50),
    ):
        with pytest.raises(ValueError, match=r"has \d{3} tokens.* holds 50"):
            entry(messages)
    assert chat.messages == []


def test_the_oldest_turns_are_left_out_of_the_prompt_alone(scripted, tokenizer):
    chat, script = scripted(*[ADD + ASK, "Three."] * 6, system="Be brief.", max_context_tokens=260)
    for number in range(6):
        chat.send(f"Question {number}")
    last = tokenizer.decode(script.prompts[-1])
    assert max(map(len, script.prompts)) <= 260 and len(chat.messages) == 25
    assert all(text in last for text in ("Be brief.", "Question 4", "Question 5")) and "Question 0" not in last
    assert last.count("Question") == last.count("call:add") == last.count("response:add")
    with pytest.raises(ValueError, match="max_context_tokens is 260"):
        chat.send("x y " * 200)


def test_a_hung_tool_becomes_an_error(call):
    release, stopped = threading.Event(), threading.Event()

    async def sleeps():
        try:
            await asyncio.sleep(60)
        finally:
            stopped.set()

    for function in (lambda: release.wait(60), sleeps):
        assert "timed out after 0.2 seconds" in call(function, tool_timeout=0.2)["error"]
    release.set()
    assert stopped.wait(10)


@pytest.mark.parametrize("is_async", [False, True])
def test_calls_run_together_and_answer_in_order(scripted, is_async):
    second_ran = asyncio.Event() if is_async else threading.Event()

    async def first_async():
        return await second_ran.wait()

    async def second_async():
        second_ran.set()

    pair = (first_async, second_async) if is_async else (lambda: second_ran.wait(), lambda: second_ran.set())
    tools = list(map(named, "ab", pair))
    chat, _ = scripted("⟦a{}⟧⟦b{}⟧" + ASK, "Done.", tools=tools, concurrent_tools=True, tool_timeout=20)
    assert (
        [event.result for event in chat.stream("Hi") if isinstance(event, ToolResult)] == results(chat) == [True, None]
    )


@pytest.mark.parametrize("options", [{}, {"concurrent_tools": True}])
def test_tools_see_the_callers_context(scripted, options):
    request = contextvars.ContextVar("request")

    async def read():
        return request.get()

    tools = [named("a", lambda: request.get()), named("b", read)]
    chat, _ = scripted("⟦a{}⟧⟦b{}⟧" + ASK, "Done.", tools=tools, **options)

    async def main():
        request.set("ann")
        return [event async for event in chat.stream("Hi")]

    asyncio.run(main())
    assert results(chat) == ["ann", "ann"]


def test_a_fruitless_call_is_pointed_out_and_then_stopped(scripted):
    chat, _ = scripted(*[ADD + ASK] * 4, ADD + "Three.")
    assert chat.send("Hi").finish_reason == "stop"
    assert [isinstance(result, dict) and "same result" in result["note"] for result in results(chat)] == [0, 0, 1, 1]


@pytest.mark.parametrize("steps", [["⟦poll{}⟧"] * 6, ["⟦same{}⟧", "⟦poll{}⟧"] * 4])
def test_polling_and_retries_after_other_work_are_left_alone(scripted, steps):
    counter = itertools.count()
    tools = [named("poll", lambda: next(counter)), named("same", lambda: 0)]
    chat, _ = scripted(*[step + ASK for step in steps], "Done.", tools=tools)
    assert chat.send("Hi").content == "Done." and [type(result) for result in results(chat)] == [int] * len(steps)


@pytest.mark.parametrize(
    "blank", ["<turn|>", " \n<eos>", "<|channel>thought\nHm.<turn|>", "<|channel>thought\nHm.<channel|>"]
)
def test_a_blank_turn_after_a_result_is_taken_up_again(scripted, blank):
    chat, script = scripted(ADD + ASK, blank, "Three.")
    events = list(chat.stream("Hi"))
    assert [event.type for event in events].count("finish") == 2 and len(script.prompts) == 3
    assert (events[-1].reply.content, events[-1].reply.reasoning) == ("Three.", "Hm." if "Hm" in blank else None)
    assert [message["role"] for message in chat.messages] == ["user", "assistant", "tool", "assistant"]


def test_a_model_that_would_end_again_must_say_something(scripted):
    chat, _ = scripted(ADD + ASK, "<turn|>", "<turn|>", max_new_tokens=30)
    assert chat.send("Hi").content


@pytest.mark.parametrize("version", ["v2", "v5", "v10"])
def test_stock_templates_render_an_export(scripted, tokenizer, use_template, version):
    use_template(version)
    tools = [named("a", lambda: {"sky": "wet"}), named("b", lambda: 71), named("c", lambda: [72])]
    chat, _ = scripted("⟦a{}⟧⟦b{}⟧⟦c{}⟧" + ASK, "Done.", tools=tools)
    chat.send("Hi")
    text = tokenizer.apply_chat_template(chat.export(), tokenize=False)
    assert all(part in text for part in ("wet", "71", "[72]", "Done.")) and results(chat)[1] == 71
