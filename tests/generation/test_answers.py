"""Typed answers."""

import pickle
import re
from datetime import datetime

import pytest
from pydantic import BaseModel, Field, field_validator
from transformers import pipeline

from gemma4_hf import Chat, Finish, Gemma4Pipeline, Reply, ToolCall, stream

from ..models import Turns
from ..support import ROOT, user


class Trip(BaseModel):
    city: str = Field(description="Where it ends.")

    @field_validator("city")
    @classmethod
    def exists(cls, city):
        assert city != "Oz", "no such place"
        return city


SCHEMA = {"type": "object", "properties": {"n": {"type": "integer"}}, "required": ["n"]}


@pytest.fixture
def ask(model, tokenizer):
    def ask(text, **options):
        script = Turns(tokenizer, text)
        reply = stream(model, tokenizer, user("Hi"), logits_processor=[script], **options).reply
        return reply, tokenizer.decode(script.prompts[0])

    return ask


@pytest.mark.parametrize(
    ("schema", "text", "value"),
    [
        (Trip, '{"city":"Oban"}', Trip(city="Oban")),
        (list[Trip], '[{"city":"Oban"}]', [Trip(city="Oban")]),
        (datetime, '"2026-01-02T09:30"', datetime(2026, 1, 2, 9, 30)),
        (SCHEMA, '{"n":1}', {"n": 1}),
        ({"type": "json_schema", "json_schema": {"name": "x", "schema": SCHEMA}}, '{"n":1}', {"n": 1}),
        ({"type": "json_object"}, '{"n":1}', {"n": 1}),
        ({"type": "text"}, "Hi", None),
    ],
)
def test_the_answer_is_parsed(ask, schema, text, value):
    reply, _ = ask(text, response_schema=schema)
    assert (reply.content, reply.parsed, reply.parse_error) == (text, value, None)


def test_a_wrapped_schema_constrains(ask):
    reply, _ = ask("Hello", response_schema={"type": "json_schema", "schema": SCHEMA}, max_new_tokens=3)
    assert "Hello" not in reply.content


@pytest.mark.parametrize(
    ("schema", "text", "limit", "why"), [(Trip, '{"city":"Oz"}', 99, "city.*no such place"), (int, "123", 2, "cut off")]
)
def test_an_answer_with_no_value_says_why(ask, schema, text, limit, why):
    reply, _ = ask(text, response_schema=schema, max_new_tokens=limit)
    assert reply.parsed is None and re.search(why, reply.parse_error)


@pytest.mark.parametrize("show", [True, False])
def test_the_model_is_shown_the_schema(ask, show):
    assert ("Where it ends." in ask('{"city":"A"}', response_schema=Trip, show_schema=show)[1]) == show


def test_chats_and_pipelines_parse_too(model, tokenizer):
    options = {"response_schema": Trip, "logits_processor": [script := Turns(tokenizer, *['{"city":"A"}'] * 2)]}
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    chat = Chat(model, tokenizer, system="Be brief.", **options)
    assert chat.send("Hi").parsed == pipe(user("Hi"), **options)[0]["reply"].parsed == Trip(city="A")
    assert all("Where it ends." in tokenizer.decode(prompt) for prompt in script.prompts)
    assert chat.messages[0]["content"] == "Be brief."


def test_a_pickle_of_the_first_release_opens_whole():
    (finish,) = pickle.loads((ROOT / "tests" / "generation" / "events_v1.pickle").read_bytes())
    assert finish == Finish(Reply("Hm.", "So.", [ToolCall("1", "f", {"a": 1})], [], "tool_calls", "raw"))
    assert (finish.reply.completion_tokens, finish.reply.parsed, finish.reply.parse_error) == (4, None, None)
    assert pickle.loads(pickle.dumps(Reply(parsed=[1]))).parsed == [1]
