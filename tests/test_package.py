import ast
from importlib.util import resolve_name

import gemma4_hf

from .support import ROOT

LAYERS = {"parsing": 0, "display": 1, "interop": 1, "hooks": 2, "chat": 3, "demo": 4, "cli": 5}


def test_every_public_name_imports():
    assert all(getattr(gemma4_hf, name) for name in gemma4_hf.__all__)
    assert set(gemma4_hf._LAZY) <= set(gemma4_hf.__all__) <= set(dir(gemma4_hf))


def test_imports_point_one_way():
    pairs = set()
    for path in (ROOT / "gemma4_hf").glob("*/**/*.py"):
        package = path.parent.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module:
                pairs.add((package[1], resolve_name("." * node.level + node.module, ".".join(package)).split(".")[1]))
    assert ("chat", "hooks") in pairs
    assert [(user, used) for user, used in pairs if user != used and LAYERS[user] <= LAYERS[used]] == []
