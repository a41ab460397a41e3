import csv
import datetime
import json

import pytest
from datasets import Dataset, DatasetDict

from gemma4_hf import build_dataset, build_examples, parse_ids

from ..support import g, read_rows, shared, tool, typed, user
from .support import assistant, call, exchange, learnt

TIDE = tool("tide", ["port"], port={"type": "string"}, days={"type": "number"})
BOOK = tool("book", ["note"], note={"type": "string", "nullable": True}, days={"type": "integer"})
ROWS = [
    exchange(call("tide", port="Oban", days=0.5), tools=[TIDE]),
    exchange(call("book", note=None, days=2), tools=[BOOK]),
    exchange(tools=[TIDE]),
]


@pytest.mark.parametrize("form", ["list", "iterator", "dataset", "jsonl", "json", "csv", "parquet"])
def test_every_form_gives_the_same_rows(tokenizer, tmp_path, capsys, form):
    path = tmp_path / f"rows.{form}"
    if form == "csv":
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([["Messages", "tools"], *(map(json.dumps, row.values()) for row in ROWS)])
    elif form == "parquet":
        Dataset.from_list(ROWS).to_parquet(path)
    else:
        path.write_text(json.dumps(ROWS, indent=1) if form == "json" else "\n".join(map(json.dumps, ROWS)))
    rows = {"list": ROWS, "iterator": iter(ROWS), "dataset": Dataset.from_list(ROWS)}.get(form, path)
    assert build_dataset(tokenizer, rows) == [one for row in ROWS for one in build_examples(tokenizer, **row)]
    assert "Made 3 training rows from 3 of 3" in capsys.readouterr().err


def test_it_says_what_it_left_out_and_why(tokenizer, capsys):
    cut_off = exchange({"function": {"name": "tide", "arguments": '{"port": "Ob'}})
    mixed = exchange(call("tide", port=1), call("tide", port="Oban"))
    thoughtful = {"messages": [*user("Hi"), assistant("<think>Hm.</think>So.")]}
    rows = [cut_off, mixed, None, thoughtful, exchange(call("sail")), {"messages": user("Hi")}]
    made = build_dataset(tokenizer, rows, tools=[TIDE])
    assert [learnt(tokenizer, row) for row in made] == [g("⟦tide{port:§Oban§}⟧<|tool_response>"), "So.<turn|>"]
    said = capsys.readouterr().err
    for words in (
        "from 2 of 6 conversations",
        "Conversations left out: 4",
        "row 1 (rows[0]): messages[1] calls tide with arguments that can't be read",
        "row 2 (rows[1]): its arguments don't fit the schema of tide: arguments.port",
        "row 3 (rows[2]): A row must be a dict",
        "row 5 (rows[4]): there is no tool named sail",
        "row 6 (rows[5]): it has no message of the assistant",
        "pass thinking=True",
    ):
        assert words in said


def test_a_line_that_is_broken_costs_one_row(tokenizer, tmp_path, capsys):
    (path := tmp_path / "rows.jsonl").write_text(f"{json.dumps(ROWS[0])}\n\n{{oops\n{json.dumps(ROWS[1])}")
    assert len(build_dataset(tokenizer, str(path))) == 2 and "row 2 (line 3): it isn't JSON" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([], "nothing to train on"),
        ([{"text": "Hi"}], "this one has 'text'"),
        (ROWS[0], r"Pass \[row\]"),
        (DatasetDict(), "one split"),
        ("missing.jsonl", "Can't read missing.jsonl"),
        (Dataset.from_list([exchange(call("f", day=datetime.datetime(2020, 1, 1)))]), "its spelling is lost"),
    ],
)
def test_a_callers_mistake_is_named(tokenizer, rows, words):
    with pytest.raises((TypeError, ValueError), match=words):
        build_dataset(tokenizer, rows)


def calls_in(row):
    said = [one["value"] for one in row.get("conversations", ()) if one["from"] == "function_call"]
    parts = (part for message in row.get("messages", ()) for part in message["content"])
    return map(json.loads, said + [part["value"] for part in parts if part["type"] == "tool_call"])


@pytest.mark.parametrize(
    ("name", "misfit"),
    [("glaive_toolcall_en_demo.json", '"calories_per_item": ['), ("reason_tool_use_demo_50.jsonl", '"year": ')],
)
def test_every_sound_call_of_a_public_dataset_is_learnt(real_tokenizer, capsys, name, misfit):
    path = shared(f"datasets/{name}")
    rows = read_rows(path) if path.suffix == ".jsonl" else json.loads(path.read_text(encoding="utf-8"))
    unlearnt = [typed(one) for row in rows for one in calls_in(row)]
    for example in build_dataset(real_tokenizer, path, thinking=True):
        labels = [label for label in example["labels"] if label not in (-100, 50)]
        for one in parse_ids(labels, real_tokenizer, prompt="").tool_calls if 48 in labels else ():
            unlearnt.remove(typed({"name": one.name, "arguments": one.arguments}))
        assert "think>" not in real_tokenizer.decode(labels) and '"|>ANY' not in real_tokenizer.decode(
            example["input_ids"]
        )
    assert len(unlearnt) == 1 and misfit in unlearnt[0]
    assert f"from {len(rows)} of {len(rows)} conversations" in capsys.readouterr().err
