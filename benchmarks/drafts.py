"""Whole turns with and without drafts, on random stand-ins whose output is scripted."""

import json
import textwrap
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch
from transformers import Gemma4ForCausalLM, Gemma4TextConfig

from gemma4_hf import Drafts, build_prompt, stream
from gemma4_hf.generation.drafts.costs import Costs
from gemma4_hf.generation.drafts.guessing import Guesser
from gemma4_hf.hooks.tracker import common_length
from gemma4_hf.tools.tool import read_tools

from .measuring import best_of, table
from .workloads import DELIMITER, encode, prose

GOOGLE = {"do_sample": True, "temperature": 1.0, "top_k": 64, "top_p": 0.95}
ENDS = [1, 106, 50]


class Turn(NamedTuple):
    messages: list
    tools: list | None
    text: str


def stand_in(layers: int, width: int, dtype: torch.dtype):
    """E2B's layout: four sliding layers and then a full one, with the later layers sharing keys and values."""
    torch.manual_seed(0)
    config = Gemma4TextConfig(
        num_hidden_layers=layers,
        layer_types=(["sliding_attention"] * 4 + ["full_attention"]) * (layers // 5),
        num_kv_shared_layers=layers * 4 // 7 // 5 * 5,
        hidden_size=width,
        intermediate_size=4 * width,
        hidden_size_per_layer_input=0,
        num_attention_heads=4,
        num_key_value_heads=1,
        head_dim=width // 4,
        global_head_dim=width // 4,
    )
    return Gemma4ForCausalLM(config).to(dtype).eval()


class Script:
    """Makes the model write these ids, and notes when it is first asked: the prompt has then been read."""

    def __init__(self, ids: list[int]) -> None:
        self.ids, self.start = ids, None

    def __call__(self, input_ids, scores):
        if self.start is None:
            self.start, self.started = input_ids.shape[1], perf_counter()
        scores = scores.clone()
        scores[:, self.ids[min(input_ids.shape[1] - self.start, len(self.ids) - 1)]] = 1000
        return scores


def _rows(path: Path) -> list[dict]:
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def _calls(data: Path) -> list[Turn]:
    return [Turn(row["messages"], row["tools"], row["text"]) for row in _rows(data / "bfcl.jsonl")]


def _rewrite() -> Turn:
    lines = Path(textwrap.__file__).read_text(encoding="utf-8").split("\n")[60:260]
    changed = ["    changed = compute(value)" if number % 70 == 30 else line for number, line in enumerate(lines)]
    tool = {"name": "write", "parameters": {"properties": {"text": {"type": "string"}}, "required": ["text"]}}
    call = f"<|tool_call>call:write{{text:{DELIMITER}{chr(10).join(changed)}{DELIMITER}}}<tool_call|><|tool_response>"
    return Turn([{"role": "user", "content": "\n".join(lines)}], [tool], call)


def passes(tokenizer, data: Path) -> None:
    def prompted(turns):
        prompts = (build_prompt(tokenizer, turn.messages, tools=turn.tools)["input_ids"][0].tolist() for turn in turns)
        return [(prompt, turn.tools, encode(tokenizer, turn.text)) for prompt, turn in zip(prompts, turns, strict=True)]

    recorded = _rows(data / "recorded.jsonl")
    sets = {
        "BFCL calls": prompted(_calls(data)),
        "Recorded turns": [
            (encode(tokenizer, r["prompt"]), r["tools"], encode(tokenizer, r["text"])) for r in recorded
        ],
        "A rewritten file": prompted([_rewrite()]),
    }
    model, filler = stand_in(5, 16, torch.float32), prose(tokenizer, 25_000).ids[:-1] * 4
    header = ["Replayed", "Tokens a pass", "Read / written", f"Guessing, ms a pass after {len(filler):,} tokens"]
    rows = (
        [name, *_replay(model, tokenizer, turns), _guessing(tokenizer, turns, filler)] for name, turns in sets.items()
    )
    table(header, list(rows))


def _replay(model, tokenizer, turns) -> tuple[str, str]:
    reads, written, prompts = [], 0, 0
    with model.model.embed_tokens.register_forward_pre_hook(lambda _, inputs: reads.append(inputs[0].shape[1])):
        for prompt, tools, ids in turns:
            options = {"logits_processor": [Script(ids)], "max_new_tokens": len(ids), "eos_token_id": ENDS}
            drafts = Drafts(tokenizer, tools, adaptive=False)
            written += model.generate(torch.tensor([prompt]), custom_generate=drafts, **options).shape[1] - len(prompt)
            prompts += len(prompt) - 1
    return f"{written / len(reads):.2f}", f"{(sum(reads) - prompts) / written:.2f}"


def _guessing(tokenizer, turns, filler: list[int]) -> str:
    (seconds,) = best_of(5, lambda: _seconds_a_guess(tokenizer, turns, filler))
    return f"{1000 * seconds:.2f}"


def _seconds_a_guess(tokenizer, turns, filler: list[int]) -> float:
    """With no model. The guesser's set-up counts, but not the reading of tools, which a turn does with drafts off."""
    seconds = count = 0
    for prompt, declared, ids in turns:
        context, tools, started = np.array(filler + prompt), read_tools(declared) or [], perf_counter()
        guesser = Guesser(tokenizer, tools, None, context)
        while ids:
            guess = guesser.guess()
            checked = Costs().worth_checking(guess.chances, guesser.trust(guess))
            taken = common_length(guess.ids[:checked], ids) + 1
            guesser.take(ids[:taken], guess, checked)
            ids, count = ids[taken:], count + 1
        seconds += perf_counter() - started
    return seconds / count


def turns(tokenizer, data: Path, sizes=((35, 64), (15, 512))) -> None:
    texts = [row["text"] for row in _rows(data / "recorded.jsonl") if not row["expect"]["tool_calls"]]
    question = [{"role": "user", "content": "Go on."}]
    openings = (tokenizer.decode(encode(tokenizer, text)[:80]) for text in texts if len(text) > 400)
    workloads = {"calls": _calls(data)[4::12], "prose": [Turn(question, None, text) for text in openings][:4]}
    rows = []
    for layers, width in sizes:
        for dtype in (torch.float32, torch.bfloat16):
            model = stand_in(layers, width, dtype)
            name = f"{layers} layers, {model.num_parameters() / 1e6:.0f}M, {str(dtype)[6:]}"
            for way, sampling in (("greedy", {}), ("sampled", GOOGLE)):
                cells = [cell for some in workloads.values() for cell in _speed_ups(model, tokenizer, some, sampling)]
                rows.append([name, way, *cells[:3], cells[3], cells[5]])
    header = [
        "Stand-in",
        "Decoding",
        "Calls",
        "Calls, prompt included",
        "Calls by prompt lookup",
        "Prose",
        "Prose by prompt lookup",
    ]
    table(header, rows)


def _speed_ups(model, tokenizer, some: list[Turn], sampling: dict) -> list[str]:
    """Over plain generate(): of our decoding, of our whole turn, and of prompt lookup's whole turn."""

    def stock(turn, **options):
        return model.generate(**build_prompt(tokenizer, turn.messages, tools=turn.tools), eos_token_id=ENDS, **options)

    rivals = [
        stock,
        lambda turn, **options: stream(model, tokenizer, turn.messages, tools=turn.tools, **options).reply,
        lambda turn, **options: stock(turn, prompt_lookup_num_tokens=10, **options),
    ]
    whole, decoding = np.zeros(3), np.zeros(3)
    for number, turn in enumerate([some[0], *some]):  # the first warms up
        for index, rival in enumerate(rivals):
            script, started = Script(encode(tokenizer, turn.text)), perf_counter()
            rival(turn, logits_processor=[script], max_new_tokens=len(script.ids), **sampling)
            whole[index] += (perf_counter() - started) * bool(number)
            decoding[index] += (perf_counter() - script.started) * bool(number)
    return [f"{ratio:.2f}" for ratio in (decoding[0] / decoding[1], whole[0] / whole[1], whole[0] / whole[2])]
