import json

import openai
import pytest

from gemma4_hf import Tool
from gemma4_hf.demo import add
from gemma4_hf.interop.openai import client
from gemma4_hf.serving import server as routes
from gemma4_hf.serving.service import Ticket

from ..models import Turns
from ..support import join_turns, user

HELLO = {"model": "gemma", "messages": user("Hello!")}
ADD = {"type": "function", "function": {"name": "add", "parameters": Tool.from_function(add).parameters}}


def test_the_openai_package_gets_calls_whole_and_streamed(server):
    request = {**HELLO, "messages": user("What is 19 plus 23?"), "tools": [ADD]}
    completions = server.client().chat.completions
    (whole,) = completions.create(**request).choices
    with completions.stream(
        **request | {"tools": [{**ADD, "function": {**ADD["function"], "strict": True}}]}
    ) as chunks:
        (streamed,) = chunks.get_final_completion().choices
    for choice in (whole, streamed):
        (call,) = choice.message.tool_calls
        assert (choice.finish_reason, json.loads(call.function.arguments)) == ("tool_calls", {"a": 19, "b": 23})


def test_the_other_routes(server):
    assert [model.id for model in server.client().models.list()] == ["gemma"]
    assert server.ask(path="/health").json == {"status": "ok"}
    for answer, status in ((server.ask(path="/v1/responses"), 404), (server.ask(), 405)):
        assert (answer.status, answer.json["error"].keys()) == (status, {"message", "type", "param", "code"})


@pytest.mark.parametrize("is_remote", [True, False])
def test_logprobs_spell_the_answer_streamed_or_not(server, toy, tokenizer, is_remote):
    create = (server.client() if is_remote else client(toy, tokenizer)).chat.completions.create
    request = {**HELLO, "logprobs": True, "top_logprobs": 2, "reasoning_effort": "high"}
    (choice,) = create(**request).choices
    tokens = choice.logprobs.content
    assert (
        choice.message.reasoning_content
        and b"".join(bytes(one.bytes) for one in tokens).decode() == choice.message.content
    )
    assert all(len(one.top_logprobs) == 2 and one.top_logprobs[0].logprob == one.logprob <= 0 for one in tokens)
    parts = [chunk.choices[0].logprobs for chunk in create(**request, stream=True)]
    assert [one.token for part in parts if part for one in part.content] == [one.token for one in tokens]


@pytest.mark.parametrize(
    ("fields", "thinks"),
    [
        ({"think": True}, True),
        ({"enable_thinking": True}, True),
        ({"think": "high"}, True),
        ({"think": False, "reasoning_effort": "high"}, False),
        ({"reasoning": {"effort": "low"}}, True),
        ({"reasoning": {"effort": "none"}}, False),
        ({"max_tokens": -1}, False),
    ],
)
def test_the_fields_of_other_servers(server, fields, thinks):
    answer = server.ask(HELLO | fields).json
    (choice,) = answer["choices"]
    assert (choice["finish_reason"], "reasoning_content" in choice["message"]) == ("stop", thinks)
    assert (answer["usage"]["completion_tokens_details"]["reasoning_tokens"] > 0) == thinks


def test_an_unknown_field_is_logged_once_and_a_known_one_refused(server, caplog):
    first, second = (server.ask(HELLO | {"keep_alive": "5m"}) for _ in range(2))
    assert (first.status, caplog.text.count("'keep_alive' is unknown")) == (200, 1)
    assert second.json["usage"]["prompt_tokens_details"]["cached_tokens"] > 0
    refused = server.ask(HELLO | {"guided_regex": "a+", "stream": True})
    assert (refused.status, refused.json["error"]["param"]) == (400, "guided_regex")


def test_the_servers_system_prompt_is_for_requests_that_have_none(serve, tokenizer):
    script = Turns(tokenizer, "A.", "B.")
    address = serve(system="Ours.", logits_processor=[script])
    address.ask(HELLO)
    address.ask(HELLO | {"messages": [{"role": "system", "content": "Theirs."}, *user("Hi")]})
    assert [("Ours." in text, "Theirs." in text) for text in map(tokenizer.decode, script.prompts)] == [
        (True, False),
        (False, True),
    ]


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_client_that_leaves_stops_its_turn(serve, held, monkeypatch, is_stream):
    cancel = Ticket.cancel
    monkeypatch.setattr(Ticket, "cancel", lambda ticket: cancel(ticket) or held.release.set())
    connection = serve(logits_processor=[held], drafts=False).start(HELLO | {"stream": is_stream})
    assert held.has_begun.wait(120)
    connection.close()
    join_turns()
    assert held.steps == 1


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_slow_prefill_sends_signs_of_life(serve, held, monkeypatch, is_stream):
    monkeypatch.setattr(routes, "_PULSE_SECONDS", 0.01)
    monkeypatch.setattr(routes, "_STATUS_SECONDS", {"stream": 0.01, "whole": 0.01})
    connection = serve(logits_processor=[held]).start(HELLO | {"stream": is_stream, "max_tokens": 2})
    response = connection.getresponse()
    assert response.read(3) == (b": w" if is_stream else b"   ") and held.steps <= 1
    held.release.set()
    rest = response.read()
    assert rest.endswith(b"data: [DONE]\n\n") if is_stream else json.loads(rest)["usage"]["completion_tokens"] == 2


@pytest.mark.parametrize("is_stream", [False, True])
def test_a_failure_tells_the_client_nothing_of_this_machine(serve, is_stream):
    def fail(ids, scores):
        raise OSError(f"can't read {__file__}")

    create = serve(logits_processor=[fail]).client().chat.completions.create
    with pytest.raises(openai.APIError, match="see the log") as raised:
        list(create(**HELLO, stream=is_stream))
    assert "test_protocol" not in str(raised.value.body)


@pytest.mark.parametrize("fields", [{"stop": ""}, {"stop": [""]}, {"temperature": 1e-45}])
def test_a_value_that_asks_for_nothing_gives_the_greedy_answer(server, fields):
    plain, answer = (server.ask({**HELLO, "temperature": 0, **more}).json for more in ({}, fields))
    assert answer["choices"] == plain["choices"]


def test_a_seed_of_minus_one_is_no_seed(server):
    def answers(seed):
        request = {**HELLO, "seed": seed, "temperature": 100, "n_predict": 8}
        replies = [server.ask(request).json for _ in range(3)]
        assert all(reply["usage"]["completion_tokens"] <= 8 for reply in replies)
        return {str(reply["choices"]) for reply in replies}

    assert len(answers(1)) == 1 < len(answers(-1))


def test_a_picture_for_a_server_of_text_names_the_flag(server):
    pixel = "data:image/gif;base64,R0lGODlhAQABAIAAAAAAAP///yH5BAEAAAAALAAAAAABAAEAAAIBRAA7"
    answer = server.ask({"messages": user([{"type": "image_url", "image_url": {"url": pixel}}])})
    assert answer.status == 400 and "--media" in answer.text


@pytest.mark.parametrize("fields", [{"logit_bias": {"5": 1e300}}, {"repetition_penalty": 1e-45}])
def test_a_value_that_would_overflow_the_scores_is_a_400(server, fields):
    answer = server.ask({**HELLO, "temperature": 1, **fields})
    assert (answer.status, [answer.json["error"]["param"]]) == (400, [*fields])
