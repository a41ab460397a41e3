"""Messages to model inputs, through the checkpoint's own chat template and around its traps."""

import json
from collections.abc import Mapping
from typing import Any

from ..parsing.markers import CALL, LABEL, RESPONSE_END, THOUGHT, THOUGHT_END, TURN, TURN_END
from ..parsing.vocabulary import text_tokenizer, vocabulary_of
from ..tools.tool import ToolSpecs, read_tools
from .declarations import declare
from .escaping import NAME_SUFFIX, Escaper
from .history import Entry, Messages, Part, read_history, take_prefill

_MODEL_HEADER = f"{TURN}model\n"
_OPEN_THOUGHT = f"{THOUGHT}{LABEL}\n"


def build_prompt(tokenizer: Any, messages: Messages, *, tools: ToolSpecs | None = None, thinking: bool = False) -> Any:
    """The inputs for the model's next turn: `model.generate(**build_prompt(...).to(model.device))`.

    Args:
        tokenizer: A tokenizer, or a processor for images and audio.
        messages: The history, in transformers' or OpenAI's style. A last message from the assistant is continued.
        tools: Functions or schemas.
        thinking: Ask the model to think before it answers.
    """
    return encode_chat(tokenizer, messages, tools, thinking)


def encode_chat(
    tokenizer: Any,
    messages: Messages,
    tools: ToolSpecs | None,
    thinking: bool,
    continue_last: bool = True,
    template_options: Mapping[str, Any] | None = None,
    **processor_options: Any,
) -> Any:
    vocabulary_of(tokenizer)
    escaper, entries = Escaper(text_tokenizer(tokenizer)), read_history(messages)
    prefill = take_prefill(entries) if continue_last else None
    template = _template_of(tokenizer)
    text = text_tokenizer(tokenizer).apply_chat_template(
        _template_messages(entries, escaper, takes_tool_role="tool_call_id" in template),
        tools=[escaper.escape_declaration(declare(tool)) for tool in read_tools(tools) or ()] or None,
        chat_template=template,
        add_generation_prompt=True,
        enable_thinking=thinking,
        tokenize=False,
        **(template_options or {}),
    )
    text = _put_content_before_calls(_mend_turns(text.replace(NAME_SUFFIX, "")), entries, escaper)
    if prefill:
        text = _add_prefill(text, escaper.escape(prefill.reasoning), escaper.escape(prefill.text))
    inputs = _tokenize(tokenizer, text, entries, processor_options)
    inputs["input_ids"] = escaper.restore(inputs["input_ids"])
    return inputs


def _template_of(tokenizer: Any) -> str:
    template = getattr(tokenizer, "chat_template", None) or text_tokenizer(tokenizer).chat_template
    if not template:
        raise ValueError(
            "This tokenizer has no chat template. Use an instruction-tuned checkpoint (its name ends in -it)."
        )
    return str(template["default"] if isinstance(template, dict) else template)


def _template_messages(entries: list[Entry], escaper: Escaper, takes_tool_role: bool) -> list[dict[str, Any]]:
    messages: list[dict[str, Any]] = []
    for entry, following in zip(entries, [*entries[1:], None], strict=True):
        message: dict[str, Any] = {"role": entry.role, "content": escaper.escape(entry.text)}
        messages.append(message)
        if entry.reasoning:
            message["reasoning"] = escaper.escape(entry.reasoning)
        if entry.calls:
            message["content"] = ""
            messages += _add_calls(message, entry, escaper, takes_tool_role)
        elif entry.media:
            message["content"] = _placeholders(entry.parts, escaper)
        elif following and entry.role == following.role == "assistant":
            message["content"] = escaper.escape_open_ended(entry.text)
    return messages


def _add_calls(message: dict[str, Any], entry: Entry, escaper: Escaper, takes_tool_role: bool) -> list[dict[str, Any]]:
    """Results go in `tool_responses`, which every template reads. For media, `tool` messages are returned."""
    message["tool_calls"] = [
        escaper.escape(
            {"id": str(index), "type": "function", "function": {"name": call.name, "arguments": call.arguments}}
        )
        for index, call in enumerate(entry.calls)
    ]
    if not entry.media:
        message["tool_responses"] = [
            escaper.escape({"name": call.name, "response": call.result}) for call in entry.calls
        ]
        return []
    if not takes_tool_role:
        raise ValueError(
            f"messages[{entry.index}] has a result with media, which this template can't show. Send it as the user."
        )
    texts = [call.result if isinstance(call.result, str) else json.dumps(call.result) for call in entry.calls]
    return [
        {
            "role": "tool",
            "tool_call_id": str(index),
            "content": _placeholders([{"type": "text", "text": text}, *call.media], escaper),
        }
        for index, (call, text) in enumerate(zip(entry.calls, texts, strict=True))
    ]


def _placeholders(parts: list[Part], escaper: Escaper) -> list[Part]:
    return [escaper.escape(part) if part["type"] == "text" else {"type": part["type"]} for part in parts]


def _mend_turns(text: str) -> str:
    """After a result, the launch templates open a second model turn, or a user's without closing the first."""
    return text.replace(RESPONSE_END + _MODEL_HEADER, RESPONSE_END).replace(
        RESPONSE_END + TURN, f"{RESPONSE_END}{TURN_END}\n{TURN}"
    )


def _put_content_before_calls(text: str, entries: list[Entry], escaper: Escaper) -> str:
    """The templates would move it after the results, and close the turn."""
    stretches = text.split(CALL)
    calls_after = 0
    for entry in reversed(entries):
        calls_after += len(entry.calls)
        if calls_after >= len(stretches):
            raise ValueError(
                f"messages[{entry.index}] has calls, which this chat template doesn't render. Use Gemma 4's."
            )
        if entry.calls:
            stretches[-calls_after - 1] += escaper.escape(entry.text.strip())
    return CALL.join(stretches)


def _add_prefill(text: str, reasoning: str, content: str) -> str:
    if reasoning:
        text = text.removesuffix(_OPEN_THOUGHT + THOUGHT_END).removesuffix(_OPEN_THOUGHT) + _OPEN_THOUGHT + reasoning
    is_thinking = reasoning or text.endswith(_OPEN_THOUGHT)
    return text + (THOUGHT_END if content and is_thinking else "") + content


def _tokenize(tokenizer: Any, text: str, entries: list[Entry], processor_options: dict[str, Any]) -> Any:
    with_media = [entry for entry in entries if entry.media]
    if not with_media:
        return text_tokenizer(tokenizer)(text, add_special_tokens=False, return_tensors="pt")
    if text_tokenizer(tokenizer) is tokenizer:
        raise ValueError(f"messages[{with_media[0].index}] holds media, which needs a processor. Pass AutoProcessor's.")
    # The processor loads the media that it finds in messages, and this template hands it our text as it is.
    media = [{"role": "user", "content": [part for entry in with_media for part in entry.media]}]
    return tokenizer.apply_chat_template(
        media,
        chat_template="{{ prompt }}",
        prompt=text,
        tokenize=True,
        return_dict=True,
        return_tensors="pt",
        **processor_options,
    )
