"""Thoughts, calls and results that a dataset spells out inside a message's text, in Gemma's syntax or in Hermes'.

Left there, the markup would be learnt as ordinary words. So each mark is read, or else refused. It is only text inside
backticks, or where a sentence mentions an opening tag that nothing closes.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..core.types import Json, JsonObject
from ..parsing.markers import CALL, CALL_END, LABEL, RESPONSE, RESPONSE_END, THOUGHT, THOUGHT_END, TURN, TURN_END
from ..parsing.parser import parse
from ..prompts.parts import HistoryError, split_own_output
from ..tools.tool import Tool
from .encoded_values import decoded, decoded_list

_CLOSERS: dict[str, str] = {
    "<think>": "</think>",
    "<tool_call>": "</tool_call>",
    "<tool_response>": "</tool_response>",
    CALL: CALL_END,
    THOUGHT: THOUGHT_END,
    RESPONSE: RESPONSE_END,
}
_UNREAD = (
    *('<|"|>', "<functioncall>", "<function_call>", "<function_calls>", "<tool_calls>", "<function="),
    *("[TOOL_CALLS]", "<|python_tag|>", "<start_function_call>", "<TOOLCALL>", "<invoke name=", "<tool_use>"),
    *("<|tool_call|>", "<|tool_call_begin|>", "<|action_start|>", "<\uff5ctool▁call▁begin\uff5c>", "<|START_ACTION|>"),
    *("[THINK]", "<|begin_of_thought|>", "<|channel|>", "<|START_THINKING|>"),
    *("<|im_end|>", "<|eot_id|>", "<|endoftext|>", "<|end|>", "<end_of_turn>", "<\uff5cend▁of▁sentence\uff5c>"),
)
_MARKS = "|".join(map(re.escape, (*_CLOSERS, *_CLOSERS.values(), *_UNREAD)))
_CODE_OR_MARK = re.compile(rf"```.*?```|`[^`\n]*`|(?P<mark>{_MARKS})", re.DOTALL)
_goes_on_in_words = re.compile(r"""[.,;:!?)"']|[ ]+(?!call:)\w+(?![\w({])""").match
_GEMMA_RESULT = re.compile(f"{re.escape(RESPONSE)}response:(.*?){re.escape(RESPONSE_END)}", re.DOTALL)
_HERMES_RESULT = re.compile(r"<tool_response>(.*?)</tool_response>", re.DOTALL)
_CALL_BLOCK = re.compile(r"(?:\A\s*```(?:json)?(?=\n[^`]*```\s*\Z)|```tool_(?:code|call))\n([^`]*)```")
_LISTED_CALL = re.compile(r"\[([^(\n]+)\(.*\)\]", re.DOTALL)
_BARE_CALL = "has a call as plain text, with no marker. Move it to 'tool_calls'."
_MODEL_TURN = f"{TURN}model\n"


@dataclass
class Written:
    """What the model wrote in one go, and the results that follow it in the same text."""

    thought: str = ""
    text: str = ""
    calls: list[Json] = field(default_factory=list)
    responses: list[JsonObject] = field(default_factory=list)


def read_markup(text: str, tools: list[Tool] | None, has_thought: bool, after_results: bool) -> Iterator[Written]:
    """One for each stretch of the model's, since a text in Gemma's syntax may hold a whole turn."""
    text = text.removeprefix(_MODEL_TURN)
    if text.rstrip().endswith("</s>") and "<s>" not in text:  # with its opener, it is HTML
        raise HistoryError("ends with another model's end token, </s>. Remove it.")
    while True:
        written = Written()
        written.thought, text = _take_thought(text, has_thought, after_results)
        mark = _first_mark(text)
        written.text, text = (text[: mark.start()].rstrip(), text[mark.start() :]) if mark else (text, "")
        _refuse_bare_call(written.text, tools)
        while text.startswith((CALL, "<tool_call>")):
            calls, text = _take_gemma_calls(text, tools) if text.startswith(CALL) else _take_hermes_call(text)
            written.calls += calls
            text = text.lstrip()
        while written.calls and (result := _GEMMA_RESULT.match(text)):
            written.responses.append(_gemma_response(result[1]))
            text = text[result.end() :].lstrip()
        if text and not written.responses:
            mark = _first_mark(text)
            raise HistoryError(
                f"has {mark[0]} where it can't be read. Move calls to 'tool_calls' and a thought to 'reasoning', "
                "or put it in backticks if it is meant as text."
                if mark
                else "has text after a call, where Gemma can write none. Move it before the call, or after the result."
            )
        yield written
        if not text:
            return
        has_thought, after_results = False, True


def _first_mark(text: str) -> re.Match[str] | None:
    marks = (found for found in _CODE_OR_MARK.finditer(text) if found["mark"])
    return next((mark for mark in marks if not _is_mentioned(mark)), None)


def _is_mentioned(mark: re.Match[str]) -> bool:
    text = mark.string
    is_in_sentence = text[: mark.start()].endswith((" ", "(", '"', "'")) and _goes_on_in_words(text, mark.end())
    is_unclosed = mark[0] in _UNREAD or (mark[0] in _CLOSERS and _CLOSERS[mark[0]] not in text)
    return bool(is_in_sentence) and is_unclosed


