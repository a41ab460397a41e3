import json
import os
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import pytest
from datasets import load_dataset

from gemma4_hf.batch.answering import Answerer
from gemma4_hf.demo import add
from gemma4_hf.files.records import Record, open_text, read_records

from ..support import read_rows, user
from .support import ARGUMENTS, OUT, check_sums, in_two_processes, write_sums


def test_bad_rows_are_reported_and_the_output_loads_in_datasets(command, tmp_path):
    weather = {"name": "get_weather", "parameters": {"properties": {"city": {"type": "string"}}, "required": ["city"]}}
    rows = [
        {"prompt": "Hello!"},
        {"messages": [{"role": "robot"}]},
        {"id": "x", "messages": user("What is 1 plus 2?")},
        {"prompt": "Weather in Oban?", "tools": [weather]},
    ]
    Path("in.jsonl").write_text("\n".join([*map(json.dumps, rows), "", "{oops"]))
    result = command(*ARGUMENTS, "--max-new-tokens", 40)
    assert "line 2: messages[0] has the role" in result.err and "line 6: it isn't JSON" in result.err
    loaded = load_dataset("json", data_files=str(OUT), split="train", cache_dir=str(tmp_path), chunksize=400)
    assert [bool(error) for error in loaded["error"]] == [False, True, False, False, True]
    assert json.loads(loaded[2]["tool_calls"])[0]["arguments"] == {"a": 1, "b": 2}


@pytest.mark.parametrize("cut", [0, 5, 40, -1])
def test_a_half_written_row_is_written_again(command, cut):
    write_sums(5)
    command(*ARGUMENTS)
    lines = OUT.read_bytes().splitlines(keepends=True)
    OUT.write_bytes(b"".join(lines[:3]) + lines[3][:cut])
    assert "3 were there" in command(*ARGUMENTS).err
    check_sums(5)
    assert OUT.read_bytes().startswith(b"".join(lines[:3]))


def test_output_in_format_version_1_still_resumes(command):
    write_sums(3)
    stored = Path(__file__).with_name("output_v1.jsonl").read_bytes()
    OUT.write_bytes(stored)
    assert "2 were there" in command(*ARGUMENTS).err
    check_sums(3)
    first, _, new = read_rows(OUT)
    assert {key: type(value) for key, value in first.items()} == {key: type(value) for key, value in new.items()}


def test_an_existing_file_is_never_overwritten_by_surprise(command):
    write_sums(2)
    for content in ("notes", '{"a": 1}\n'):
        OUT.write_text(content)
        assert "--overwrite" in command(*ARGUMENTS).err and OUT.read_text() == content
    assert command(*ARGUMENTS, "--overwrite").code == 0
    assert "another input, model or options" in command(*ARGUMENTS, "--thinking").err
    check_sums(2)


def test_a_killed_run_resumes(command):
    write_sums(40)
    with subprocess.Popen(
        [sys.executable, "-m", "gemma4_hf", *ARGUMENTS], env={**os.environ, "OMP_NUM_THREADS": "1"}
    ) as process:
        while process.poll() is None and not (OUT.exists() and OUT.stat().st_size):
            time.sleep(0.01)
        process.kill()
    assert 0 < OUT.read_bytes().count(b"\n") < 40
    command(*ARGUMENTS)
    check_sums(40)


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_share_the_work(command, tmp_path):
    write_sums(7)
    printed = in_two_processes(ARGUMENTS, tmp_path)
    assert [
        [word for line in text.splitlines() if "Gloo" not in line for word in line.split()] for text in printed
    ] == [list("1357"), list("246")]
    check_sums(7)


@pytest.mark.parametrize("as_array", [False, True])
def test_reading_does_not_hold_the_file_in_memory(tmp_path, as_array):
    rows, path = [{"prompt": "x" * 1000}] * 5000, tmp_path / "in.jsonl"
    path.write_text(json.dumps(rows) if as_array else "\n".join(map(json.dumps, rows)))
    tracemalloc.start()
    with open_text(path) as file:
        assert sum(record.value == rows[0] for record in read_records(file)) == 5000
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600_000


def test_a_seed_gives_the_same_call_ids_in_any_batch(command):
    Path("in.jsonl").write_text(json.dumps(["What is 1 plus 7?"] * 3))  # on one line, and all alike

    def ids(*flags):
        command(*ARGUMENTS, "--overwrite", *flags)
        return [call["id"] for row in read_rows(OUT) for call in json.loads(row["tool_calls"])]

    seeded = ids("--seed", 0)
    assert len(set(seeded)) == 3 and seeded == ids("--seed", 0, "--batch-size", 1) != ids("--seed", 1)
    assert ids() != ids()


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
@pytest.mark.parametrize("name", ["out.jsonl", "out.csv"])
def test_a_full_disk_is_one_line_and_the_run_resumes(command, name):
    import resource

    write_sums(8)
    arguments = [name if word == "out.jsonl" else word for word in ARGUMENTS] + ["--seed", 1]
    command(*arguments)
    whole, limits = Path(name).read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) // 2 + 40, limits[1]))
    try:
        result = command(*arguments, "--overwrite")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result.code == 1 and f"error: Can't write {name}: File too large. The rows so far are kept." in result.err
    assert " 0 were there" not in command(*arguments).err and Path(name).read_bytes() == whole


@pytest.mark.parametrize(
    "message",
    [
        "DefaultCPUAllocator: can't allocate memory: you tried to allocate 4398046511104 bytes.",
        "MPS backend out of memory (MPS allocated: 9.01 GB, other allocations: 384.00 KB, max allowed: 9.07 GB).",
    ],
    ids=["cpu", "mps"],
)
def test_a_batch_that_runs_out_of_memory_is_halved(toy, tokenizer, message):
    sizes = []

    def holds_two(ids, scores):
        sizes.append(len(ids))
        if len(ids) > 2 or tokenizer.decode(ids[0]).count("Hello"):
            raise RuntimeError(message)
        return scores

    answerer = Answerer(toy, tokenizer, {"tools": [add], "logits_processor": [holds_two]})
    replies = answerer.answer([Record(n, f"What is {n} plus 7?") for n in range(8)])
    assert [reply.tool_calls[0].arguments["a"] for reply in replies] == list(range(8))
    assert sizes[:3] == [8, 4, 2] and answerer.answer([Record(1, "Hello!")]) == [message]
