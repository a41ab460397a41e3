import asyncio
import threading

import pytest

from gemma4_hf import stream
from gemma4_hf.demo import add

from ..models import Script, diffusion_model, tiny_model
from ..support import check_events, encode, join_turns, user

ENDLESS = " ".join(map(str, range(1500)))


@pytest.fixture
def scripted(model, tokenizer):
    def scripted(text, *after, **options):
        script = Script([encode(tokenizer, text)])
        return stream(model, tokenizer, user("Hi"), logits_processor=[script, *after], **options), script

    return scripted


def generating():
    return any(thread.name == "gemma4-generate" for thread in threading.enumerate())


def test_one_turn_with_every_end_token_and_no_short_limit(tokenizer):
    model = tiny_model(len(tokenizer))
    model.generation_config.eos_token_id = 1
    script = Script([encode(tokenizer, "x" * 50 + "⟦add{a:1,b:2}⟧<|tool_response>")])
    events = stream(model, tokenizer, user("Hi"), tools=[add], logits_processor=[script])
    assert check_events(list(events)) == events.reply
    assert (events.reply.finish_reason, events.reply.completion_tokens) == ("tool_calls", script.steps)


def test_hooks_follow_the_options(scripted):
    bad = "⟦sub{}⟧"
    assert scripted(bad, tools=[add], constrain=False)[0].reply.tool_calls[0].name == "sub"
    assert scripted(bad, tools=[add], constrain=True, max_new_tokens=12)[0].reply.invalid_calls[0].name == "add"
    assert not scripted("call:add{a:1,b:2}", tools=[add], tool_choice="none")[0].reply.tool_calls
    assert scripted("<|channel>thought\nxxxxxx", thinking_budget=2)[0].reply.reasoning == "xx"
    assert scripted("7 or so", response_schema={"const": 7}, tool_choice="none")[0].reply.content == "7"


def test_loops(scripted):
    events, _ = scripted(" the" * 400)
    assert list(events)[-1].reply.finish_reason == events.reply.finish_reason == "loop"
    assert scripted(" the" * 400, stop_loops=False)[0].reply.finish_reason == "stop"


def test_errors_reach_the_reader_with_their_own_type(scripted):
    with pytest.raises(ZeroDivisionError):
        list(scripted("Hi", lambda ids, scores: 1 / 0)[0])
    with pytest.raises(ValueError, match="not_an_option"):
        list(scripted("Hi", not_an_option=1)[0])
    with pytest.raises(ValueError, match="needs the grammar"):
        scripted("Hi", tools=[add], tool_choice="required", constrain=False)


def by_break(events):
    for _ in events:
        break


def by_exception(events):
    with pytest.raises(KeyError):
        for _ in events:
            raise KeyError


def by_close(events):
    reader = iter(events)
    next(reader)
    events.close()


def by_with(events):
    with events:
        next(events)


def by_async_break(events):
    async def read():
        async for _ in events:
            break

    asyncio.run(read())


@pytest.mark.parametrize("leave", [by_break, by_exception, by_close, by_with, by_async_break])
def test_a_reader_who_leaves_stops_the_model(scripted, leave):
    events, script = scripted(ENDLESS)
    leave(events)
    assert not (leave in (by_close, by_with) and generating())  # leaving a loop is a finalizer's work, and doesn't wait
    steps = script.steps
    events.close()
    assert not generating() and script.steps <= steps + 1
    assert events.reply.finish_reason == "cancelled" and events.reply.content.startswith("0")


def test_a_stream_closed_before_it_starts_never_runs(scripted):
    events, script = scripted("Hi")
    events.close()
    assert (list(events), events.reply.finish_reason, script.steps) == ([], "cancelled", 0)


def test_a_cancelled_task_stops_the_model(scripted):
    events, script = scripted(ENDLESS)

    async def read(started):
        async for _ in events:
            started.set()

    async def main():
        started = asyncio.Event()
        task = asyncio.create_task(read(started))
        await started.wait()
        task.cancel()
        await asyncio.wait([task])
        await asyncio.to_thread(join_turns)

    asyncio.run(main())
    assert events.reply.finish_reason == "cancelled" and script.steps < 500


def test_a_timeout_loses_no_event(scripted):
    go = threading.Event()
    events, _ = scripted("xyz", lambda ids, scores: go.wait() and scores)

    async def main():
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(anext(events), 0.05)
        go.set()
        return [event async for event in events]

    assert check_events(asyncio.run(main())).content == "xyz"


def test_several_streams_on_one_model_do_not_mix(scripted):
    async def read(number):
        events, _ = scripted(f"⟦add{{a:{number},b:{number}}}⟧", tools=[add])
        return check_events([event async for event in events]).tool_calls[0].arguments

    async def main():
        return await asyncio.gather(*map(read, range(4)))

    assert asyncio.run(main()) == [{"a": number, "b": number} for number in range(4)]


def test_diffusion(tokenizer):
    events = stream(diffusion_model(len(tokenizer)), tokenizer, user("Hi"), max_new_tokens=16)
    assert check_events(list(events)).raw
