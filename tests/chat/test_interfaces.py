"""What someone who builds an interface on `Chat` needs."""

import asyncio
import json
from datetime import date

import numpy as np
import pytest
from pydantic import BaseModel

from gemma4_hf import Finish, ToolCall, ToolResult

from .support import ADD, ASK


class Day(BaseModel):
    day: date


def test_every_event_is_plain_json_with_its_type(scripted):
    def add(a: int, b: int):
        return date(2026, a, b)

    chat, _ = scripted("<|channel>thought\nHm.<channel|>" + ADD + "⟦" + ASK, "So.", tools=[add])
    events = list(chat.stream("Hi"))
    dicts = json.loads(json.dumps([event.to_dict() for event in events]))
    assert [one["type"] for one in dicts] == [event.type for event in events] and len({*map(type, events)}) == 8
    assert next(one for one in dicts if one["type"] == "tool_result")["result"] == "2026-01-02"
    assert dicts[-1]["reply"] == events[-1].reply.to_dict()


def test_any_result_has_a_json_form():
    loop = []
    loop.append(loop)
    result = {(1, 2): float("nan"), "day": Day(day="2026-01-02"), "array": np.ones(1), "bytes": b"\xff", "loop": loop}
    assert json.loads(json.dumps(ToolResult(ToolCall("1", "f", {}), result).to_dict(), allow_nan=False))["result"] == {
        "[1, 2]": "nan",
        "day": {"day": "2026-01-02"},
        "array": [1.0],
        "bytes": "\\xff",
        "loop": ["[nested too deeply]"],
    }


def test_options_hold_for_one_message(scripted):
    chat, script = scripted('{"day":"2026-01-02"}', "So.", constrain="shape")
    assert chat.send("When?", response_schema=Day, thinking=True).parsed == Day(day="2026-01-02")
    assert chat.send("And?").content == "So." and [98 in prompt for prompt in script.prompts] == [True, False]
    with pytest.raises(TypeError, match="Pass it to Chat"):
        chat.send("Hi", system="Be brief.")
    assert len(chat.messages) == 4


def test_asend_runs_async_tools_on_the_callers_loop(scripted):
    loops = []

    async def add(a: int, b: int):
        loops.append(asyncio.get_running_loop())

    async def main():
        reply = await scripted(ADD + ASK, "Three.", tools=[add])[0].asend("Hi", max_new_tokens=30)
        return reply.content, loops == [asyncio.get_running_loop()]

    assert asyncio.run(main()) == ("Three.", True)


@pytest.mark.parametrize("is_async", [False, True])
def test_a_second_message_ends_the_first_stream_with_a_finish(scripted, is_async):
    chat, _ = scripted("It is a long story.", "Yes.")

    async def main():
        first = chat.stream("Hi")
        await anext(first) if is_async else next(first)
        second = await chat.asend("Sure?") if is_async else chat.send("Sure?")
        return second, [event async for event in first] if is_async else list(first), first.reply

    second, rest, reply = asyncio.run(main())
    assert (second.content, rest, reply.finish_reason) == ("Yes.", [Finish(reply)], "cancelled")


def test_a_stream_that_has_finished_gets_no_second_finish(scripted):
    chat, _ = scripted("So.", "Yes.")
    first = chat.stream("Hi")
    while not isinstance(next(first), Finish):
        pass
    chat.send("Sure?")
    assert (list(first), first.reply.finish_reason) == ([], "stop")
