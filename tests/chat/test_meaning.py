"""By default the grammar removes noise, and never overrules the model."""

from typing import Literal

import pytest
import torch

from gemma4_hf import Chat, ToolCallLogitsProcessor, parse_ids, stream
from gemma4_hf.demo import add

from ..models import Script, Turns, generate
from ..support import encode, g, tool, user
from .conftest import ADD, ASK, results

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


@pytest.mark.parametrize(("odds", "is_let_through"), [(9.5, False), (10, True)])
def test_a_token_ten_times_as_likely_is_meant(model, tokenizer, odds, is_let_through):
    (noise,) = encode(tokenizer, "x")

    class Noisy(Script):
        def __call__(self, input_ids, scores):
            scores = super().__call__(input_ids, torch.full_like(scores, -50.0)).clamp(max=0)
            if tokenizer.decode(input_ids[0]).endswith("minutes:4"):
                scores[0, noise] = torch.tensor(odds).log()
            return scores

    reply = reply_to(model, tokenizer, "", Noisy([encode(tokenizer, "⟦timer{minutes:45}⟧" + ASK)]))
    assert ("4x" in reply.raw, bool(reply.tool_calls)) == (is_let_through, not is_let_through)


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
