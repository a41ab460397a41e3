import asyncio
import base64
import io
import json
import threading

import openai
import pydantic_ai
import pytest
import smolagents
from PIL import Image
from pydantic import BaseModel
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider

from gemma4_hf.demo import add
from gemma4_hf.interop.openai import async_client, client
from gemma4_hf.serving import thoughts

from ..models import counting_tokens, tiny_model
from ..support import join_turns, user
from .support import ADD, HI, THOUGHT

pytestmark = pytest.mark.usefixtures("no_sockets")


@pytest.mark.parametrize("choice", ["auto", "required", {"type": "function", "function": {"name": "add"}}])
def test_a_call_whole_and_streamed(scripted, choice):
    local, _ = scripted(*[THOUGHT + "⟦add{a:5}⟧<|tool_response>"] * 2)
    request = {**HI, "tools": [ADD], "tool_choice": choice, "reasoning_effort": "low"}
    with local.chat.completions.stream(**request, stream_options={"include_usage": True}) as events:
        streamed = events.get_final_completion()
    for completion in (streamed, local.chat.completions.create(**request)):
        (first,) = completion.choices
        assert (first.finish_reason, first.message.reasoning_content) == ("tool_calls", "Hm.")
        assert json.loads(first.message.tool_calls[0].function.arguments) == {"a": 5}
        assert completion.usage.total_tokens > completion.usage.prompt_tokens > 30


def test_parse_stop_and_limits(scripted):
    class City(BaseModel):
        name: str

    create = (local := scripted('{"name":"Oban"}', "One END two", "x y z", "x y z")[0]).chat.completions.create
    assert local.chat.completions.parse(**HI, response_format=City).choices[0].message.parsed == City(name="Oban")
    assert create(**HI, stop="END").choices[0].message.content == "One"
    assert [create(**HI, **{name: 2}).usage.completion_tokens for name in ("max_tokens", "max_completion_tokens")] == [
        2,
        2,
    ]


def test_sampling(model, tokenizer):
    local = client(model, tokenizer, max_new_tokens=12)

    def texts(**fields):
        return [choice.message.content for choice in local.chat.completions.create(**HI, **fields).choices]

    seeded = texts(temperature=1, top_p=0.9, seed=1, n=2)
    assert seeded == texts(temperature=1, top_p=0.9, seed=1, n=2) != texts(temperature=1, top_p=0.9, seed=5, n=2)
    assert seeded[0] != seeded[1] and texts(temperature=0, n=2) == 2 * texts(temperature=0)
    bias = {"logit_bias": {str(tokenizer.convert_tokens_to_ids("x")): 1.5}}
    assert texts(**bias) == ["x" * 12]
    assert all(0 < texts(**bias, **{name: 2})[0].count("x") < 4 for name in ("presence_penalty", "frequency_penalty"))


