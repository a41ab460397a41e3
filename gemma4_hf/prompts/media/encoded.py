"""The bytes behind a path, a URL or a data URL."""

import base64
import os
import re
from collections.abc import Mapping
from pathlib import Path
from string import punctuation
from urllib.parse import quote
from urllib.request import Request, urlopen

from ...core.json_values import mime_type

_DOWNLOAD_SECONDS = 60


def is_encoded(source: object) -> bool:
    """A file in some form, and not pixels or samples."""
    if isinstance(source, Mapping):  # as `datasets` gives one, undecoded
        return "array" not in source and bool(source.get("bytes") or source.get("path"))
    return isinstance(source, str | os.PathLike | bytes | bytearray)


def read_bytes(source: object) -> bytes:
    if isinstance(source, Mapping):
        source = source.get("bytes") or source["path"]
    if isinstance(source, bytes | bytearray):
        return bytes(source)
    name = str(source)
    if name.startswith("data:"):
        return base64.b64decode(name.partition(",")[2])
    if name.startswith(("http://", "https://")):
        return _download(name)
    if os.path.isfile(name):
        return Path(name).read_bytes()
    if len(name) > 64 and re.fullmatch(r"[A-Za-z0-9+/\s]+={0,2}\s*", name):
        return base64.b64decode(name)
    raise ValueError(f"there is no file {name[:200]!r}. Pass a path, a URL, or the data itself")


def _download(url: str) -> bytes:
    try:
        with urlopen(
            Request(quote(url, safe=punctuation), headers={"User-Agent": "gemma4-hf"}), timeout=_DOWNLOAD_SECONDS
        ) as response:
            return bytes(response.read())
    except OSError as error:
        raise ValueError(f"{url} can't be fetched ({error}). Download it, and pass the file") from error


def data_url(data: bytes, kind: str) -> str:
    subtype = (mime_type(data) or "/octet-stream").partition("/")[2]
    return f"data:{kind}/{subtype};base64,{base64.b64encode(data).decode()}"
