"""Importing what only some users install."""

from importlib import import_module
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install it with: pip install {_PACKAGES[extra]}"
        ) from error


_PACKAGES = {
    "langchain": "langchain-core",
    "mcp": '"mcp>=2.4"',
    "media": "pillow soundfile soxr",
    "openai": "openai",
    "parquet": "pyarrow",
}
