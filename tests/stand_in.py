"""A checkpoint with E2B's layout, vocabulary and processor, but narrow and random, in a made-up hub cache."""

import json
import lzma
import shutil
import sys
import tempfile
from pathlib import Path

import transformers

from .models import multimodal_model
from .support import google_template, shared

NAME = "google/gemma-4-E2B-it"
_COMMIT = "0" * 40
_LAYOUT = {
    "num_hidden_layers": 35,
    "layer_types": (["sliding_attention"] * 4 + ["full_attention"]) * 7,
    "num_kv_shared_layers": 20,
    "sliding_window": 512,
    "hidden_size_per_layer_input": 2,
    "use_double_wide_mlp": True,
}


def save_tokenizer(folder):
    source = shared("tokenizer")
    (folder / "tokenizer.json").write_bytes(lzma.decompress((source / "tokenizer.json.xz").read_bytes()))
    shutil.copyfile(source / "tokenizer_config.json", folder / "tokenizer_config.json")
    (folder / "chat_template.jinja").write_text(google_template("v5"), encoding="utf-8")


def save_stand_in(cache, tokenizer):
    repository = cache / f"models--{NAME.replace('/', '--')}"
    folder = repository / "snapshots" / _COMMIT
    multimodal_model(262_144, **_LAYOUT).save_pretrained(folder)
    parts = transformers.Gemma4AudioFeatureExtractor(), transformers.Gemma4ImageProcessor()
    video = transformers.Gemma4VideoProcessor()
    transformers.Gemma4Processor(*parts, tokenizer, video, chat_template=tokenizer.chat_template).save_pretrained(
        folder
    )
    google = json.loads((shared("tokenizer") / "generation_config.json").read_text())
    brief = {"sequence_bias": [[[106], 2.5]], "max_new_tokens": 24}  # a random model would never end its turn
    (folder / "generation_config.json").write_text(json.dumps(google | brief))
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(_COMMIT)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        save_tokenizer(Path(scratch))
        save_stand_in(Path(sys.argv[1]), transformers.AutoTokenizer.from_pretrained(scratch))
