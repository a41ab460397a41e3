"""Real conversations, with their real prompts, through the line that must always work."""

import json
import os

import torch

from gemma4_hf import Gemma4Streamer, build_prompt

from ..models import Script
from ..support import read_rows, shared, typed


def recorded_calls(message):
    calls = [call["function"] for call in message.get("tool_calls") or ()]
    return [(one["name"], json.loads(given) if isinstance(given := one["arguments"], str) else given) for one in calls]


def test_real_turns_give_their_recorded_thoughts_answers_and_calls(real_model, real_tokenizer):
    turns = [(row, turn) for row in read_rows(shared("conversations.jsonl")) for turn in row["turns"]]
    is_unmarked = lambda turn: turn["text"].startswith("Hass")  # noqa: E731
    every = 1 if os.environ.get("GEMMA4_REPLAY_ALL") else 40
    for row, turn in (pair for number, pair in enumerate(turns) if not number % every or is_unmarked(pair[1])):
        history, message = row["messages"][: turn["index"]], row["messages"][turn["index"]]
        inputs = build_prompt(real_tokenizer, history, tools=row["tools"], thinking=row["thinking"])
        ids, streamer = real_tokenizer.encode(turn["text"], add_special_tokens=False), Gemma4Streamer(display=False)
        with torch.inference_mode():
            real_model.generate(**inputs, streamer=streamer, logits_processor=[Script([ids])], max_new_tokens=len(ids))
        reply = streamer.reply
        calls = [(call.name, call.arguments) for call in reply.tool_calls]
        thought = message.get("reasoning_content") or message.get("reasoning") or ""
        assert (reply.reasoning or "", reply.invalid_calls) == (thought.strip(), []), row["id"]
        if is_unmarked(turn):
            assert (len(calls), reply.content) == (1, "") and message["content"].startswith(calls[0][0])
        else:
            expected = (message.get("content") or "").strip(), typed(recorded_calls(message))
            assert (reply.content, typed(calls)) == expected, row["id"]
