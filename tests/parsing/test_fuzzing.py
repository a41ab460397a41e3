import random

import pytest

from ..support import NEW_TURN, g, read
from .fuzzing import check


def test_a_seeded_round():
    rng = random.Random(0)
    for _ in range(4000):
        check(rng.randbytes(rng.randint(3, 24)))


@pytest.mark.parametrize("strict", [False, True])
def test_a_second_call_under_one_marker_may_begin_in_the_prompt(strict):
    reply = read("a:1}⟧", NEW_TURN + "⟦f{}call:g{", strict=strict)
    assert [(call.name, call.arguments) for call in reply.tool_calls] == [("g", {"a": 1})] * (not strict)


def test_the_raw_text_of_a_call_ends_where_the_next_begins():
    assert [call.raw for call in read("⟦f{}call:f{a", strict=True).invalid_calls] == [g("⟦f{}"), "call:f{a"]
