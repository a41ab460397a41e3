import asyncio
import json
import re

import pytest
import torch
from PIL import Image

from gemma4_hf import Chat, Finish, ToolResult, build_prompt
from gemma4_hf.demo import add, get_weather

from ..models import Turns, tiny_model
from ..support import tool
from .support import ADD, ASK, results


def named(name, body):
    def function(a: int, b: int):
        """Do it.

        Args:
            a: One.
            b: Another.
        """
        return body(a, b)

    function.__name__ = name
    return function


def test_tools_run_until_the_model_answers_and_the_chat_can_be_saved(scripted, tokenizer):
    chat, script = scripted(ADD + ADD + ASK, "Three.", system="Be brief.", constrain=True)
    events = list(chat.stream("Hi"))
    assert [event.type for event in events if isinstance(event, Finish | ToolResult)] == [
        "finish",
        "tool_result",
        "tool_result",
        "finish",
    ]
    assert (events[-1].reply.content, results(chat)) == ("Three.", [3, 3])
    assert tokenizer.decode(script.prompts[1]).endswith(2 * "<|tool_response>response:add{value:3}<tool_response|>")

    loaded, script = scripted("Yes.")
    loaded.messages = json.loads(json.dumps(chat.messages))
    assert loaded.messages == chat.messages
    assert loaded.send("Sure?").content == "Yes."
    assert all(text in tokenizer.decode(script.prompts[0]) for text in ("Be brief.", "value:3", "Three."))


def test_messages_saved_by_the_first_release_still_open(scripted, tokenizer):
    chat, script = scripted("Yes.")
    call = {"id": "call_1", "type": "function", "function": {"name": "add", "arguments": {"a": 1, "b": 2}}}
    chat.messages = [
        {"role": "user", "content": "Hi"},
        {"role": "assistant", "content": "", "reasoning_content": "Hm.", "tool_calls": [call]},
        {"role": "tool", "tool_call_id": "call_1", "name": "add", "content": 3},
        {"role": "assistant", "content": "Three."},
    ]
    chat.send("Sure?")
    assert "add{a:1,b:2}<tool_call|><|tool_response>response:add{value:3}<tool_response|>Three." in tokenizer.decode(
        script.prompts[0]
    )


@pytest.mark.parametrize(
    ("call", "complaint"),
    [
        ("⟦add{a:1,000}⟧", "expected key:value"),
        ("⟦add{a:1,b:§2", "cut off"),
        ("⟦sub{}⟧", "The tools are: add"),
        ("⟦add{a:§x§,b:1}⟧", "arguments.a: 'x' is not of type 'integer'"),
        ("⟦add{a:1}⟧", "'b' is a required property"),
        ("⟦add{a:1,b:2,c:3}⟧", "unexpected keyword argument 'c'"),
        ("⟦add{a:0,b:0}⟧", "did not approve"),
    ],
)
def test_a_call_that_must_not_run_goes_back_as_an_error(scripted, tokenizer, call, complaint):
    ran = []
    chat, script = scripted(
        call + ASK,
        "Sorry.",
        tools=[named("add", lambda *pair: ran.append(pair))],
        approve=lambda call: call.arguments["a"],
    )
    assert chat.send("Hi").content == "Sorry."
    assert not ran and complaint in results(chat)[0]["error"] and complaint in tokenizer.decode(script.prompts[1])


def test_what_tools_raise_or_return(scripted):
    tools = [
        named("fail", lambda a, b: a / 0),
        named("odd", lambda a, b: [{a}, float("nan"), b"x"]),
        named("keys", lambda a, b: {(a,): b}),
    ]
    chat, _ = scripted("".join(f"⟦{function.__name__}{{a:1,b:2}}⟧" for function in tools) + ASK, "Oh.", tools=tools)
    chat.send("Hi")
    assert results(chat) == [
        {"error": "fail raised ZeroDivisionError: division by zero"},
        {"value": [[1], "NaN", "x"]},
        "{(1,): 2}",
    ]


@pytest.mark.parametrize("reader", ["plain", "inside a loop", "async"])
def test_async_tools(scripted, reader):
    loops = []

    async def slow_add(a, b):
        loops.append(asyncio.get_running_loop())
        return await asyncio.sleep(0, a + b)

    chat, _ = scripted(ADD + ASK, "Three.", tools=[named("add", slow_add)])

    async def main():
        if reader == "async":
            assert [event async for event in chat.stream("Hi")] and loops == [asyncio.get_running_loop()]
        else:
            chat.send("Hi")

    chat.send("Hi") if reader == "plain" else asyncio.run(main())
    assert (results(chat), chat.messages[-1]["content"]) == ([3], "Three.")


def test_max_steps_is_reported(scripted):
    chat, _ = scripted(*[ADD + ASK] * 3, max_steps=2)
    assert (chat.send("Hi").finish_reason, results(chat)) == ("max_steps", [3, 3])


def test_a_forced_call_holds_for_the_first_step(scripted):
    chat, _ = scripted(ADD + ASK, "Three.", tool_choice="required", constrain=True)
    assert chat.send("Hi").content == "Three."


def test_calls_in_a_loop_are_not_run(scripted):
    chat, _ = scripted(ADD * 66)
    assert (chat.send("Hi").finish_reason, results(chat)) == ("loop", [])


