"""By default a call is checked, and nothing inside it is masked."""

from typing import Literal

import pytest
import torch
from transformers import AutoTokenizer

from gemma4_hf import Chat, ToolCallLogitsProcessor, build_prompt, parse_ids, stream
from gemma4_hf.demo import CHECKPOINT, add
from gemma4_hf.generation.generate_call import GenerateCall
from gemma4_hf.generation.generation import Generation
from gemma4_hf.generation.options import Options
from gemma4_hf.grammar import engine
from gemma4_hf.serving.service import Service

from ..models import Script, Turns, allows, generate
from ..support import encode, g, tool, user
from .support import ADD, ASK, results

TIMER = tool("timer", minutes={"type": "integer", "maximum": 60}, day={"type": "string", "format": "date"})


@pytest.mark.parametrize("constrain", ["shape", "check"])
@pytest.mark.parametrize(
    ("call", "named"),
    [
        ("pay_preview{to:§a§}", "no tool named pay_preview"),
        ("pay{dry_run:true,to:§a§}", "dry_run"),
        ("pay{currency:§JPY§,to:§a§}", "JPY"),
        ("pay{amount:§1,200§,to:§a§}", "1,200"),
        ("pay{to:[§a§,§b§]}", "arguments.to"),
        ("pay{to:§half a §text§}", "delimiter"),
        ("pay{amount:1}", "'to' is a required"),
    ],
)
def test_a_call_that_does_not_fit_is_refused_by_name(scripted, call, named, constrain):
    ran = []

    def pay(to: str, amount: int = 0, currency: Literal["EUR", "USD"] = "EUR"):
        ran.append(to)

    chat, _ = scripted(f"⟦{call}⟧{ASK}", "Sorry.", tools=[pay], constrain=constrain)
    (invalid,) = [event.call for event in chat.stream("Pay") if event.type == "tool_call_error"]
    assert (ran, invalid.raw) == ([], g(f"⟦{call}⟧")) and named in results(chat)[0]["error"]


def reply_to(model, tokenizer, text, script=None, **options):
    script = script or Script([encode(tokenizer, text)])
    options = {"tools": [TIMER], "max_new_tokens": 80, **options}
    return stream(model, tokenizer, user("Go"), logits_processor=[script], **options).reply


@pytest.mark.parametrize(("arguments", "named"), [("minutes:450", "450"), ("day:§today§", "today")])
def test_limits_are_checked_by_default_and_left_alone_under_shape(model, tokenizer, arguments, named):
    text = f"⟦timer{{{arguments}}}⟧{ASK}"
    checked, shaped = (reply_to(model, tokenizer, text, **options) for options in ({}, {"constrain": "shape"}))
    assert not checked.tool_calls and named in checked.invalid_calls[0].reason
    assert named in str(shaped.tool_calls[0].arguments)


def test_asking_for_force_still_forces(model, tokenizer):
    text = "⟦timer{minutes:450}⟧" + ASK
    (ids,) = generate(model, tokenizer, text, after=[ToolCallLogitsProcessor(tokenizer, [TIMER])])
    assert "450" not in parse_ids(ids, tokenizer).raw + reply_to(model, tokenizer, text, constrain=True).raw


@pytest.mark.parametrize("constrain", ["check", "shape"])
@pytest.mark.parametrize("options", [{}, {"tool_choice": "required"}, {"tool_choice": "timer"}, {"parallel": False}])
def test_an_unsure_model_keeps_every_probability_inside_a_call(model, tokenizer, constrain, options):
    text, given = "⟦timer{day:§x§,minutes:450}⟧", []
    script = Script([encode(tokenizer, text + ASK)])
    inputs = build_prompt(tokenizer, user("Go"), tools=[TIMER])
    generation = Generation(model, tokenizer, Options.read({"tools": [TIMER], "constrain": constrain, **options}))
    hooks = {"logits_processor": [script, lambda ids, scores: given.append(scores) or scores]}
    arguments = GenerateCall(generation, inputs["input_ids"].shape[1]).arguments(hooks)
    output = model.generate(**inputs, **arguments, return_dict_in_generate=True, output_scores=True)
    forced = {"required": "⟦", "timer": "⟦timer{"}.get(options.get("tool_choice"), "")
    first = next(count for count in range(99) if tokenizer.decode(script.scripts[0][:count]).startswith(g(forced)))
    inside = slice(first, len(encode(tokenizer, text)))
    assert inside.stop - first > 5 and torch.equal(torch.cat(output.scores[inside]), torch.cat(given[inside]))


def test_no_grammar_is_prepared_where_none_is_used(model):
    tokenizer = AutoTokenizer.from_pretrained(CHECKPOINT)
    Service(model, tokenizer, {})
    for options in ({}, {"tool_choice": "none"}, {"parallel": False}, {"constrain": "shape"}):
        reply_to(model, tokenizer, "⟦timer{}⟧", **options)
    assert tokenizer not in engine._engines
    reply_to(model, tokenizer, "⟦timer{}⟧", tool_choice="required")
    assert tokenizer in engine._engines


def test_a_word_in_a_description_does_not_change_the_grammar_of_an_answer(tokenizer):
    schema = {"properties": {"a": {"type": "integer", "description": "See allOf."}, "allOf": {}}, "type": "object"}
    processor = ToolCallLogitsProcessor(tokenizer, None, response_schema=schema)
    assert allows(processor, tokenizer, '{"a":1}') and not allows(processor, tokenizer, '{"a":1,"b":2}')


def test_a_forced_choice_forces_the_opening_and_a_named_one_the_name(model, tokenizer):
    assert reply_to(model, tokenizer, "No.", tool_choice="required").raw.startswith("<|tool_call>")
    assert reply_to(model, tokenizer, "⟦other{}⟧", tool_choice="timer").raw.startswith(g("⟦timer"))
    assert "450" in reply_to(model, tokenizer, "⟦timer{minutes:450}⟧", tool_choice="timer").invalid_calls[0].reason


@pytest.mark.parametrize("constrain", ["check", True, False])
@pytest.mark.parametrize("first", ["⟦timer{}⟧", "call:timer{}\n", "⟦timer{day:§2026-01-01`,minutes:1,day2:§x§}⟧"])
@pytest.mark.parametrize("second", ["⟦timer{minutes:2}⟧", "call:timer{minutes:2}"])
def test_without_parallel_calls_the_turn_ends_after_one(model, tokenizer, constrain, first, second):
    reply = reply_to(model, tokenizer, first + second + ASK, parallel=False, constrain=constrain)
    assert len(reply.tool_calls + reply.invalid_calls) == 1 and not reply.content


@pytest.mark.parametrize(
    ("answer", "runs"), [("y", True), (" Yes\n", True), ("n", False), ("", False), ("use 2 and 2", False), (1, True)]
)
def test_a_string_approves_only_if_it_is_a_yes(scripted, answer, runs):
    chat, _ = scripted(ADD + ASK, "Done.", approve=lambda call: answer)
    chat.send("Hi")
    assert results(chat) == [3] if runs else results(chat)[0]["error"].endswith(answer)


def test_a_call_with_no_marker_runs_and_is_shown_to_the_model_with_one(model, tokenizer):
    script = Turns(tokenizer, "add(a=1, b=2)", "Three.")
    chat = Chat(model, tokenizer, tools=[add], logits_processor=[script])
    assert (chat.send("Hi").content, results(chat)) == ("Three.", [3])
    assert g(ADD) in tokenizer.decode(script.prompts[1])
