"""Every way into generate() takes the same options."""

import pytest
from transformers import pipeline

from gemma4_hf import Chat, Finish, Gemma4Pipeline, stream
from gemma4_hf.batch.answering import Answerer
from gemma4_hf.demo import add
from gemma4_hf.files.records import Record

from ..models import Script
from ..support import encode, user

ADD = "⟦add{a:1,b:2}⟧"


@pytest.fixture(params=["stream", "Chat", "pipeline", "batch"])
def reply_to(request, model, tokenizer):
    def reply_to(text, **options):
        options["logits_processor"] = [Script([encode(tokenizer, text)])]
        options.setdefault("max_new_tokens", 500)
        if request.param == "stream":
            return stream(model, tokenizer, user("Hi"), **options).reply
        if request.param == "Chat":
            events = Chat(model, tokenizer, **options).stream("Hi")
            return next(event.reply for event in events if isinstance(event, Finish))
        if request.param == "pipeline":
            pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
            return pipe(user("Hi"), do_sample=False, **options)[0]["reply"]
        return Answerer(model, tokenizer, options).answer([Record(1, {"prompt": "Hi"})])[0]

    return reply_to


def test_the_budget_and_its_wrap_up(reply_to):
    assert reply_to("<|channel>thought\n" + "x" * 20, thinking_budget=2, wrap_up=" So.").reasoning == "xx So."


@pytest.mark.parametrize("constrain", [True, False])
def test_one_call_a_turn(reply_to, constrain):
    assert len(reply_to(ADD + ADD, tools=[add], constrain=constrain).tool_calls) == 2
    assert len(reply_to(ADD + ADD, tools=[add], constrain=constrain, parallel=False).tool_calls) == 1


def test_the_grammar(reply_to):
    assert reply_to("7 or so", response_schema={"const": 7}).content == "7"
    assert not reply_to(ADD, tools=[add], tool_choice="none").tool_calls
    assert reply_to("⟦sub{}⟧", tools=[add], constrain=False).tool_calls[0].name == "sub"
    assert reply_to("⟦sub{}⟧", tools=[add], constrain=True, max_new_tokens=12).invalid_calls[0].name == "add"


def test_the_loop_guard(reply_to):
    assert reply_to(" the" * 400, stop_loops=True).finish_reason == "loop"
    assert reply_to(" the" * 400, stop_loops=False).finish_reason == "stop"
