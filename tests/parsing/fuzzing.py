"""Any bytes as an output: it must not raise, and must read the same whole and in chunks."""

from gemma4_hf.interop import vllm

from ..support import NEW_TURN, g, read, tool
from .test_properties import SYNTAX

PARTS = [
    *SYNTAX,
    *("<turn|>", "<tool_call:", "<|tool_call|>", "<tool_call>", "e999", "\\u", "d83d", "-", "~~~"),
    *("`", '"""', "”", "f(", "f{", "Go_On", g("⟦f{b:§"), "`,a:", '",c:', g("}⟧<turn|>"), "c="),
]
TOOLS = [
    tool(a={"type": ["integer", "array", "boolean"], "items": {"type": "number"}}, b={"type": "string"}),
    tool("Go_On", ["c"], a={"type": "array", "items": {"type": "object"}}, c={"type": "array"}, **{"b:": {}}),
]


def check(data):
    if len(data) > 2:
        flags, prefill, *rest = data
        parts = [PARTS[byte % len(PARTS)] if byte > 31 else chr(byte + 33) for byte in rest]
        prefill = prefill % 8 if flags & 4 else 0
        text = "".join(parts[prefill:])
        read(text, NEW_TURN + "".join(parts[:prefill]), strict=bool(flags & 1), tools=TOOLS if flags & 2 else None)
        vllm.parse_tool_calls(g(text))
        vllm.parse_output(g(text))
