import io
import sys
from types import SimpleNamespace

import pytest

from gemma4_hf.cli.app import main

TOOLS = '''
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
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tools.py").write_text(TOOLS)

    def command(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "argv", ["gemma4-hf", *map(str, arguments)])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        with pytest.raises(SystemExit) as ending:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ending.value.code, out=out, err=err)

    return command
