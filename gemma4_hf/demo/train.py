"""Trains the toy from scratch: `python -m gemma4_hf.demo.train FOLDER`. Seeded, and meant for a CPU."""

import argparse
import json
import random
import re
import string
from pathlib import Path
from typing import Any

import torch
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers
from transformers import Gemma4ForCausalLM, Gemma4TextConfig, PreTrainedTokenizerFast, get_cosine_schedule_with_warmup
from transformers.utils.chat_template_utils import get_json_schema

from ..hooks.place import FIRST_BYTE
from ..parsing.markers import END_IDS, MARKERS, RESPONSE, RESPONSE_END, TURN, TURN_END
from . import CHECKPOINT, add, get_weather
from .exchanges import PHRASES, SYSTEM_PROMPTS, random_exchange, to_messages

TOOLS = {tool.__name__: get_json_schema(tool) for tool in (get_weather, add)}
FORMAT_WORDS = ("system", "user", "model", "thought", "call", "response", "declaration", "value", "celsius", "sky")
WORD = r"[A-Za-z_]+"
BATCH_SIZE = 16
IGNORED = -100
# Saved as written, since every supported transformers version reads these names, but each writes its own.
ARCHITECTURE: dict[str, Any] = {
    "hidden_size": 64,
    "intermediate_size": 128,
    "num_hidden_layers": 3,
    "layer_types": ["sliding_attention", "sliding_attention", "full_attention"],
    "sliding_window": 128,
    "num_attention_heads": 4,
    "num_key_value_heads": 4,
    "head_dim": 16,
    "global_head_dim": 16,
    "hidden_size_per_layer_input": 0,
}


def build_tokenizer() -> PreTrainedTokenizerFast:
    """Known words are one token each, and others are spelt out. Markers and bytes have Gemma 4's ids."""
    markers = {marker.id: str(marker) for marker in MARKERS.values() if marker.id < FIRST_BYTE}
    tokens = [markers.get(index, f"<unused{index}>") for index in range(FIRST_BYTE)]
    tokens += [f"<0x{byte:02X}>" for byte in range(256)]
    words = re.findall(WORD, " ".join([*PHRASES, *FORMAT_WORDS, json.dumps(TOOLS)]))
    pieces = {*string.ascii_letters, *string.digits, *string.punctuation, "\n", "▁", *words}
    tokens += sorted(pieces | {word.lower() for word in words} | {f"▁{word}" for word in words if len(word) > 1})
    vocabulary = {token: index for index, token in enumerate(tokens)}
    backend = Tokenizer(models.BPE(vocabulary, [], unk_token="<unk>", byte_fallback=True, ignore_merges=True))
    backend.normalizer = normalizers.Replace(" ", "▁")
    backend.pre_tokenizer = pre_tokenizers.Split(Regex(f"▁?{WORD}"), "isolated")
    backend.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    backend.add_special_tokens(list(markers.values()))
    named = {f"{name}_token": f"<{name}>" for name in ("pad", "eos", "bos", "unk", "mask")}
    template = Path(CHECKPOINT, "chat_template.jinja").read_text(encoding="utf-8")
    return PreTrainedTokenizerFast(tokenizer_object=backend, chat_template=template, padding_side="left", **named)


def random_conversation(tokenizer: PreTrainedTokenizerFast, rng: random.Random, earlier_turns: int) -> list[int]:
    tools = rng.sample(list(TOOLS), rng.choice((0, 1, 1, 2, 2, 2, 2, 2, 2, 2)))
    thinking = rng.random() < 0.6
    messages = [{"role": "system", "content": rng.choice(SYSTEM_PROMPTS)}] if rng.random() < 0.2 else []
    for _ in range(earlier_turns + 1):
        messages += to_messages(random_exchange(rng), tools, thinking, rng)
    declared: Any = [TOOLS[name] for name in tools]
    ids: Any = tokenizer.apply_chat_template(messages, tools=declared, enable_thinking=thinking, return_dict=False)
    return list(ids)


def labels_for(ids: list[int]) -> list[int]:
    """Only what the model writes after the last question is learnt."""
    labels, written = [IGNORED] * len(ids), True
    header = len(ids) - 1 - ids[::-1].index(TURN.id)
    for position in range(header + 3, len(ids)):
        if written:
            labels[position] = ids[position]
        written = ids[position] == RESPONSE_END.id or (written and ids[position] not in (RESPONSE.id, TURN_END.id))
    return labels


def train(folder: Path, steps: int, seed: int = 0) -> None:
    rng = random.Random(seed)
    torch.manual_seed(seed)
    tokenizer = build_tokenizer()
    settings = {**ARCHITECTURE, "vocab_size": len(tokenizer), "vocab_size_per_layer_input": len(tokenizer)}
    model = Gemma4ForCausalLM(Gemma4TextConfig(**settings))
    optimizer = torch.optim.AdamW(model.parameters(), lr=3e-3, betas=(0.9, 0.98))
    schedule = get_cosine_schedule_with_warmup(optimizer, steps // 30, steps)
    for step in range(steps):
        earlier_turns = rng.choice((0, 0, 0, 0, 1, 1, 2))  # the same for a whole batch, to waste less on padding
        rows = [random_conversation(tokenizer, rng, earlier_turns) for _ in range(BATCH_SIZE)]
        width = max(map(len, rows))
        ids = torch.tensor([row + [0] * (width - len(row)) for row in rows])
        labels = torch.tensor([labels_for(row) + [IGNORED] * (width - len(row)) for row in rows])
        loss = model(input_ids=ids, labels=labels, use_cache=False).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
        if step % 100 == 0:
            print(f"step {step} of {steps}: loss {loss.item():.3f}", flush=True)
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    config = {"architectures": ["Gemma4ForCausalLM"], "model_type": "gemma4_text", "dtype": "float32", **settings}
    generation = {"bos_token_id": 2, "pad_token_id": 0, "eos_token_id": END_IDS, "do_sample": False}
    for name, content in (("config.json", config), ("generation_config.json", generation)):
        (folder / name).write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    command = argparse.ArgumentParser(description=__doc__)
    command.add_argument("folder", type=Path)
    command.add_argument("--steps", type=int, default=5000)
    options = command.parse_args()
    torch.set_num_threads(1)  # sums in a fixed order, so that a seed gives the same weights again
    train(options.folder, options.steps)
