"""Any bytes as an output: it must not raise, and must read the same whole and in chunks."""

from gemma4_hf.interop import vllm
from gemma4_hf.parsing.markers import ENDS_OUTPUT, MARKERS

from ..support import NEW_TURN, g, read, tool

SYNTAX = [
    *MARKERS.keys() - ENDS_OUTPUT,
    *"{}[](),:=\"'\\ \n<",
    *g("§ § § ⟦f{ ⟦f{ }⟧").split(),
    "a:",
    ",b:",
    "call:",
    "call:f{",
    "<call>",
    "</call>",
    "thought",
    "thought\n",
    "```",
    "f",
    "1",
    "007",
    "true",
    "None",
    "é",
]
SYNTAX.sort()

PARTS = [
    *SYNTAX,
    *("<turn|>", "<tool_call:", "<|tool_call|>", "<tool_call>", "e999", "\\u", "d83d", "-", "~~~"),
    *("`", '"""', "”", "f(", "f{", "Go_On", g("⟦f{b:§"), "`,a:", '",c:', g("}⟧<turn|>"), "c="),
    *("<channel|>thought\n", "'''", ",c:`", " ,a:"),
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
