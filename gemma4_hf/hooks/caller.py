"""What a hook can learn about the `generate()` that called it. It is handed only ids, so the rest is on the stack."""

import json
import os
import re
import sys
from functools import lru_cache
from types import FrameType

from transformers.utils.hub import cached_file

from ..parsing.vocabulary import Vocabulary

_PASS_ONE = "Pass one: Gemma4Streamer(tokenizer)."


def generate_frame() -> FrameType | None:
    """The innermost running `generate()` of a transformers model."""
    frame: FrameType | None = sys._getframe(1)
    while frame and not (frame.f_code.co_name == "generate" and hasattr(frame.f_locals.get("self"), "name_or_path")):
        frame = frame.f_back
    return frame


def prompt_length() -> int | None:
    frame = generate_frame()
    ids = frame.f_locals.get("input_ids") if frame else None
    return None if ids is None else int(ids.shape[-1])


def saved_vocabulary() -> Vocabulary:
    """The vocabulary saved with the model that is generating."""
    frame = generate_frame()
    if frame is None:
        raise ValueError(f"No model is generating, so the streamer can't find its tokenizer. {_PASS_ONE}")
    model = frame.f_locals["self"]
    path = _tokenizer_file(str(model.name_or_path or ""), getattr(model.config, "_commit_hash", None))
    if path is None:
        raise ValueError(f"No tokenizer.json is saved with the model {model.name_or_path!r}. {_PASS_ONE}")
    return _read_vocabulary(path, os.stat(path).st_mtime_ns)


def _tokenizer_file(name: str, commit: str | None) -> str | None:
    if os.path.isfile(path := os.path.join(name, "tokenizer.json")) and name:
        return os.path.abspath(path)
    if not name or os.path.isdir(name):
        return None
    # Only a commit shows that the name is on the hub, and not a folder that has since moved.
    for local_only in (True, False) if commit else (True,):
        try:
            return cached_file(name, "tokenizer.json", revision=commit, local_files_only=local_only)
        except (OSError, ValueError):
            continue
    return None


@lru_cache(maxsize=8)
def _read_vocabulary(path: str, _modified: int) -> Vocabulary:
    with open(path, encoding="utf-8") as file:
        text = file.read()

    def section(pattern: str) -> object:
        # Most of the file is merges, which decoding doesn't need.
        found = re.search(pattern, text)
        return json.JSONDecoder().raw_decode(text, found.end())[0] if found else None

    pieces, added = section(r'"vocab":\s*(?=\{)'), section(r'"added_tokens":\s*(?=\[)')
    tokens = {index: token for token, index in pieces.items()} if isinstance(pieces, dict) else {}
    tokens.update({token["id"]: token["content"] for token in added} if isinstance(added, list) else {})
    return Vocabulary(tokens.get, path)