def test_a_picture(multimodal, processor):
    Image.new("RGB", (48, 48)).save(file := io.BytesIO(), "PNG")
    part = {
        "type": "image_url",
        "image_url": {"url": f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"},
    }
    completion = client(multimodal, processor).chat.completions.create(model="", messages=user([part]), max_tokens=1)
    assert completion.usage.prompt_tokens > 60


@pytest.mark.parametrize("is_stream", [False, True])
@pytest.mark.parametrize(
    "field",
    [
        {"top_logprobs": 2},
        {"web_search_options": {}},
        {"temperature": -1},
        {"tool_choice": "required"},
        {"tools": [{"type": "custom", "custom": {"name": "f"}}]},
        {"response_format": {"type": "yaml"}},
        {"messages": user("x y " * 99)},
    ],
    ids=lambda field: next(iter(field)),
)
def test_what_cannot_be_honoured_is_named(tokenizer, field, is_stream):
    local = client(tiny_model(len(tokenizer), max_position_embeddings=99), tokenizer)
    with pytest.raises(openai.BadRequestError) as raised:
        local.chat.completions.create(**HI | field, stream=is_stream)
    assert [raised.value.param] == list(field)


def test_other_routes_and_failures(scripted):
    local, _ = scripted()
    with pytest.raises(openai.NotFoundError, match="chat/completions"):
        local.responses.create(model="", input="Hi")
    with pytest.raises(openai.InternalServerError, match="IndexError"):
        local.chat.completions.create(**HI)
    with pytest.raises(openai.APIError, match="IndexError"):
        list(local.chat.completions.create(**HI, stream=True))


@pytest.mark.parametrize(("room", "kept"), [(100, 7), (6, 2)])
def test_a_loop_is_read_once_and_gets_its_thoughts_back(scripted, model, tokenizer, monkeypatch, room, kept):
    monkeypatch.setattr(thoughts, "_MOST_CHARACTERS", room)
    local, script = scripted(*[THOUGHT + "⟦add{a:1}⟧<|tool_response>"] * 8, thinking=True, drafts=False)
    messages = user("Add them. " * 20)
    with counting_tokens(model) as reads:
        for _ in range(8):
            completion = local.chat.completions.create(model="", messages=messages, tools=[ADD])
            (call,) = completion.choices[0].message.tool_calls
            messages += [
                {"role": "assistant", "tool_calls": [call]},
                {"role": "tool", "tool_call_id": call.id, "content": "It is 3."},
            ]
    assert tokenizer.decode(script.prompts[-1]).count("Hm.") == kept
    assert kept < 7 or sum(reads) <= 1.5 * completion.usage.total_tokens


@pytest.mark.parametrize("way", ["timeout", "async timeout", "cancel", "close"])
def test_leaving_stops_the_model(model, tokenizer, way):
    steps, has_begun, has_left = [], threading.Event(), threading.Event()

    def gate(ids, scores):
        steps.append(1)
        has_begun.set()
        assert has_left.wait(30)
        return scores

    local = (async_client if way in ("cancel", "async timeout") else client)(model, tokenizer, logits_processor=[gate])
    create = local.chat.completions.create

    async def main():
        task = asyncio.ensure_future(create(**HI, timeout=None if way == "cancel" else 1))
        await asyncio.to_thread(has_begun.wait)
        way == "cancel" and task.cancel()
        await task

    if way == "close":
        with create(**HI, stream=True):
            has_begun.wait()
    else:
        with pytest.raises(asyncio.CancelledError if way == "cancel" else openai.APITimeoutError):
            create(**HI, timeout=1) if way == "timeout" else asyncio.run(main())
    has_left.set()
    join_turns()
    assert len(steps) == 1


def test_fifty_requests_at_once(toy, tokenizer):
    create = async_client(toy, tokenizer, tools=[add]).chat.completions.create

    async def main():
        return await asyncio.gather(*(create(model="", messages=user(f"What is {n} plus 7?")) for n in range(50)))

    calls = [completion.choices[0].message.tool_calls[0] for completion in asyncio.run(main())]
    assert [json.loads(call.function.arguments)["a"] for call in calls] == list(range(50))


@pytest.mark.parametrize("is_stream", [False, True])
def test_pydantic_ai(scripted, tokenizer, is_stream):
    local, script = scripted(THOUGHT + "⟦add{a:1,b:2}⟧<|tool_response>", "Three.", make=async_client)
    agent = pydantic_ai.Agent(OpenAIChatModel("gemma", provider=OpenAIProvider(openai_client=local)), tools=[add])

    async def main():
        if not is_stream:
            return (await agent.run("Hi")).output
        async with agent.run_stream("Hi") as run:
            return await run.get_output()

    assert asyncio.run(main()) == "Three." and "response:add{value:" in tokenizer.decode(script.prompts[1])


@pytest.mark.parametrize("is_stream", [False, True])
def test_smolagents(scripted, tokenizer, is_stream):
    local, script = scripted("⟦add{a:70,b:2}⟧<|tool_response>", "⟦final_answer{answer:§Done§}⟧<|tool_response>")
    model = smolagents.OpenAIModel("gemma", api_key="unused")
    model.client = local
    agent = smolagents.ToolCallingAgent([smolagents.tool(add)], model, stream_outputs=is_stream, verbosity_level=0)
    assert agent.run("Hi") == "Done" and "Observation:\n72" in tokenizer.decode(script.prompts[1])
