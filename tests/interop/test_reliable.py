"""What frameworks count on from the client and `ChatGemma4`."""

import asyncio
import base64
import functools
import json
import operator
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import agents
import openai
import psutil
import pytest
from langchain.agents import create_agent
from langchain_core.messages import AIMessage, HumanMessage, ToolMessage
from pydantic import BaseModel
from transformers import pipeline

from gemma4_hf import Gemma4Pipeline, PromptCache, stream
from gemma4_hf.core.internals import prompt_length
from gemma4_hf.demo import add
from gemma4_hf.interop.langchain import ChatGemma4
from gemma4_hf.interop.openai import async_client, client

from ..models import Script, Turns, counting_tokens
from ..support import encode, user
from .support import ADD, HI

pytestmark = pytest.mark.usefixtures("no_sockets")

ASK = "<|tool_response>"
GOOD, BAD = "⟦add{a:1}⟧" + ASK, "⟦add{a:1,000}⟧" + ASK
FINISHED = [*user("Hi"), {"role": "assistant", "content": "Hello."}]
both_ways = pytest.mark.parametrize("is_stream", [False, True])


def complete(local, is_stream, **request):
    if not is_stream:
        return local.chat.completions.create(**HI | request)
    with local.chat.completions.stream(**HI | request, stream_options={"include_usage": True}) as events:
        return events.get_final_completion()


def calls_of(completion, choice=0):
    return [json.loads(call.function.arguments) for call in completion.choices[choice].message.tool_calls or ()]


@both_ways
@pytest.mark.parametrize(("failed", "told"), [(BAD, "key:value"), ("⟦add{a:9}⟧", "maximum"), ("add(a=x)", "as text")])
def test_a_failed_call_is_written_again(scripted, tokenizer, is_stream, failed, told):
    local, script = scripted(failed, failed, GOOD)
    completion = complete(local, is_stream, tools=[ADD])
    assert (calls_of(completion), completion.choices[0].finish_reason) == ([{"a": 1}], "tool_calls")
    assert told in tokenizer.decode(script.prompts[1])
    assert completion.usage.prompt_tokens == sum(map(len, script.prompts))
    assert completion.usage.completion_tokens > 2 * len(encode(tokenizer, failed))


@both_ways
def test_after_two_more_tries_it_is_an_error(scripted, is_stream):
    with pytest.raises(openai.APIError, match="no valid call in 3 tries") as raised:
        complete(scripted(BAD, BAD, BAD)[0], is_stream, tools=[ADD])
    assert raised.value.code == "invalid_tool_call"


ONE, TWO = "⟦add{a:1}⟧", "⟦add{a:2}⟧"


@both_ways
@pytest.mark.parametrize(
    ("tries", "calls", "content"),
    [
        (["So.⟦add{a:1,000}⟧" + TWO, "So." + ONE + TWO], [1, 2], "So."),
        (["So." + ONE + BAD, "Oh." + TWO], [2], "So.\n\nOh."),
        (["So." + ONE + BAD, BAD, "So. Again." + TWO + ONE], [2, 1], "So. Again."),
        (["So then." + ONE + BAD, "So" + ONE], [1], "So then."),
        ([ONE + BAD, "I can't."], [], "I can't."),
        (["No way to tell." + ONE + BAD, "No"], [], "No way to tell.\n\nNo"),
    ],
)
def test_only_the_last_try_is_delivered_and_no_text_twice(scripted, tokenizer, is_stream, tries, calls, content):
    local, script = scripted(*tries)
    completion = complete(local, is_stream, tools=[ADD])
    assert (calls_of(completion), completion.choices[0].message.content) == ([{"a": a} for a in calls], content)
    assert "None of these calls was run" in tokenizer.decode(script.prompts[1])
    assert completion.choices[0].finish_reason == ("tool_calls" if calls else "stop")
    if not is_stream:
        assert len(getattr(completion.choices[0], "invalid_calls", ())) == (0 if calls else 1)


@both_ways
def test_a_valid_call_is_never_delivered_beside_a_bad_one(scripted, is_stream):
    with pytest.raises(openai.APIError, match="no valid call"):
        complete(scripted(*[ONE + BAD] * 3)[0], is_stream, tools=[ADD])


def test_each_of_several_choices_is_put_right(model, tokenizer):
    def write(ids, scores):
        texts = [GOOD, BAD] if len(ids) == 2 else ["⟦add{a:2}⟧" + ASK]
        return Script([encode(tokenizer, text) for text in texts], prompt_length())(ids, scores)

    completion = complete(client(model, tokenizer, logits_processor=[write]), False, tools=[ADD], n=2)
    assert [calls_of(completion, choice) for choice in (0, 1)] == [[{"a": 1}], [{"a": 2}]]


