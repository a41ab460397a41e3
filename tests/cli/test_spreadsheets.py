"""Tables out, and the ordinary files that people bring in."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import pytest

from gemma4_hf.batch.input import read_row
from gemma4_hf.files.row_file import RowFile
from gemma4_hf.files.tables import Columns

from ..models import drafter_for, tiny_model
from ..support import read_rows, user

OPTIONS = ["--model", "demo", "--batch-size", 2, "--max-new-tokens", 12]
SHEET = 'Note,Question,content\n=1+1,Hello!,é\n"two\n""lines""",Hello!,@x\n-5,Hello!,\n'


def table(name):
    with open(name, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t" if name.endswith("tsv") else ","))


@pytest.mark.parametrize("name", ["out.csv", "out.tsv"])
def test_a_table_has_the_inputs_columns_and_no_formula(command, name):
    Path("in.csv").write_text(SHEET, encoding="utf-8")
    assert command("batch", "in.csv", name, "--column", "question", *OPTIONS).code == 0
    rows = table(name)
    assert list(rows[0])[:4] == ["Note", "Question", "input_content", "content"]
    assert [(row["Note"], row["input_content"]) for row in rows] == [
        ("'=1+1", "é"),
        ('two\n"lines"', "'@x"),
        ("'-5", ""),
    ]
    assert rows[0]["content"].startswith("I am") and Path(name).read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_table_resumes_wherever_it_was_cut(command):
    Path("in.csv").write_text(SHEET, encoding="utf-8")
    arguments, out = ["batch", "in.csv", "out.csv", "--column", "question", *OPTIONS], Path("out.csv")
    command(*arguments)
    whole = out.read_bytes()
    inside = whole.index(b"two\n")
    for cut in (0, 2, 30, inside - 2, inside - 1, inside + 4, inside + 6, len(whole) - 1, len(whole)):
        out.write_bytes(whole[:cut])
        assert command(*arguments).code == 0 and out.read_bytes() == whole
    assert "another input, model or options" in command(*arguments, "--system", "Be brief.").err
    out.write_text(SHEET, encoding="utf-8")
    assert "--overwrite" in command(*arguments).err and out.read_text(encoding="utf-8") == SHEET


@pytest.mark.parametrize("flags", [[], ["--constrain", "true"]])
def test_a_run_of_the_last_release_resumes_as_json_lines_under_any_name(command, flags):
    """Its input has a system column that it ignored, and a row that it couldn't read."""
    Path("in.tsv").write_text('system\tprompt\nBe brief.\tHello!\n\t"Hamlet" is by whom?\n\tHello!\n')
    Path("out.csv").write_bytes(stored := Path(__file__).with_name("output_v1_from_table.jsonl").read_bytes())
    assert "2 were there" in command("batch", "in.tsv", "out.csv", *OPTIONS, *flags).err
    assert Path("out.csv").read_bytes().startswith(stored) and len(read_rows(Path("out.csv"))) == 3


def conversations(name, text, system=None):
    Path(name).write_text(text, encoding="utf-8")
    source = RowFile(Path(name), Columns(("prompt", "messages"), ("system",), may_be_list=True))
    return [[message["content"] for message in read_row(record, system)[0]] for record in source]


PROMPTS = ['"Hamlet" is by whom?', "Red, green; or blue"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("in.txt", "\n\n".join(PROMPTS)),
        ("in.csv", "\n".join(PROMPTS)),
        ("in.tsv", f"id\tprompt\n1\t{PROMPTS[0]}\n2\t{PROMPTS[1]}"),
        ("in.tsv", "\n\t\n" * 50 + f"id\tprompt\n1\t{PROMPTS[0]}\n2\t{PROMPTS[1]}"),
        ("in.json", json.dumps(PROMPTS)),
        ("in.jsonl", "\n".join(json.dumps({"prompt": user(text)}) for text in PROMPTS)),
        ("in.tsv", "\n".join(["prompt", *(json.dumps(user(text)) for text in PROMPTS)])),
    ],
    ids=["list", "one column", "quotes", "blank lines", "strings", "trl", "trl in a table"],
)
def test_ordinary_files(command, name, text):
    assert conversations(name, text) == [[prompt] for prompt in PROMPTS]


def test_a_rows_own_system_prompt_goes_before_the_options(command):
    own = [{"role": "system", "content": "C"}, *user("Hi")]
    rows = [{"prompt": "Hi"}, {"prompt": "Hi", "system": "B"}, {"messages": own}]
    assert conversations("in.json", json.dumps(rows), "A") == [["A", "Hi"], ["B", "Hi"], ["C", "Hi"]]
    assert conversations("in.csv", "System,prompt\nB,Hi\n,Hi", "A") == [["B", "Hi"], ["A", "Hi"]]


@pytest.mark.parametrize(("name", "text"), [("in.txt", "id\tquestion\n1\tHi there"), ("in.csv", "question\nHi there")])
def test_a_table_with_another_header_is_no_list_and_is_reported_before_torch_is_imported(command, name, text):
    Path(name).write_text(text)
    arguments = [sys.executable, "-X", "importtime", "-m", "gemma4_hf", "batch", name, "out.csv", "--model", "demo"]
    errors = subprocess.run(arguments, capture_output=True, text=True).stderr
    assert "Name one with --column" in errors and "torch" not in errors


def test_a_drafter_on_the_command_line(command, tokenizer):
    (model := tiny_model(len(tokenizer))).save_pretrained("model")
    tokenizer.save_pretrained("model")
    drafter_for(model).save_pretrained("drafter")
    Path("in.txt").write_text("Hello!\nAnd you?")
    for name, more in (("plain.csv", []), ("drafted.csv", ["--assistant-model", "drafter"])):
        assert (
            command("batch", "in.txt", name, *OPTIONS, "--model", "model", "--seed", 1, "--top-k", 9, *more).code == 0
        )
    assert table("drafted.csv") == table("plain.csv")
    assert command("chat", "--model", "model", "--max-new-tokens", 5, *more, stdin=b"Hi\n").code == 0


def test_no_two_columns_get_one_name_and_a_run_that_began_so_resumes(command):
    Path("in.csv").write_text("prompt,content,input_content\nHello!,a,b\nHi,c,d\n")
    command("batch", "in.csv", "out.csv", *OPTIONS)
    assert [(row["input_input_content"], row["input_content"]) for row in table("out.csv")] == [("a", "b"), ("c", "d")]
    earlier = Path("out.csv").read_bytes().replace(b"input_input_", b"input_")
    Path("out.csv").write_bytes(earlier[:-9])
    assert "1 were there" in command("batch", "in.csv", "out.csv", *OPTIONS).err
    assert Path("out.csv").read_bytes() == earlier
