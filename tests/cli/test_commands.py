import json
import subprocess
import sys
from pathlib import Path

import peft
import pytest
from transformers import AutoModelForCausalLM

from gemma4_hf import __version__
from gemma4_hf.demo import CHECKPOINT, get_weather

from ..support import CASES, ROOT, g, typed

TEXT = g("<|channel>thought\nHé.\n<channel|>⟦add{a:§1§}⟧")
ROWS = [{"id": "a", "text": TEXT}, {"id": 2, "text": "x" * 70_000}]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)


def test_demo(command):
    result = command("demo", "What is the weather in Tromso?")
    assert "is a toy" in result.out and 'call: get_weather {"city":"Tromso"}' in result.out
    assert result.out.endswith("It is {celsius} degrees and {sky} in Tromso.\n".format(**get_weather("Tromso")))
    assert "toy" not in command("demo", "What is 1 plus 2?", "--model", CHECKPOINT).out


@pytest.mark.parametrize(("options", "answer", "runs"), [([], "y\n", True), ([], "\n", False), (["--yes"], "", True)])
def test_chat_asks_before_it_runs_a_tool(command, options, answer, runs):
    result = command(
        "chat",
        "--model",
        "demo",
        "--tools",
        "tools.py",
        "--max-new-tokens",
        40,
        *options,
        stdin=f"What is 19 plus 23?\n{answer}".encode(),
    )
    assert (result.code, "result: 42" in result.out, "[y/N]" in result.out) == (0, runs, not options)


def test_ctrl_c_ends_the_turn_and_not_the_chat(command):
    tools = Path("tools.py")
    tools.write_text(
        tools.read_text().replace(
            "return a + b", "import signal; a or signal.raise_signal(signal.SIGINT); return a + b"
        )
    )
    result = command("chat", "--model", "demo", "--tools", tools, "-y", stdin=b"What is 0 plus 5?\nWhat is 2 plus 5?\n")
    assert result.out.index("(interrupted)") < result.out.index("result: 7")


def test_parse_reads_every_case(command):
    for row, line in zip(CASES, command("parse", ROOT / "tests" / "cases.jsonl").out.splitlines(), strict=True):
        parsed = json.loads(line)
        assert (parsed["id"], parsed["content"]) == (row["id"], row["expect"]["content"])
        assert typed([call["arguments"] for call in parsed["tool_calls"]]) == typed(
            [call["arguments"] for call in row["expect"]["tool_calls"]]
        )


def test_parse_text_with_tools(command):
    parsed = json.loads(command("parse", "--tools", "tools.py", stdin=TEXT.encode()).out)
    assert (parsed["reasoning"], parsed["tool_calls"]) == (
        "Hé.",
        [{"name": "add", "arguments": {"a": 1}, "repairs": ["schema_scalar"]}],
    )


@pytest.mark.parametrize(
    "saved",
    [
        LINES.encode("utf-8-sig"),
        LINES.encode("utf-16"),
        LINES.encode("utf-16-be"),
        ("\n" + LINES).replace("\n", "\r\n\r\n").encode(),
        LINES.rstrip().encode(),
        json.dumps(ROWS).encode(),
        json.dumps(ROWS, indent=2).encode("utf-16"),
        "\n".join(json.dumps(row, indent=2) for row in ROWS).encode(),
    ],
    ids=[
        "bom",
        "utf-16",
        "utf-16 without bom",
        "crlf and blanks",
        "no last newline",
        "array",
        "indented array",
        "indented rows",
    ],
)
def test_files_as_people_save_them(command, saved):
    Path("in.jsonl").write_bytes(saved)
    clean = command("parse", stdin=LINES.encode())
    assert len(clean.out.splitlines()) == 2 and command("parse", "in.jsonl") == command("parse", stdin=saved) == clean


def test_a_bad_row_is_named_and_the_rest_go_on(command):
    result = command("parse", "--format", "jsonl", stdin=b'{"text": "\xe9"}\n\n{oops\n{"a": 1}\n{"text": "Hi"}')
    assert [line.split(";")[0][:22] for line in result.err.splitlines()] == [
        "line 1: it isn't UTF-8",
        "line 3: it isn't JSON ",
        'line 4: it has no "tex',
    ]
    assert (result.code, json.loads(result.out.splitlines()[3])["content"]) == (1, "Hi")


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("parse missing.txt", "Can't read missing.txt"),
        ("parse broken.json", "Line 2: the JSON is broken"),
        ("demo --model ./missing", "No model at"),
        ("demo --model .", "Can't load the model"),
        ("chat --model demo --tools missing.py", "Can't read missing.py"),
        ("chat --model demo --tools bare.py", "parameter *x"),
        ("chat --model demo --tools raises.py", "ZeroDivisionError"),
        ("batch missing.jsonl out.jsonl --model demo", "Can't read missing.jsonl"),
        ("batch in.jsonl in.jsonl --model demo --overwrite", "replace the input"),
        ("batch in.jsonl missing/out.jsonl --model demo", "Can't write"),
        ("batch in.jsonl out.jsonl --model demo --tools tools.py --tool-choice sub", "names no tool"),
    ],
)
def test_a_mistake_gets_one_line(command, arguments, complaint):
    files = {
        "bare.py": "def f(*x): pass",
        "raises.py": "1 / 0",
        "in.jsonl": '{"prompt": "Hi"}',
        "broken.json": '[\n{"text": ',
    }
    for name, text in files.items():
        Path(name).write_text(text)
    result = command(*arguments.split())
    assert (result.code, result.err.count("\n")) == (1, 1) and complaint in result.err


def test_version_and_help(command):
    assert command("--version").out == f"gemma4-hf {__version__}\n"
    assert all("Example" in command(name, "--help").out for name in ("demo", "chat", "parse", "batch"))


def test_parse_starts_without_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "gemma4_hf", "parse"],
        input="Hi",
        capture_output=True,
        text=True,
        check=True,
    )
    assert json.loads(result.stdout)["content"] == "Hi" and "torch" not in result.stderr


def test_a_lora_folder_loads(command):
    lora = peft.LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj"])
    peft.get_peft_model(AutoModelForCausalLM.from_pretrained(CHECKPOINT), lora).save_pretrained("adapter")
    assert "The sum is 42" in command("demo", "What is 19 plus 23?", "--model", "adapter").out
