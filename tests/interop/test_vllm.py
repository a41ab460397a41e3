import numpy as np
import pytest

from gemma4_hf.interop import vllm

from ..support import g


@pytest.mark.parametrize(
    ("text", "thinking", "answer"),
    [
        ("<|channel>thought\nA<channel|>B<turn|><eos>", "A", "B"),
        ("thought\nA<channel|>B", "A", "B"),
        ("A<channel|>B", "A", "B"),
        ("thought\nB<turn|>", None, "B"),
        ("<|channel>thought\nA", "A", ""),
        ("A<channel|>B\n⟦f{a:§x§}⟧<|tool_response>\n<eos>", "A", "B\n⟦f{a:§x§}⟧"),
        ("A<channel|>call:f{a:§x§}⟧<turn|>", "A", "call:f{a:§x§}⟧"),
    ],
)
def test_parse_thinking_output(text, thinking, answer):
    assert (
        vllm.parse_output(g(text)) == vllm.parse_thinking_output(g(text)) == {"thinking": thinking, "answer": g(answer)}
    )


@pytest.mark.parametrize(
    ("text", "lenient", "strict"),
    [
        ("⟦f{a:1}⟧⟦f{a:2}<turn|>", [1, 2], [1, 2]),
        ("call:f{a:1}\n⟦f{a:2}⟧", [2], [2]),
        ("So<call>f{a:1} and call:f{a:§ call:g{}§}\tcall:f{a:3}<eos>", [1, " call:g{}", 3], []),
        ("recall:f{a:1}", [], []),
        ("<|channel>thought\nTry call:f{a:1}<channel|>No.", [], []),
        ("⟦f{a:§ call:f{a:1}", [], []),
        ("x" * 16_383 + " call:f{a:1}", [1], []),
        ("x" * 16_384 + "<call>f{a:1}", [1], []),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_parse_tool_calls(text, lenient, strict):
    for values, is_strict in ((lenient, False), (strict, True)):
        assert vllm.parse_tool_calls(g(text), strict=is_strict) == [
            {"name": "f", "arguments": {"a": value}} for value in values
        ]


def test_has_tool_response_tag():
    assert vllm.has_tool_response_tag("x<|tool_response> \n") and not vllm.has_tool_response_tag("<|tool_response>x")


@pytest.mark.parametrize(
    ("ids", "ended"),
    [
        ([100, 7, 101, 7], True),
        ([100, 48], True),
        ([101, 100], False),
        ([101, 105], False),
        ([48, 50], False),
        ([], False),
    ],
)
def test_is_reasoning_end(ids, ended):
    assert vllm.is_reasoning_end(ids) is vllm.is_reasoning_end(np.array(ids)) is ended
    assert vllm.is_reasoning_end(pytest.importorskip("torch").tensor(ids)) is ended
