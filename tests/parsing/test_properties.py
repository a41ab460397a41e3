import random
import re
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gemma4_hf import parse

from ..support import (
    NEW_TURN,
    blocks,
    check_events,
    events_of,
    g,
    in_full,
    read,
    tool,
    typed,
    unmarked_text,
    written_call,
)
from .fuzzing import SYNTAX

keys = st.text(st.characters(categories=["L", "N"]) | st.sampled_from("_$-. "), min_size=1).map(str.strip).filter(bool)
strings = unmarked_text() | st.lists(st.sampled_from([part for part in SYNTAX if part != g("§")])).map("".join)
# With no schema, x",key:"y may be two strings that slipped, and is reported.
strings = strings.filter(lambda text: not re.search(r"""["'`],[^"'`]*:""", text))
scalars = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | strings
values = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(keys, inner), max_leaves=8)
arguments = st.dictionaries(keys, values, max_size=4)


@given(arguments)
def test_arguments_rendered_by_googles_template_come_back_equal(arguments):
    text = written_call(arguments)
    for reply in (parse(text), check_events(events_of(text))):
        (call,) = reply.tool_calls
        assert (typed(call.arguments), call.repairs) == (typed(arguments), ())


@given(arguments)
@settings(max_examples=40)
def test_a_prefix_of_a_call_gives_that_call_or_none(arguments):
    text = written_call(arguments)
    for end in range(len(text)):
        assert [typed(call.arguments) for call in parse(text[:end]).tool_calls] in ([], [typed(arguments)])


@given(st.lists(st.sampled_from([*SYNTAX, "<turn|>"]), max_size=30), st.integers(0, 30), st.booleans(), st.booleans())
@settings(max_examples=1500)
def test_any_mix_parses_the_same_in_any_chunking(parts, prefill, strict, with_tools):
    prefill = prefill if prefill < 8 else 0
    text, prompt = "".join(parts[prefill:]), NEW_TURN + "".join(parts[:prefill])
    options = {"strict": strict, "tools": [tool(a={"type": "integer"}, b={"type": "string"})] if with_tools else None}
    chunked = check_events(events_of(blocks(text, random.Random(0)), prompt=prompt, **options))
    assert in_full(chunked) == in_full(read(text, prompt, **options))


words = st.text("abc_", min_size=1)
plain_values = st.recursive(
    st.integers() | st.booleans() | st.text('ab ,:{}"\n').filter(lambda text: '",' not in text),
    lambda inner: st.lists(inner) | st.dictionaries(words, inner),
    max_leaves=6,
)


@given(st.dictionaries(words, plain_values), words)
def test_we_agree_with_transformers_on_well_formed_output(real_tokenizer, arguments, reasoning):
    if not hasattr(real_tokenizer, "get_response_parser"):
        pytest.skip("this transformers has no parser for response templates")
    text = written_call(arguments, reasoning)
    theirs, ours = real_tokenizer.parse_response(text, prefix=NEW_TURN), parse(text)
    assert (theirs["thinking"].strip(), typed(theirs["tool_calls"][0]["function"]["arguments"])) == (
        ours.reasoning,
        typed(ours.tool_calls[0].arguments),
    )


@pytest.mark.parametrize(
    "start", ["", "<|channel>", "thought\n", "call:", "⟦", "⟦f{", "⟦f{a:", "⟦f{a:§", "⟦f{a:'", "⟦f{}"]
)
@pytest.mark.parametrize("unit", ["[", "<", "1", " ", ",a", "}", "§", "\ncall:f{}"])
def test_hostile_shapes_take_a_linear_number_of_steps(start, unit):
    check_linear(start, unit)


def test_a_call_full_of_doubtful_strings_is_read_ahead_once():
    check_linear("⟦f{a:[", '§x",§,', "1]}⟧")


def check_linear(start, unit, end=""):
    """Counts function calls. The benchmarks time the hostile shapes at a megabyte."""

    def steps(count):
        text, calls = g(start + unit * count + end), []
        sys.setprofile(lambda *_: calls.append(None))
        try:
            events_of(text[at : at + 7] for at in range(0, len(text), 7))
        finally:
            sys.setprofile(None)
        return len(calls)

    assert steps(1600) < 5 * steps(400)  # 4 if linear, 16 if quadratic
