"""Random models with Gemma 4's layouts, the real turns that they are scripted to write, and what those cost."""

import textwrap
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import torch
import transformers
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import Gemma4ForCausalLM, Gemma4TextConfig

from gemma4_hf import PromptCache, build_prompt, stream
from gemma4_hf.core.internals import CACHE_KEYWORD
from gemma4_hf.parsing.markers import DELIMITER

from .support import read_rows

GOOGLE = {"do_sample": True, "temperature": 1.0, "top_k": 64, "top_p": 0.95}
ENDS = [1, 106, 50]


def encode(tokenizer, text: str) -> list[int]:
    """Without the tests' shorthand, since real text may hold its signs."""
    return tokenizer.encode(text, add_special_tokens=False)


class Turn(NamedTuple):
    messages: list
    tools: list | None
    text: str
    thinking: bool = False
    conversation: str = ""

    def prompt(self, tokenizer):
        return build_prompt(tokenizer, self.messages, tools=self.tools, thinking=self.thinking)

    def scripted(self, tokenizer) -> dict:
        """The options that make `generate()` write it."""
        ids = encode(tokenizer, self.text)
        return {"logits_processor": [Script(ids)], "max_new_tokens": len(ids), "eos_token_id": ENDS}


def real_turns(data: Path) -> list[Turn]:
    return [
        Turn(row["messages"][: turn["index"]], row["tools"], turn["text"], row["thinking"], row["id"])
        for row in read_rows(data / "conversations.jsonl")
        for turn in row["turns"]
    ]


def bfcl_turns(data: Path) -> list[Turn]:
    return [
        Turn(row["messages"], row["tools"], row["text"], False, row["id"]) for row in read_rows(data / "bfcl.jsonl")
    ]


def rewritten_file() -> Turn:
    lines = Path(textwrap.__file__).read_text(encoding="utf-8").split("\n")[60:260]
    changed = ["    changed = compute(value)" if number % 70 == 30 else line for number, line in enumerate(lines)]
    tool = {"name": "write", "parameters": {"properties": {"text": {"type": "string"}}, "required": ["text"]}}
    call = f"<|tool_call>call:write{{text:{DELIMITER}{chr(10).join(changed)}{DELIMITER}}}<tool_call|><|tool_response>"
    return Turn([{"role": "user", "content": "\n".join(lines)}], [tool], call)


def _config(layers: int, width: int, **changes) -> Gemma4TextConfig:
    settings = {
        "num_hidden_layers": layers,
        "layer_types": (["sliding_attention"] * 4 + ["full_attention"]) * (layers // 5),
        "num_kv_shared_layers": layers * 4 // 7 // 5 * 5,
        "hidden_size": width,
        "intermediate_size": 4 * width,
        "hidden_size_per_layer_input": 0,
        "num_attention_heads": 4,
        "num_key_value_heads": 1,
        "head_dim": width // 4,
        "global_head_dim": width // 4,
    }
    return Gemma4TextConfig(**settings | changes)


def stand_in(layers: int, width: int, dtype: torch.dtype = torch.float32, **changes):
    """E2B's layout: four sliding layers and then a full one, with the later layers sharing keys and values."""
    torch.manual_seed(0)
    return Gemma4ForCausalLM(_config(layers, width, **changes)).to(dtype).eval()


class Script:
    """Makes the model write these ids."""

    def __init__(self, ids: list[int]) -> None:
        self.ids, self.start = ids, None

    def at(self, position: int) -> int:
        return self.ids[min(position - self.start, len(self.ids) - 1)]

    def __call__(self, input_ids, scores):
        if self.start is None:
            self.start = input_ids.shape[1]
        scores = scores.clone()
        scores[:, self.at(input_ids.shape[1])] = 1000
        return scores


class Counting(TorchDispatchMode):
    """Of the operations that would launch a kernel. In inference mode they arrive whole, as a GPU gets `rms_norm`."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **kwargs or {})
        is_cast = operation.overloadpacket is torch.ops.aten.to and result is not args[0]
        self.counts[operation.overloadpacket.__name__] += is_cast or not operation.is_view
        return result


def operations_in_a_step(model):
    ids = torch.ones(1, 8, dtype=torch.long, device="meta")
    cache = {CACHE_KEYWORD: transformers.DynamicCache(config=model.config)}
    with torch.inference_mode():
        model(ids, **cache)
        with Counting() as counting:
            model(ids[:, :1], **cache)
    return counting.counts


def replay(model, tokenizer, turns: list[Turn], keeps_cache: bool) -> tuple[float, float]:
    """Tokens a pass, and positions scored over tokens written."""
    kept, written, conversation, cache = [], 0, None, PromptCache(model)
    with model.lm_head.register_forward_pre_hook(lambda _, inputs: kept.append(inputs[0].shape[1])):
        for turn in turns:
            if turn.conversation != conversation and not keeps_cache:
                cache.clear()
            conversation = turn.conversation
            options = {"drafts": "always", "constrain": False, "stop_loops": False, "prompt_cache": cache}
            options["prefill_chunk_size"] = 4096  # so that the count doesn't depend on the device
            written += ours(model, tokenizer, turn, **turn.scripted(tokenizer), **options).completion_tokens
    return written / len(kept), sum(kept) / written


def ours(model, tokenizer, turn: Turn, **options):
    return stream(model, tokenizer, turn.messages, tools=turn.tools, thinking=turn.thinking, **options).reply


def stock(model, tokenizer, turn: Turn, **options):
    return model.generate(**turn.prompt(tokenizer), **options)
