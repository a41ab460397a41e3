"""A small batch run, and its check."""

import json
import os
import subprocess
import sys
from pathlib import Path

from ..support import read_rows

ARGUMENTS = ["batch", "in.jsonl", "out.jsonl", "--model", "demo", "--tools", "tools.py", "--batch-size", "2"]
OUT = Path("out.jsonl")


def write_sums(count):
    Path("in.jsonl").write_text(
        "".join(json.dumps({"id": n, "prompt": f"What is {n} plus 7?"}) + "\n" for n in range(count))
    )


def check_sums(count):
    rows = read_rows(OUT)
    assert [(row["index"], json.loads(row["tool_calls"])[0]["arguments"]["a"]) for row in rows] == [
        (n, n) for n in range(count)
    ]


def in_two_processes(arguments, tmp_path):
    """What each printed, which includes the lines of the records that it answered."""
    worker = f"""
import os, torch.distributed
from gemma4_hf.batch import answering
from gemma4_hf.cli import app
torch.distributed.init_process_group("gloo", "file://{tmp_path}/rendezvous", rank=int(os.environ["RANK"]), world_size=2)
answer = answering.Answerer.answer
answering.Answerer.answer = lambda self, records: print(*(record.line for record in records)) or answer(self, records)
app.main()
"""
    common = {
        **os.environ,
        "WORLD_SIZE": "2",
        "LOCAL_WORLD_SIZE": "2",
        "GLOO_SOCKET_IFNAME": "lo",
        "CUDA_VISIBLE_DEVICES": "",
        "OMP_NUM_THREADS": "1",
    }
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", worker, *map(str, arguments)],
            env={**common, "RANK": rank, "LOCAL_RANK": rank},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    try:
        printed = [process.communicate(timeout=180)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    return printed
