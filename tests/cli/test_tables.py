import json
import tracemalloc
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gemma4_hf.batch.input import read_row
from gemma4_hf.files.row_file import RowFile
from gemma4_hf.files.tables import Columns
from gemma4_hf.tools.tool import read_tools

from ..support import read_rows, tool, typed, user
from .support import ARGUMENTS, OUT, check_sums, write_sums

PLAIN = 'id,text\n1,"Café, so; ""good"""\n2,"Two\nlines"\n'


@pytest.mark.parametrize(
    ("name", "data", "flags"),
    [
        ("a.csv", PLAIN.encode(), ""),
        ("a.csv", PLAIN.replace("\n", "\r\n").encode("utf-8-sig"), ""),
        ("a.csv", PLAIN.encode("cp1252"), ""),
        ("a.csv", PLAIN.encode("mac-roman"), "--encoding mac-roman"),
        ("a.CSV", 'sep=;\nOur text, May;\n;\n ID ;Text\n1;"Café, so; ""good"""\n;\n\n2;"Two\nlines"'.encode(), ""),
        ("a.tsv", 'id\ttext\n1\tCafé, so; "good"\n2\t"Two\nlines"\n'.encode("utf-16"), ""),
        ("a.csv", 'text\nCafé, so; "good"\n"Two\nlines"\n'.encode(), ""),
        ("a.csv", '```csv\ntext\nCafé, so; "good"\n"Two\nlines"\n```\n'.encode(), ""),
        ("a.txt", PLAIN.replace("text", "Model Output").encode(), "--column model_output"),
    ],
    ids=["plain", "bom", "western", "named encoding", "title", "utf-16", "one column", "fenced", "named column"],
)
def test_what_spreadsheets_save(command, name, data, flags):
    Path(name).write_bytes(data)
    result = command("parse", name, *(flag.replace("_", " ") for flag in flags.split()))
    assert [json.loads(line)["content"] for line in result.out.splitlines()] == ['Café, so; "good"', "Two\nlines"]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"id,question\n1,Hi\n", "The header has 'id', 'question'. Name one with --column"),
        (b"prompt,Prompt\nHi,Ho\n", "Two columns"),
        (("prompt\n" + "Привет").encode("cp1251"), "--encoding"),
        ("prompt\nCafé\n".encode("mac-roman"), "--encoding"),
        (b"id,prompt\n1,Hi, you\n", "Line 2: it has 3 cells"),
        (b'id,prompt\n1,"Hi\n2,Ho\n', "quotes don't pair up by line 3"),
        (b"id,prompt\n1,\n", "No row"),
        (b"id,prompt\n1,\n", "cell is empty"),
        (b"\n", "no rows"),
        (b"prompt\n", "no rows"),
        (b"PK\x03\x04", "Save its sheet as CSV"),
        (b"PAR1", "Can't read"),
    ],
)
def test_a_file_with_no_good_row_fails_before_the_model_loads(command, data, cause):
    Path("in.csv").write_bytes(data)
    result = command("batch", "in.csv", "out.jsonl", "--model", "./missing")
    assert result.code == 1 and cause in result.err and not OUT.exists()


@pytest.mark.parametrize("name", ["in.csv", "in.parquet"])
def test_a_batch_from_a_table(command, name):
    questions = [f"What is {n} plus 7?" for n in range(3)]
    Path("in.csv").write_text("\n".join(["Prompt", *questions]))
    pq.write_table(pa.table({"messages": [user(text) for text in questions], "other": [b"x"] * 3}), "in.parquet")
    assert command("batch", name, *ARGUMENTS[2:]).code == 0
    check_sums(3)


def test_a_large_table_is_read_in_bounded_memory(tmp_path):
    (path := tmp_path / "in.csv").write_text("id,prompt\n" + f"1,{'x' * 1000}\n" * 30_000)
    tracemalloc.start()
    count = sum(1 for _ in RowFile(path, Columns(("prompt",), ())))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 30_000 and peak < 8_000_000


def test_a_seed_gives_each_row_the_same_sample_in_any_batch(command):
    write_sums(4)

    def run(*flags):
        command(*ARGUMENTS, "--overwrite", "--temperature", 5, "--top-k", 20, "--max-new-tokens", 8, *flags)
        return [row["raw"] for row in read_rows(OUT)]

    assert run("--seed", 1) == run("--seed", 1, "--batch-size", 1) != run("--seed", 2)
    assert "another input, model or options" in command(*ARGUMENTS, "--temperature", 0).err


def test_rows_after_a_fenced_table_are_not_lost(command):
    Path("a.csv").write_text("```\ntext\nOne\n```\n```\ntext\nTwo\n```\n")
    assert [json.loads(line)["content"] for line in command("parse", "a.csv").out.splitlines()] == ["One", "Two"]


def test_a_row_with_an_empty_cell_keeps_its_id(command):
    Path("a.csv").write_text("id,text\n7,\n")
    row = json.loads(command("parse", "a.csv").out)
    assert row["id"] == "7" and "'text' cell is empty" in row["error"]


def test_a_batch_answers_to_a_response_schema(command):
    write_sums(2)
    Path("schema.json").write_text('{"const": {"done": true}}')
    assert command(*ARGUMENTS, "--tool-choice", "none", "--response-schema", "schema.json").code == 0
    assert [json.loads(row["content"]) for row in read_rows(OUT)] == [{"done": True}] * 2


def write_padded_rows():
    book = tool("book", ["note"], note={"type": "string", "nullable": True}, seats={"type": "integer"})
    tide = tool("tide", port={"type": "string"}, seats={"type": "number"})
    calls = [("book", {"note": None, "seats": 2}, {"ok": True}), ("tide", {"port": "Oban", "seats": 0.5}, {"at": 9})]
    rows = [
        {
            "messages": [
                *user("Hi"),
                {"role": "assistant", "tool_calls": [{"function": {"name": name, "arguments": arguments}}]},
                {"role": "tool", "tool_responses": [{"name": name, "response": result}]},
            ],
            "tools": [book, tide],
        }
        for name, arguments, result in calls
    ]
    pq.write_table(pa.Table.from_pylist(rows), "in.parquet")
    return rows


@pytest.mark.parametrize("has_own_tools", [True, False])
def test_parquet_loses_its_padding_and_nothing_else(command, has_own_tools):
    rows = write_padded_rows()
    file = RowFile(Path("in.parquet"), Columns(("messages",), ("tools",) if has_own_tools else ()))
    for row, record in zip(rows, file, strict=True):
        messages, tools = read_row(record, None, None if has_own_tools else read_tools(row["tools"]))
        assert typed(messages) == typed(row["messages"]) and tools == (row["tools"] if has_own_tools else None)


def test_a_run_on_parquet_that_the_last_release_began_resumes(command):
    write_padded_rows()
    OUT.write_bytes(Path(__file__).with_name("output_v1_from_parquet.jsonl").read_bytes())
    assert "1 were there" in command("batch", "in.parquet", OUT, "--model", "demo", "--max-new-tokens", 4).err
