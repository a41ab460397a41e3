"""A checkpoint with E2B's layout, vocabulary and processor, but narrow and random, in a made-up hub cache."""

import json

import transformers

from .models import multimodal_model
from .support import shared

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