def test_an_interrupt_keeps_what_ran(scripted):
    def interrupt(a, b):
        raise KeyboardInterrupt

    chat, _ = scripted(ADD + "⟦stop{a:1,b:2}⟧" + ADD + ASK, "Yes.", tools=[add, named("stop", interrupt)])
    with pytest.raises(KeyboardInterrupt):
        chat.send("Hi")
    ran, interrupted, skipped = results(chat)
    assert ran == 3 and "may or may not" in interrupted["error"] and "not run" in skipped["error"]
    assert chat.send("Still there?").content == "Yes."


@pytest.mark.parametrize(("last", "ran"), [(Finish, False), (ToolResult, True)])
def test_a_reader_who_leaves_runs_no_more_tools(scripted, tokenizer, last, ran):
    chat, _ = scripted(ADD + ADD + ASK)
    events = chat.stream("Hi")
    for event in events:
        if isinstance(event, last):
            break
    assert [result == 3 for result in results(chat)] == [ran, False] and events.reply.finish_reason == "cancelled"
    assert build_prompt(tokenizer, chat.messages)


def test_a_failed_turn_can_be_sent_again(scripted):
    chat, _ = scripted()
    with pytest.raises(IndexError):
        chat.send("Hi")
    with pytest.raises(ValueError, match="needs a processor"):
        chat.send([{"type": "image", "url": "x.png"}])
    assert chat.messages == []


def test_schemas_alone_cannot_be_run(scripted):
    with pytest.raises(TypeError, match="Pass the function"):
        scripted(tools=[tool()])


@pytest.mark.parametrize("version", ["v5", "v10", "v2"])
@pytest.mark.parametrize("thinking", [True, False])
def test_the_cache_is_reused_where_that_is_safe(tokenizer, use_template, version, thinking):
    use_template(version)
    model = tiny_model(
        len(tokenizer),
        num_hidden_layers=4,
        layer_types=["sliding_attention", "full_attention"] * 2,
        num_kv_shared_layers=2,
    )
    thought = "<|channel>thought\nHm.<channel|>" if thinking else ""
    turns = [*[thought + ADD + "<eos>"] * 7, thought + "Three.", thought + "Yes.", "Bye."]
    script, read = Turns(tokenizer, *turns), []
    counter = model.model.embed_tokens.register_forward_hook(lambda _, inputs, __: read.append(inputs[0].shape[1]))
    chat = Chat(
        model, tokenizer, tools=[add], thinking=thinking, logits_processor=[script], stop_loops=False, drafts=False
    )
    final = chat.send("Hi")
    assert sum(read) <= final.prompt_tokens + final.completion_tokens
    for question in ("Sure?", "Thanks!"):
        read.clear()
        assert chat.send(question).prompt_tokens - sum(read) > 50
    counter.remove()
    for prompt, scores in zip(script.prompts, script.scores, strict=True):
        torch.testing.assert_close(model(torch.tensor([prompt])).logits[0, -1], scores)


@pytest.mark.parametrize("options", [{"prompt_lookup_num_tokens": 3}, {"use_cache": False}, {}])
def test_unsafe_reuse_falls_back_to_recomputing(model, tokenizer, options):
    chat = Chat(model, tokenizer, system="Be brief.", max_new_tokens=12, **options)
    chat.send("Hi")
    chat.messages[0]["content"] = "Be briefer." if not options else "Be brief."
    fresh = build_prompt(tokenizer, [*chat.messages, {"role": "user", "content": "And?"}])
    expected = model.generate(**fresh, max_new_tokens=12)[0, fresh["input_ids"].shape[1] :]
    assert chat.send("And?").raw == tokenizer.decode(expected)


def test_an_image_is_kept_as_json_and_seen_at_every_step(multimodal, processor):
    script = Turns(processor.tokenizer, ADD + ASK, "Three.")
    chat = Chat(multimodal, processor, tools=[add], logits_processor=[script])
    assert chat.send([{"type": "image", "image": Image.new("RGB", (48, 48))}]).content == "Three."
    assert json.loads(json.dumps(chat.messages)) == chat.messages
    assert [prompt.count(255999) for prompt in script.prompts] == [1, 1]


def test_a_value_out_of_bounds_is_reported_and_not_bent(model, tokenizer):
    script = Turns(tokenizer, "⟦add{a:2.5,b:1}⟧" + ASK, "Sorry.")
    chat = Chat(model, tokenizer, tools=[add], logits_processor=[script])
    chat.send("Hi")
    assert "arguments.a" in results(chat)[0]["error"]


@pytest.mark.parametrize("slip", ["city:§Oban`", "city:§Ob`an`", 'city:§Oban",x:§§§'])
def test_the_model_never_sees_its_slip_again(model, tokenizer, slip):
    script = Turns(tokenizer, f"⟦get_weather{{{slip}}}⟧" + ASK, "Wet.")
    chat = Chat(model, tokenizer, tools=[get_weather], logits_processor=[script])
    chat.send("Hi")
    assert (results(chat) == [get_weather("Oban")]) == (slip == "city:§Oban`")
    assert not re.search('an[`"]', tokenizer.decode(script.prompts[1]))
    torch.testing.assert_close(model(torch.tensor([script.prompts[1]])).logits[0, -1], script.scores[1])
