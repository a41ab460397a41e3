"""Importing what only some users install."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise _missing(module, extra) from error


def require_installed(extra: str, *modules: str) -> None:
    """Without importing them, which may take seconds."""
    for module in modules:
        if find_spec(module) is None:
            raise _missing(module, extra)


def _missing(module: str, extra: str) -> ImportError:
    return ImportError(f"This needs {module.partition('.')[0]}. Install it with: pip install {_PACKAGES[extra]}")


_PACKAGES = {
    "langchain": "langchain-core",
    "lora": "peft",
    "mcp": '"mcp>=2.4"',
    "media": "pillow soundfile soxr",
    "openai": "openai",
    "parquet": "pyarrow",
    "quantize": "bitsandbytes",
    "serve": "starlette uvicorn",
    "vision": "pillow torchvision",
}