def _take_thought(text: str, has_thought: bool, after_results: bool) -> tuple[str, str]:
    if text.lstrip().startswith(THOUGHT):
        text = re.sub(rf"\A\s*{re.escape(THOUGHT)}{LABEL}\s*", f"{THOUGHT}{LABEL}\n", text)
    thought, text = split_own_output(text, may_begin_in_thought=after_results and not has_thought)
    if _first_mark(text):
        text = text.rstrip().removesuffix(TURN_END).removesuffix(RESPONSE)
    if text.lstrip().startswith("<think>"):
        thought, closer, text = text.lstrip().removeprefix("<think>").partition("</think>")
        if not closer:
            raise HistoryError("has a <think> that is never closed. Add </think> where the thought ends.")
    elif mark := _closer_alone(text):
        thought, text = text[: mark.start()], text[mark.end() :]
        if has_thought and not text.strip():  # an answer, with a stray tag after it
            thought, text = "", thought
    if CALL in thought and CALL_END in thought and not text.strip():
        raise HistoryError(f"has a call inside its thought. Close the thought before it, with {THOUGHT_END}.")
    return thought.strip(), text.strip() if thought else text


def _closer_alone(text: str) -> re.Match[str] | None:
    """As when the prompt opened the thought. Between paragraphs it counts even in an open code block."""
    if (mark := _first_mark(text)) or "<think>" in text:
        return mark if mark and mark[0] == "</think>" else None
    return re.search(r"\n</think>\n\n(?=\w)", text)


def _refuse_bare_call(text: str, tools: list[Tool] | None) -> None:
    """Such text is a model's slip, or another model's syntax. Where our parser would run it, it is no answer."""
    if not (names := "|".join(re.escape(tool.name) for tool in tools or () if tool.name in text)):
        return
    as_json = rf"""[ \t\[]*\{{\s*["']name["']:\s*["'](?:{names})["'],\s*["'](?:arguments|parameters)["']"""
    as_react = rf"Action: *(?:{names})\s*\nAction Input:"
    # A block that is the whole answer, or that is marked as a call, is no example of one.
    plain = _CODE_OR_MARK.sub("…", _CALL_BLOCK.sub(r"\1", text))
    reply = parse(plain, prompt=_MODEL_TURN, tools=tools)
    if reply.tool_calls or reply.invalid_calls or re.search(rf"^(?:{as_json}|{as_react})", plain, re.M):
        raise HistoryError(_BARE_CALL)


def refuse_prompted_call(text: str, system: str) -> None:
    """As in ToolACE, whose tools are only in the words of its system prompt."""
    if (call := _LISTED_CALL.fullmatch(text.strip())) and re.search(
        rf"""name["']: *["']{re.escape(call[1])}["']""", system
    ):
        raise HistoryError(_BARE_CALL)


def _take_gemma_calls(text: str, tools: list[Tool] | None) -> tuple[list[Json], str]:
    end = found.start() if (found := _GEMMA_RESULT.search(text)) else len(text)
    reply = parse(text[:end], prompt=_MODEL_TURN, tools=tools)
    if reply.invalid_calls or not reply.tool_calls:
        reason = reply.invalid_calls[0].reason if reply.invalid_calls else "it is cut off"
        raise HistoryError(f"has a call that can't be read ({reason}). Correct it, or move it to 'tool_calls'.")
    # The parser stops at an end marker, so what follows the last call is looked at here.
    _, closer, after = text[:end].rpartition(CALL_END)
    rest = reply.content or reply.reasoning or (after if closer else "")
    if len(reply.tool_calls) < text.count(f"{CALL}call:", 0, end):
        rest = CALL_END
    return [{"name": call.name, "arguments": call.arguments} for call in reply.tool_calls], rest.strip() + text[end:]


def _take_hermes_call(text: str) -> tuple[list[Json], str]:
    """Each closing tag is tried in turn, since an argument may hold one."""
    text, reason = text.removeprefix("<tool_call>"), ""
    for end in re.finditer(r"</tool_call>|\Z", text):
        try:
            if calls := decoded_list(text[: end.start()]):
                return calls, text[end.end() :]
        except ValueError as error:
            reason = reason or str(error)
    raise HistoryError(
        f"has a <tool_call> that can't be read ({reason or 'it is empty'}). Write JSON with 'name' and 'arguments'."
    )


def _gemma_response(body: str) -> JsonObject:
    """A result is spelt like a call. The template puts one that is no object under `value`."""
    calls = parse(f"{CALL}call:{body}{CALL_END}", prompt=_MODEL_TURN).tool_calls
    if len(calls) != 1:
        raise HistoryError("has a result in Gemma's syntax that can't be read. Put it in a 'tool' message.")
    fields = calls[0].arguments
    is_wrapped = list(fields) == ["value"] and not isinstance(fields["value"], dict)
    return {"name": calls[0].name, "response": fields["value"] if is_wrapped else fields}


def marked_results(text: str) -> list[Json] | None:
    """The results in a text that holds nothing else."""
    if text.strip() and not _GEMMA_RESULT.sub("", text).strip():
        responses = map(_gemma_response, _GEMMA_RESULT.findall(text))
        return [{"name": one["name"], "content": one["response"]} for one in responses]
    if text.strip() and not _HERMES_RESULT.sub("", text).strip():
        return [body.strip() for body in _HERMES_RESULT.findall(text)]
    return None


def decoded_or_text(value: Json) -> Json:
    try:
        return decoded(value)
    except ValueError:
        return value