@both_ways
def test_a_blank_turn_after_a_result_is_taken_up_again(model, tokenizer, is_stream):
    turns = iter(["", "Three."])

    def write(ids, scores):
        write.text = next(turns) if ids.shape[1] == prompt_length() else write.text
        return Script([encode(tokenizer, write.text)], prompt_length())(ids, scores)

    call = {"id": "1", "type": "function", "function": {"name": "add", "arguments": "{}"}}
    history = [*user("Hi"), {"role": "assistant", "tool_calls": [call]}, {"role": "tool", "content": "3"}]
    completion = complete(client(model, tokenizer, logits_processor=[write]), is_stream, messages=history)
    assert completion.choices[0].message.content == "Three."


@pytest.mark.parametrize("version", ["v2", "v5", "v10"])
def test_a_finished_message_is_continued_only_on_request(scripted, tokenizer, use_template, version):
    use_template(version)
    local, script = scripted('{"a":1}', " And you?")
    complete(local, False, messages=FINISHED, response_format={"type": "json_object"})
    complete(local, False, messages=FINISHED, extra_body={"continue_final_message": True})
    new, continued = map(tokenizer.decode, script.prompts)
    assert "Hello.<turn|>\n<|turn>model\n" in new and continued.endswith("Hello.")


def test_a_continued_message_that_cannot_fit_is_an_error_everywhere(model, tokenizer):
    schema = {"type": "json_object"}
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    request = {"messages": FINISHED, "response_format": schema, "extra_body": {"continue_final_message": True}}
    for run in (
        lambda: stream(model, tokenizer, FINISHED, response_schema=schema),
        lambda: pipe(FINISHED, response_schema=schema),
        lambda: complete(client(model, tokenizer), False, **request),
    ):
        with pytest.raises((ValueError, openai.BadRequestError), match="is continued"):
            run()
    assert stream(model, tokenizer, [*user("Hi"), {"role": "assistant", "content": '{"a":'}], response_schema=schema)


def test_the_fields_of_other_servers(model, tokenizer):
    prompts = []
    local = client(model, tokenizer, logits_processor=[lambda ids, scores: prompts.append(ids[0]) or scores])

    def text(**fields):
        request = {"max_tokens": 12, "seed": 0, "logit_bias": {"700": 0.5}, "extra_body": fields}
        return complete(local, False, **request).choices[0].message.content

    assert text(top_k=-1) == text(top_k=0) != text(top_k=1)
    assert text(repetition_penalty=9) == text(repeat_penalty=9) != text()
    text(chat_template_kwargs={"enable_thinking": True})
    assert (98 in prompts[0], 98 in prompts[-1]) == (False, True)


@both_ways
def test_openai_agents(scripted, is_stream):
    local, _ = scripted("⟦add{a:1,000}⟧" + ASK, "⟦add{a:1,b:2}⟧" + ASK, "Three.", make=async_client)
    agents.set_tracing_disabled(True)
    engine = agents.OpenAIChatCompletionsModel("gemma-4", openai_client=local)
    agent = agents.Agent("sums", model=engine, tools=[agents.function_tool(add)])

    async def main():
        if not is_stream:
            return await agents.Runner.run(agent, "Hi")
        run = agents.Runner.run_streamed(agent, "Hi")
        assert [event async for event in run.stream_events()]
        return run

    assert asyncio.run(main()).final_output == "Three."


def langchain_model(model, tokenizer, *turns):
    script = Turns(tokenizer, *turns)
    return ChatGemma4(model=model, tokenizer=tokenizer, options={"logits_processor": [script]}), script


@both_ways
def test_langchain_gets_the_call_or_an_error(model, tokenizer, is_stream):
    bound = langchain_model(model, tokenizer, BAD, "⟦add{a:1,b:2}⟧" + ASK, BAD, BAD, BAD)[0].bind_tools([add])
    run = (lambda text: functools.reduce(operator.add, bound.stream(text))) if is_stream else bound.invoke
    message = run("Hi")
    assert ([call["args"] for call in message.tool_calls], message.invalid_tool_calls) == ([{"a": 1, "b": 2}], [])
    with pytest.raises(RuntimeError, match="no valid call"):
        run("Hi")


def test_an_agent_with_a_response_format(model, tokenizer):
    class City(BaseModel):
        name: str

    agent = create_agent(langchain_model(model, tokenizer, "⟦City{name:§Oban§}⟧" + ASK)[0], [], response_format=City)
    assert agent.invoke({"messages": [("user", "Where?")]})["structured_response"] == City(name="Oban")


