"""LangChain's own suites run on a random model, which a processor gives the answers that they ask for."""

import functools
import operator
import re

import pytest
from langchain.agents import create_agent
from langchain_core.exceptions import OutputParserException
from langchain_tests.integration_tests import ChatModelIntegrationTests
from langchain_tests.unit_tests import ChatModelUnitTests
from transformers import AutoTokenizer

from gemma4_hf.core.internals import prompt_length
from gemma4_hf.demo import CHECKPOINT, add
from gemma4_hf.interop.langchain import ChatGemma4

from ..models import Script, Turns, tiny_model
from ..support import encode

ANSWERS = {
    "(?s)declaration:my_adder_tool.*What is 3 \\+ 4": "⟦my_adder_tool{a:3,b:4}⟧",
    "<tool_response\\|>": "It is done.",
    "customer named '(.*?)'": "⟦unicode_customer{customer_name:§\\1§,description:§A firm§}⟧",
    "magic_function_no_args": "⟦magic_function_no_args{}⟧",
    "declaration:magic_function": "⟦magic_function{input:3}⟧",
    "declaration:get_weather": "⟦get_weather{location:§San Francisco§}⟧",
    "declaration:greeting_generator": "⟦greeting_generator{answer_style:§pirate§}⟧",
    "(?i)joke": '{"setup":"Why?","punchline":"Cats."}',
    "": "Hello there.",
}


@functools.cache
def parts():
    tokenizer = AutoTokenizer.from_pretrained(CHECKPOINT)

    def answer(ids, scores):
        prompt = tokenizer.decode(ids[0, : prompt_length()])
        text = next(found.expand(text) for cue, text in ANSWERS.items() if (found := re.search(cue, prompt)))
        return Script([encode(tokenizer, text)], prompt_length())(ids, scores)

    return {"model": tiny_model(len(tokenizer)), "tokenizer": tokenizer, "options": {"logits_processor": [answer]}}


class Ours:
    chat_model_class = ChatGemma4
    chat_model_params = property(lambda self: parts())
    supports_json_mode = True
    model_override_value = "another-name"


class TestUnit(Ours, ChatModelUnitTests):
    pass


class TestIntegration(Ours, ChatModelIntegrationTests):
    pass


@pytest.fixture
def scripted(model, tokenizer):
    def scripted(*turns, options=(), **fields):
        script = Turns(tokenizer, *turns)
        options = {"logits_processor": [script], **dict(options)}
        return ChatGemma4(model=model, tokenizer=tokenizer, options=options, **fields), script

    return scripted


@pytest.mark.parametrize("version", ["v0", "v1"])
@pytest.mark.parametrize("is_stream", [False, True])
def test_a_thought_calls_and_a_call_that_was_cut_off(scripted, tokenizer, version, is_stream):
    text = "<|channel>thought\nHm, so.<channel|>⟦add{a:1,b:2}⟧⟦add{a:3,b:4}⟧⟦add{a:5,b:6"
    chat, _ = scripted(
        text, options={"constrain": False}, output_version=version, max_tokens=len(encode(tokenizer, text))
    )
    bound = chat.bind_tools([add])
    message = functools.reduce(operator.add, bound.stream("Hi")) if is_stream else bound.invoke("Hi")
    assert [block["reasoning"] for block in message.content_blocks if block["type"] == "reasoning"] == ["Hm, so."]
    assert not message.tool_calls and len(message.invalid_tool_calls) == 1


def test_an_agent_loop(scripted, tokenizer):
    chat, script = scripted("<|channel>thought\nHm.<channel|>⟦add{a:1,b:2}⟧<|tool_response>", "Three.")
    *_, result, answer = create_agent(chat, [add]).invoke({"messages": [("user", "Hi")]})["messages"]
    assert (result.content, answer.text) == ("3", "Three.") and "Hm." in tokenizer.decode(script.prompts[1])


def test_structured_output_by_a_call_and_one_that_is_cut_off(scripted):
    schema = {"title": "Sum", "type": "object", "properties": {"a": {"type": "integer"}}}
    chat, _ = scripted("⟦Sum{a:1}⟧<|tool_response>", '{"a":123}', '{"a":123}')
    assert chat.with_structured_output(schema, method="function_calling").invoke("Hi") == {"a": 1}
    with pytest.raises(OutputParserException):
        chat.with_structured_output(schema, max_tokens=6).invoke("Hi")
    assert chat.with_structured_output(schema, include_raw=True).invoke("Hi")["parsed"] == {"a": 123}


def test_usage_has_the_cached_and_the_reasoning_tokens(model, tokenizer):
    thought = "<|channel>thought\nHm.<channel|>"
    script = Turns(tokenizer, thought + "Yes.", "No.")
    llm = ChatGemma4(model=model, tokenizer=tokenizer, options={"logits_processor": [script]})
    first, second = (llm.invoke("Is it?").usage_metadata for _ in range(2))
    assert [one["output_token_details"]["reasoning"] for one in (first, second)] == [len(encode(tokenizer, thought)), 0]
    assert first["input_token_details"]["cache_read"] == 0 < second["input_token_details"]["cache_read"]
