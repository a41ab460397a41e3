import ast
from importlib.util import resolve_name

import gemma4_hf

from .support import ROOT

LAYERS = """core tools parsing files prompts grammar display hooks decoding demo loading generation chat pipelines
    serving interop batch training evaluation cli""".split()  # noqa: SIM905


def test_every_public_name_imports():
    assert all(getattr(gemma4_hf, name) for name in gemma4_hf.__all__)
    assert set(gemma4_hf._LAZY) <= set(gemma4_hf.__all__) <= set(dir(gemma4_hf))


def test_imports_point_one_way():
    pairs = set()
    for path in (ROOT / "gemma4_hf").rglob("*.py"):
        package, user = path.parent.relative_to(ROOT).parts, path.relative_to(ROOT).parts[1].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level and node.module and not user.startswith("__"):
                pairs.add((user, resolve_name("." * node.level + node.module, ".".join(package)).split(".")[1]))
    assert {("chat", "generation"), ("pipelines", "prompts")} <= pairs
    assert [(user, used) for user, used in pairs if LAYERS.index(user) < LAYERS.index(used)] == []