DATA = base64.b64encode(b"The tide is at nine.").decode()


@pytest.mark.parametrize("in_result", [False, True])
@pytest.mark.parametrize(
    ("block", "shown"),
    [
        ({"type": "file", "base64": DATA, "mime_type": "application/pdf"}, "application/pdf) is left out"),
        ({"type": "file", "file": {"file_data": f"data:application/pdf;base64,{DATA}", "filename": "a.pdf"}}, "a.pdf"),
        ({"type": "file", "url": "https://a.example/b", "mime_type": "application/pdf"}, "is left out"),
        ({"type": "file", "base64": DATA, "mime_type": "text/csv"}, "The tide is at nine."),
        ({"type": "text-plain", "text": "The tide is at nine.", "mime_type": "text/plain"}, "The tide is at nine."),
    ],
)
def test_a_file_is_its_text_or_a_note(model, tokenizer, block, shown, in_result):
    chat, script = langchain_model(model, tokenizer, "So.")
    asked = [HumanMessage("Hi"), AIMessage("", tool_calls=[{"name": "read", "args": {}, "id": "1"}])]
    content = [{"type": "text", "text": "Here: "}, block]
    chat.invoke([*asked, ToolMessage(content, tool_call_id="1")] if in_result else [HumanMessage(content)])
    assert shown in (prompt := tokenizer.decode(script.prompts[0])) and DATA not in prompt


@pytest.mark.parametrize(("free", "most"), [(1 << 40, 16), (2_000_000, 3), (0, 1)])
def test_as_many_requests_run_at_a_time_as_fit(model, tokenizer, monkeypatch, free, most):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=free))
    running, counts, is_full = set(), [], threading.Event()

    def watch(ids, scores):
        running.add(threading.get_ident())
        counts.append(len(running))
        if len(running) == most:
            threading.Timer(0.3, is_full.set).start()  # time for one too many to start
        assert is_full.wait(60)
        running.discard(threading.get_ident())
        return Script([[106]], prompt_length())(ids, scores)

    local = client(model, tokenizer, logits_processor=[watch])
    with ThreadPoolExecutor(20) as pool:
        assert len(list(pool.map(lambda _: complete(local, False), range(20)))) == 20
    assert max(counts) == most


def test_a_seed_gives_the_same_text_alone_and_in_company(model, tokenizer):
    local = client(model, tokenizer, max_new_tokens=30, min_new_tokens=30)

    def text(seed):
        return complete(local, False, seed=seed, temperature=1).choices[0].message.content

    with ThreadPoolExecutor(8) as pool, counting_tokens(model) as reads:
        together = list(pool.map(text, range(8)))
    assert together == list(map(text, range(8))) and len(set(together)) == 8 and len(reads) < 8 * 30 * 0.75


def test_a_client_may_share_a_cache_or_have_none(model, tokenizer):
    def read(cache):
        with counting_tokens(model) as reads:
            complete(client(model, tokenizer, prompt_cache=cache), False, max_tokens=1)
        return sum(reads)

    cache = PromptCache(model)
    assert read(False) == read(cache) > read(cache) == 1


def test_a_failed_try_is_shown_to_the_model_in_its_order(scripted, tokenizer):
    local, script = scripted("⟦backup{}⟧" + GOOD, GOOD)
    complete(local, False, tools=[ADD])
    prompt = tokenizer.decode(script.prompts[1])
    assert prompt.index("call:backup") < prompt.index("call:add")
    assert prompt.index("response:backup") < prompt.index("response:add")


@both_ways
@pytest.mark.parametrize("second", ["I will not add.", "I will", "I will add one. Or not."])
def test_logprobs_cover_the_text_of_every_try(scripted, is_stream, second):
    local, _ = scripted("I will add one." + BAD, second)
    (choice,) = complete(local, is_stream, tools=[ADD], logprobs=True).choices
    assert choice.message.content.endswith(second)
    assert "".join(token.token for token in choice.logprobs.content) == choice.message.content.replace("\n\n", "")


@pytest.mark.parametrize("call", ["⟦add{a:1}⟧", "⟦add{a:1}"])
def test_a_try_that_the_limit_stops_after_a_call_says_length(scripted, tokenizer, call):
    local, _ = scripted("⟦add{a:1}⟧" + GOOD)
    completion = complete(local, False, tools=[ADD], max_tokens=len(encode(tokenizer, call)))
    assert completion.choices[0].finish_reason == "length"
