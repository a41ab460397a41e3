import io
import signal
import sys
from importlib.util import find_spec
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from .support import read_rows, shared

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

if find_spec("torch"):
    from .fixtures import *  # noqa: F403
else:

    @pytest.fixture
    def tokenizer():
        pytest.skip("needs torch and transformers")

    real_tokenizer = tokenizer


@pytest.fixture(scope="session")
def recorded():
    return read_rows(shared("recorded.jsonl"))


_TOOLS = '''
from os.path import join


def add(a: int, b: int) -> int:
    """Add two numbers.

    Args:
        a: The first number.
        b: The second number.
    """
    return a + b


def _helper():
    pass
'''


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run `gemma4-hf` in this process, in a folder that holds `tools.py`."""
    from gemma4_hf.cli.app import main

    monkeypatch.chdir(tmp_path)
    (tmp_path / "tools.py").write_text(_TOOLS)

    def command(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["gemma4-hf", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ending.value.code, out=out, err=err)

    return command


@pytest.fixture(scope="session", autouse=True)
def _interruptible():
    """A shell starts a background job with SIGINT ignored, and the job's children inherit that."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)
