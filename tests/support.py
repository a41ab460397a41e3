"""Helpers for the tests: the shared data, shorthand for markers, and checks of events. None needs torch."""

import json
import os
import re
import threading
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import strategies as st

from gemma4_hf import (
    ContentDelta,
    Finish,
    Parser,
    ReasoningDelta,
    ToolCallDelta,
    ToolCallEnd,
    ToolCallError,
    ToolCallStart,
    parse,
)
from gemma4_hf.parsing.markers import MARKERS

ROOT = Path(__file__).parent.parent
NEW_TURN = "<|turn>model\n"


def unmarked_text(**sizes):
    """Hypothesis also draws the strings of whatever source is loaded, and that has markers and their shorthand."""
    return st.text(**sizes).filter(lambda text: not any(marker in g(text) for marker in MARKERS))


def g(text):
    """Shorthand for Gemma's markers: § is the string delimiter, and ⟦ ⟧ enclose a call."""
    return text.replace("§", '<|"|>').replace("⟦", "<|tool_call>call:").replace("⟧", "<tool_call|>")


def encode(tokenizer, text):
    return tokenizer.encode(g(text), add_special_tokens=False)


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        unavailable(f"needs ../shared/data/{name}")
    return path


def join_turns():
    """Wait until no turn is being generated."""
    for thread in threading.enumerate():
        if thread.name == "gemma4-generate":
            thread.join()


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def read_rows(path):
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


CASES = read_rows(ROOT / "tests" / "cases.jsonl")


@cache
def google_template(version):
    return (
        Path(find_spec("trl").origin).with_name("chat_templates").joinpath(f"gemma4_{version}.jinja").read_text("utf-8")
    )


def tool(name="f", /, required=(), **properties):
    return {"name": name, "parameters": {"type": "object", "properties": properties, "required": list(required)}}


def written_call(arguments, reasoning="", name="f"):
    """A call as Google's template writes it."""
    render_jinja_template = pytest.importorskip("transformers.utils.chat_template_utils").render_jinja_template

    calls = [{"function": {"name": name, "arguments": arguments}}]
    message = {"role": "assistant", "reasoning": reasoning, "tool_calls": calls}
    (text,), _ = render_jinja_template([[*user("."), message]], chat_template=google_template("v5"), bos_token="")
    return text.partition(NEW_TURN)[2]


def user(text):
    return [{"role": "user", "content": text}]


def typed(value):
    """Equal only for equal types: 1 is not 1.0 or True."""
    return json.dumps(value, sort_keys=True)


def summary(reply):
    calls = [{"name": call.name, "arguments": call.arguments} for call in reply.tool_calls]
    return typed(
        {
            "reasoning": reply.reasoning,
            "content": reply.content,
            "tool_calls": calls,
            "invalid_calls": len(reply.invalid_calls),
        }
    )


def in_full(reply):
    return (
        summary(reply),
        [call.repairs for call in reply.tool_calls],
        reply.invalid_calls,
        reply.finish_reason,
        reply.raw,
    )


def check_events(events):
    """Assert that the deltas add up to the reply, and return it."""
    *events, finish = events
    assert isinstance(finish, Finish)
    reply, texts, arguments, ended = finish.reply, {ReasoningDelta: "", ContentDelta: ""}, [], []
    for event in events:
        match event:
            case ReasoningDelta(text) | ContentDelta(text):
                assert text
                texts[type(event)] += text
            case ToolCallStart(index):
                assert index == len(arguments)
                arguments.append("")
            case ToolCallDelta(index, text):
                arguments[index] += text
            case ToolCallEnd(index, call):
                assert typed(json.loads(arguments[index])) == typed(call.arguments)
                ended.append(call)
            case ToolCallError(index, call):
                assert call.reason and call.raw and call in reply.invalid_calls
                if index is not None:
                    assert arguments[index].startswith("{")
                    with pytest.raises(json.JSONDecodeError):
                        json.JSONDecoder().raw_decode(arguments[index])
    assert (texts[ReasoningDelta] or None, texts[ContentDelta], ended) == (
        reply.reasoning,
        reply.content,
        reply.tool_calls,
    )
    return reply


def events_of(chunks, **options):
    parser = Parser(**options)
    events = [
        event for chunk in chunks for event in (parser.feed if isinstance(chunk, str) else parser.feed_ids)(chunk)
    ]
    return events + parser.close()


def blocks(sequence, rng, longest=12):
    start = 0
    while start < len(sequence):
        size = rng.randint(1, longest)
        yield sequence[start : start + size]
        start += size


def read(text, prompt=NEW_TURN, **options):
    """Parse shorthand whole and by character, check that both agree, and return the reply."""
    text, prompt = g(text), g(prompt)
    reply = parse(text, prompt=prompt, **options)
    for chunks in ([text], text):
        assert in_full(check_events(events_of(chunks, prompt=prompt, **options))) == in_full(reply)
    return reply
