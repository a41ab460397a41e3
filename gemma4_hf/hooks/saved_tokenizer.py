"""Finding the vocabulary of the model that is generating, for a streamer that was given no tokenizer.

A model remembers its name, but not the revision, cache folder, subfolder or adapter that it came from.
"""

import gc
import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from huggingface_hub import constants
from transformers import PreTrainedTokenizerBase
from transformers.utils.hub import cached_file

from ..core.internals import generate_local
from ..core.threads import ForkSafeLock
from ..core.types import Model
from ..parsing.vocabulary import Vocabulary, vocabulary_of

_FILE = "tokenizer.json"
_PASS_ONE = "Pass one: Gemma4Streamer(tokenizer)."
_searched: WeakKeyDictionary[Any, Vocabulary] = WeakKeyDictionary()
_searching = ForkSafeLock()


def saved_vocabulary() -> Vocabulary:
    model = generate_local("self")
    if model is None:
        raise ValueError(f"No model is generating, so the streamer can't find its tokenizer. {_PASS_ONE}")
    with _searching:
        return _vocabulary_for(model)


def _vocabulary_for(model: Model) -> Vocabulary:
    name = str(model.name_or_path or "")
    if name and Path(name, _FILE).is_file() and not hasattr(model, "peft_config"):
        return _from_file(Path(name, _FILE))
    if model not in _searched:
        if (found := next(_search(model, name), None) if name else None) is None:
            raise ValueError(f"No {_FILE} is saved with the model {name!r}. {_PASS_ONE}")
        _searched[model] = found
    return _searched[model]


def _search(model: Model, name: str) -> Iterator[Vocabulary]:
    """Surest first. The tokenizer that made the prompt is nearly always still in memory."""
    loaded = [thing for thing in gc.get_objects() if issubclass(type(thing), PreTrainedTokenizerBase)]
    sources = [(str(tokenizer.name_or_path), tokenizer) for tokenizer in reversed(loaded)]
    if hasattr(model, "peft_config"):
        yield from _gemmas(one for source, one in sources if Path(source, "adapter_config.json").is_file())
    yield from _gemmas(one for source, one in sources if source == name)
    for folder in _folders(name, getattr(model.config, "_commit_hash", None)):
        yield from map(_from_file, [*folder.glob(_FILE), *sorted(folder.glob(f"*/{_FILE}"))])
    size = model.config.get_text_config().vocab_size
    yield from _gemmas(one for _, one in sources if 0 <= size - len(one) < 128)  # embeddings are often padded
    if _hub_folder(name).is_dir():  # which shows that the name is the hub's, and not a folder that has since moved
        with suppress(OSError, ValueError):
            yield _from_file(Path(cached_file(name, _FILE) or ""))


def _gemmas(tokenizers: Iterator[Any]) -> Iterator[Vocabulary]:
    for tokenizer in tokenizers:
        with suppress(TypeError, ValueError):
            yield vocabulary_of(tokenizer)


def _folders(name: str, commit: str | None) -> Iterator[Path]:
    if Path(name).is_dir():
        yield Path(name)
        return
    weights, default = _mapped_files(), _hub_folder(name)
    elsewhere = {folder for file in weights for folder in file.parents if folder.name == default.name}
    for repository in [*elsewhere, default]:
        main = repository / "refs" / "main"
        wanted = commit or (main.read_text().strip() if main.is_file() else None)
        snapshots = sorted(repository.glob("snapshots/*"), key=lambda snapshot: snapshot.name != wanted)
        files = (file for snapshot in snapshots for file in snapshot.rglob("*.safetensors"))
        yield from (file.parent for file in files if file.resolve() in weights)
        yield from snapshots


def _hub_folder(name: str) -> Path:
    return Path(constants.HF_HUB_CACHE, "--".join(["models", *name.split("/")]))


def _mapped_files() -> set[Path]:
    """On Linux, weights that stayed on the CPU still show which files they came from."""
    with suppress(OSError):
        return set(map(Path, re.findall(r" (/.*/models--.*)", Path("/proc/self/maps").read_text(errors="ignore"))))
    return set()


def _from_file(path: Path) -> Vocabulary:
    return _read_vocabulary(os.path.abspath(path), path.stat().st_mtime_ns)


@lru_cache(maxsize=8)
def _read_vocabulary(path: str, _modified: int) -> Vocabulary:
    text = Path(path).read_text(encoding="utf-8")

    def section(pattern: str) -> object:
        # Most of the file is merges, which decoding doesn't need.
        found = re.search(pattern, text)
        return json.JSONDecoder().raw_decode(text, found.end())[0] if found else None

    pieces, added = section(r'"vocab":\s*(?=\{)'), section(r'"added_tokens":\s*(?=\[)')
    tokens = {index: token for token, index in pieces.items()} if isinstance(pieces, dict) else {}
    tokens.update({token["id"]: token["content"] for token in added} if isinstance(added, list) else {})

    def look_up(token_id: int) -> str | None:
        if token_id not in tokens:
            warnings.warn(f"{path} has no token {token_id}, so it is left out. {_PASS_ONE}", stacklevel=1)
        return tokens.get(token_id)

    return Vocabulary(look_up, path, size=len(pieces) if isinstance(pieces, dict) else 0)
