import json
import os
import shutil
import sys
from pathlib import Path

import pytest

from gemma4_hf import Report, evaluate
from gemma4_hf.demo import CHECKPOINT

from ..cli.support import in_two_processes
from ..models import Turns
from ..support import read_rows, tool
from ..training.support import call, exchange

STORED = Path(__file__).with_name("output_v1.jsonl")
EVAL = ["eval", "in.jsonl", "out.jsonl", "--model", "demo", "--tools", "tools.py", "--batch-size", 2, "--seed", 1]


def write_sums():
    rows = (
        exchange(call("add", a=n, b=7 + n % 2), question=f"What is {n} plus 7?", id=n, category=["even", "odd"][n % 2])
        for n in range(3)
    )
    Path("in.jsonl").write_text("\n".join(map(json.dumps, rows)))


def made_up(outcomes):
    turn = read_rows(STORED)[0]
    verdicts = ("right" if outcome == "+" else "invalid" for outcome in outcomes)
    return Report([{**turn, "row": n, "key": str(n), "verdict": verdict} for n, verdict in enumerate(verdicts)])


@pytest.mark.parametrize(
    ("right", "count", "interval"), [(81, 263, (0.2553, 0.3662)), (0, 20, (0, 0.1611)), (29, 29, (0.8830, 1))]
)
def test_the_interval_is_wilsons(right, count, interval):
    assert made_up("+" * right + "-" * (count - right)).interval == pytest.approx(interval, abs=1e-4)


@pytest.mark.parametrize(
    ("gained", "lost", "p_value", "words"),
    [
        (0, 0, 1, "may be chance"),
        (5, 0, 2 / 32, "may be chance"),
        (9, 1, 22 / 1024, "B is better"),
        (1, 9, 22 / 1024, "A is better"),
        (1500, 1500, 1, "may be chance"),
    ],
)
def test_the_test_is_mcnemars(gained, lost, p_value, words):
    comparison = made_up("+-" + "-" * gained + "+" * lost).compare(made_up("+-" + "+" * gained + "-" * lost))
    assert (len(comparison.gained), len(comparison.lost), comparison.p_value) == (gained, lost, p_value)
    assert words in str(comparison)


def test_text_stays_text(model, tokenizer):
    odd = "<script>[bold red]:smile:\x1b[2J"
    rows = [exchange(call("f", s=odd), question=odd, category=odd, id=odd, tools=[tool(s={"type": "string"})])]
    report = evaluate(model, tokenizer, rows, logits_processor=[Turns(tokenizer, f"⟦f{{s:§{odd}!§,}}⟧")])
    assert "Repairs: trailing_comma 1." in str(report)
    for document in (report, report.compare(Report([{**report.turns[0], "verdict": "right"}]))):
        page, text = document._repr_html_(), str(document)
        assert "<script" not in page and "\x1b" not in page + text
        assert page.count("&lt;script&gt;") == text.count("<script>[bold red]:smile:") >= 5


def test_eval_prints_its_report_and_resumes(command):
    write_sums()
    result, out = command(*EVAL), Path("out.jsonl")
    lines = [" ".join(line.split()) for line in result.out.splitlines()]
    assert lines[0] == "out.jsonl: 66.7% right (2 of 3 turns; 95% interval 20.8% to 93.9%)"
    shown = {"add 3 67% 1", "odd 1 0% 1", 'expected add {"a": 1, "b": 8}', 'written add {"a": 1, "b": 7}'}
    assert shown | {"Row 2 (1), messages[1]: wrong arguments", f"wrong arguments 1 {'█' * 10}"} <= set(lines)
    whole = read_rows(out)
    out.write_bytes(out.read_bytes()[:-30])
    assert "2 were there" in command(*EVAL).err
    assert [{**row, "seconds": 0} for row in read_rows(out)] == [{**row, "seconds": 0} for row in whole]
    assert "another input, model or options" in command(*EVAL, "--thinking").err


def test_output_in_format_version_1_still_resumes_and_compares(command):
    write_sums()
    shutil.copyfile(STORED, "out.jsonl")
    assert "2 were there" in command(*EVAL).err
    first, _, new = read_rows(Path("out.jsonl"))
    assert {key: type(value) for key, value in first.items()} == {key: type(value) for key, value in new.items()}
    said = command("compare", STORED, "out.jsonl").out
    assert "Of 2 turns, 0 became right" in said and "it has 2 of its 3 turns" in said and "only B has" in said


def test_compare_shows_the_turns_that_changed(command):
    write_sums()
    command(*EVAL)
    command(*EVAL[:2], "short.jsonl", *EVAL[3:], "--max-new-tokens", 3, "--system", "Be brief.")
    Report.load("short.jsonl").save("saved.jsonl")
    said = command("compare", "out.jsonl", "saved.jsonl").out
    assert "may be chance (p = 0.500)" in said and "Became wrong in B: 2" in said and "right, then cut off" in said


def test_a_model_that_was_saved_again_is_not_given_the_old_score(command):
    write_sums()
    shutil.copytree(CHECKPOINT, "tuned")
    assert command(*EVAL, "--model", "tuned").code == 0 and "3 were there" in command(*EVAL, "--model", "tuned").err
    os.utime("tuned/model.safetensors", (1, 1))
    assert "another input, model or options" in command(*EVAL, "--model", "tuned").err


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: "", "has no rows"),
        (lambda text: text[:-20], "line 2: it isn't JSON"),
        (lambda text: text * 2, "a turn twice"),
        (lambda text: text.replace('"verdict"', '"other"'), "no verdict"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 2'), "format version 2"),
        (lambda text: text.replace('"tool_calls": "[', '"tool_calls": "'), "its calls have been changed"),
        (lambda text: text.replace('"key": "', '"key": "x'), "no turn in common"),
    ],
)
def test_compare_names_what_is_wrong_with_a_file(command, edit, words):
    Path("b.jsonl").write_text(edit(STORED.read_text()))
    result = command("compare", STORED, "b.jsonl")
    assert result.code == 1 and words in result.err


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_write_what_one_does(command, tmp_path):
    write_sums()
    first, second = in_two_processes(EVAL, tmp_path)
    assert "66.7% right" in first and "right" not in second and "1" in second.split()
    shared = [{**row, "seconds": 0} for row in read_rows(Path("out.jsonl"))]
    command(*EVAL, "--overwrite")
    assert shared == [{**row, "seconds": 0} for row in read_rows(Path("out.jsonl"))]
