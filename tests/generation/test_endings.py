"""How turns end, and what reaches the thread that generates."""

import logging
import warnings

import pytest
import torch
from transformers import GenerationConfig, pipeline

from gemma4_hf import Chat, Gemma4Pipeline, parse, parse_ids, stream
from gemma4_hf.demo import add

from ..models import Script, offloaded, tiny_model
from ..support import encode, g, user


def reply_to(model, tokenizer, text, **options):
    return stream(model, tokenizer, user("Hi"), logits_processor=[Script([encode(tokenizer, text)])], **options).reply


def test_a_stop_string_counts_only_in_the_answer(model, tokenizer):
    text = "<|channel>thought\nNo END yet.<channel|>Now END and more"
    reply = reply_to(model, tokenizer, text, stop_strings=["END"])
    assert (reply.reasoning, reply.content, reply.finish_reason) == ("No END yet.", "Now", "stop")
    reply = reply_to(model, tokenizer, "⟦f{a:§END§}⟧<|tool_response>", stop_strings="END")
    assert (reply.tool_calls[0].arguments, reply.finish_reason) == ({"a": "END"}, "tool_calls")


def test_a_rows_reason_does_not_depend_on_its_neighbours(model, tokenizer):
    (cut,) = encode(tokenizer, "y")
    pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    scripts = [encode(tokenizer, text) for text in ("xyz", "A longer one.")]
    options = {"stopping_criteria": [lambda ids, scores, **_: ids[:, -1] == cut], "batch_size": 2}
    (alone,) = pipe(user("Hi"), logits_processor=[Script(scripts[:1])], **options)
    (first,), _ = pipe([user("Hi")] * 2, logits_processor=[Script(scripts)], **options)
    assert first["reply"] == alone["reply"] and alone["reply"].finish_reason == "length"


def test_the_limit_of_a_generation_config_holds_with_no_deprecation(tokenizer, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    model = tiny_model(len(tokenizer))
    assert (
        reply_to(model, tokenizer, "x y z", generation_config=GenerationConfig(max_new_tokens=2)).completion_tokens == 2
    )
    model.generation_config.max_new_tokens = 3
    assert reply_to(model, tokenizer, "x y z").completion_tokens == 3
    assert "deprecated" not in caplog.text


def test_autocast_reaches_the_model(tokenizer):
    model, seen = tiny_model(len(tokenizer)), set()
    model.lm_head.register_forward_hook(lambda module, inputs, output: seen.add(output.dtype))
    with torch.autocast("cpu", torch.bfloat16):
        reply_to(model, tokenizer, "Hi")
    assert seen == {torch.bfloat16}


def test_output_with_its_prompt_in_it_gives_the_last_turn(tokenizer):
    text = g("<bos><|turn>system\nBe brief.<turn|>\n<|turn>user\nHi<turn|>\n<|turn>model\n⟦add{a:1}⟧<|tool_response>")
    for reply in (parse(text), parse_ids(torch.tensor(encode(tokenizer, text)), tokenizer)):
        assert (reply.content, [call.name for call in reply.tool_calls]) == ("", ["add"])


@pytest.mark.parametrize(
    "options",
    [
        {"tool_choice": None},
        {"enable_thinking": True},
        {"tool_choice": {"type": "allowed_tools", "allowed_tools": {"mode": "auto", "tools": [{"name": "add"}]}}},
    ],
)
def test_other_libraries_spellings(model, tokenizer, options):
    assert reply_to(model, tokenizer, "⟦add{a:1,b:2}⟧<|tool_response>", tools=[add], **options).tool_calls


def test_a_fully_offloaded_or_compiled_model(model, tokenizer, tmp_path):
    on_disk = offloaded(model, tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*past_key_values")
        chats = (
            Chat(one, tokenizer, max_new_tokens=5) for one in (model, on_disk, torch.compile(model, backend="eager"))
        )
        assert len({(chat.send("Hi").raw, chat.send("And?").raw) for chat in chats}) == 1
