import json

import pytest
from datasets import Dataset

from gemma4_hf import build_prompt, evaluate
from gemma4_hf.demo import add

from ..models import Turns
from ..support import read_rows, shared, tool, user
from ..training.support import assistant, call, exchange

NESTED = {"type": "object", "properties": {"deep": {"type": "boolean", "default": False}}}
F = tool(
    "f",
    ["must"],
    must={"default": 0},
    unit={"type": "string", "default": "km"},
    free={},
    inner={"type": "array", "items": NESTED},
)
TOOLS = [F, tool("g")]
ONE, TWO = call("f", must=1), call("f", must=2)


def scored(model, tokenizer, rows, *texts, **options):
    script = Turns(tokenizer, *texts)
    return evaluate(model, tokenizer, rows, logits_processor=[script], batch_size=1, **options), script


@pytest.mark.parametrize(
    ("calls", "written", "verdict"),
    [
        ([ONE], "<|channel>thought\nHm.<channel|>Wait.⟦f{must:1}⟧", "right"),
        ([ONE], "⟦f{must:1.0}⟧", "right"),
        ([ONE, TWO], "⟦f{must:2}⟧⟦f{must:1}⟧", "right"),
        ([ONE], "⟦f{must:1,unit:§km§}⟧", "right"),
        ([call("f", must=1, unit="km")], "⟦f{must:1}⟧", "right"),
        ([call("f", must=1, inner=[{"deep": False}])], "⟦f{inner:[{}],must:1}⟧", "right"),
        ([], "Any other words.", "right"),
        ([ONE], "⟦f{must:true}⟧", "wrong_arguments"),
        ([ONE], "⟦f{must:§1§}⟧", "wrong_arguments"),
        ([ONE], "⟦f{must:1,unit:§KM§}⟧", "wrong_arguments"),
        ([ONE], "⟦f{free:null,must:1}⟧", "wrong_arguments"),
        ([call("f", must=[1, 2])], "⟦f{must:[2,1]}⟧", "wrong_arguments"),
        ([call("f", must=[])], "⟦f{must:{}}⟧", "wrong_arguments"),
        ([ONE, ONE, TWO], "⟦f{must:1}⟧⟦f{must:2}⟧⟦f{must:2}⟧", "wrong_arguments"),
        ([ONE], "⟦g{}⟧", "wrong_tool"),
        ([ONE], "⟦f{must:1}⟧⟦f{must:1}⟧", "wrong_tool"),
        ([ONE, TWO], "⟦f{must:1}⟧", "wrong_tool"),
        ([ONE], "No.", "missing_call"),
        ([], "⟦g{}⟧", "unwanted_call"),
        ([ONE], "⟦f{}⟧", "invalid"),
        ([ONE], "⟦f{must:1}⟧⟦h{}⟧", "invalid"),
        ([ONE], "⟦f{must:§" + "a1b2c3 d4e5f6 " * 9, "cut_off"),
    ],
)
def test_each_verdict(model, tokenizer, calls, written, verdict):
    report, _ = scored(model, tokenizer, [exchange(*calls)], written, tools=TOOLS, max_new_tokens=60)
    assert report.verdicts == {verdict: 1} and report.accuracy == (verdict == "right")


@pytest.mark.parametrize("thinking", [False, True])
def test_each_turn_gets_the_rows_history(model, tokenizer, thinking):
    first, result = assistant("", ONE, reasoning="Hm."), {"role": "tool", "content": "9"}
    disowned = assistant("Bad.", weight=0)
    messages = [
        *user("Hi"),
        first,
        result,
        assistant("Nine."),
        *user("And?"),
        disowned,
        *user("So?"),
        assistant("", TWO),
    ]
    options = {"tools": TOOLS, "thinking": thinking}
    report, script = scored(model, tokenizer, [{"messages": messages}], "⟦g{}⟧", "Ten.", "⟦f{must:2}⟧", **options)
    messages[1] = first if thinking else assistant("", ONE)
    prompts = (build_prompt(tokenizer, messages[:end], **options)["input_ids"][0].tolist() for end in (1, 3, 7))
    assert script.prompts == list(prompts)
    assert [(turn["message"], turn["verdict"]) for turn in report.turns] == [
        (1, "wrong_tool"),
        (3, "right"),
        (7, "right"),
    ]


def sums(count):
    return [exchange(call("add", a=n, b=7 + n % 2), question=f"What is {n} plus 7?") for n in range(count)]


def test_any_batch_size_and_a_dataset_give_the_same_verdicts_and_call_ids(toy, tokenizer):
    def run(rows, size):
        report = evaluate(toy, tokenizer, rows, tools=[add], batch_size=size, seed=3)
        return [(turn["verdict"], turn["tool_calls"]) for turn in report.turns]

    assert (turns := run(sums(4), 1)) == run(Dataset.from_list(sums(4)), 3) == run(iter(sums(4)), 8)
    assert [verdict for verdict, _ in turns] == ["right", "wrong_arguments"] * 2


def test_it_is_greedy_unless_asked(toy, tokenizer, monkeypatch):
    for name, value in (("do_sample", True), ("temperature", 50.0)):
        monkeypatch.setattr(toy.generation_config, name, value)
    options = {"tools": [add], "max_new_tokens": 20, "seed": 0}
    assert evaluate(toy, tokenizer, sums(1), **options).accuracy == 1
    assert evaluate(toy, tokenizer, sums(1), **options, top_k=500).accuracy == 0


def test_nothing_is_left_out_in_silence(toy, tokenizer, monkeypatch, capsys):
    monkeypatch.setattr(toy.config, "max_position_embeddings", 300)
    no_call = {"query": "Hello!", "answers": "[]"}
    rows = [*sums(1), {"text": "Hi"}, exchange(call("add", a="x")), exchange(question="a1 " * 300), no_call]
    report = evaluate(toy, tokenizer, rows, tools=[add], max_new_tokens=40)
    assert report.verdicts == {"right": 2, "failed": 1}
    said = capsys.readouterr().err
    assert "row 2 (rows[1]): A row needs" in said and "row 3 (rows[2]): its arguments" in said and "row 4: " in said
    assert "Conversations that are left out: 1." in str(report) and "doesn't fit its tool: 1." in str(report)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ([], {}, "no turn to score"),
        ([{"messages": user("Hi")}], {}, "Add the right answer"),
        (sums(1), {"batch_size": 0}, "batch_size"),
        (sums(1), {"constrain": "maybe"}, "constrain must be"),
        (sums(1), {"tool_choice": "sub", "tools": [add]}, "sub"),
        (sums(1), {"num_return_sequences": 2}, "one verdict"),
    ],
)
def test_a_callers_mistake_is_named(toy, tokenizer, rows, options, words):
    with pytest.raises(ValueError, match=words):
        evaluate(toy, tokenizer, rows, **options)


def test_a_model_that_writes_the_leaderboards_answers_is_right(real_model, real_tokenizer):
    rows = read_rows(shared("bfcl.jsonl"))[::10]
    report, _ = scored(real_model, real_tokenizer, rows, *(row["text"] for row in rows))
    assert report.verdicts == {"right": 10} and [turn["id"] for turn in report.turns] == [row["id"] for row in rows]
    assert [json.loads(turn["expected_calls"]) for turn in report.turns] == [row["calls"] for row in rows]
