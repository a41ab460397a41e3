"""Messages to model inputs, through the checkpoint's own chat template and around its traps."""

from functools import partial
from typing import Any

from transformers import BatchEncoding, BatchFeature

from ..core.json_values import unseen
from ..core.log import log_once
from ..core.threads import ForkSafeLock
from ..core.types import Kwargs, Message, Messages, Tokenizer
from ..parsing.markers import CALL, LABEL, RESPONSE_END, THINK, THOUGHT, THOUGHT_END, TOOL, TURN, TURN_END
from ..parsing.vocabulary import text_tokenizer, vocabulary_of
from ..tools.tool import ToolSpecs, read_tools
from .declarations import declare
from .escaping import NAME_SUFFIX, Escaper
from .history import (
    Entry,
    History,
    add_instruction,
    read_history,
    take_prefill,
    take_think_marker,
    with_one_system_turn,
)
from .media.processing import fill_in_images, process
from .parts import Part

_MODEL_HEADER = f"{TURN}model\n"
_OPEN_THOUGHT = f"{THOUGHT}{LABEL}\n"
_rendering = ForkSafeLock()  # or threads that start together would each compile the template


def build_prompt(
    tokenizer: Tokenizer,
    messages: Messages,
    *,
    tools: ToolSpecs | None = None,
    thinking: bool = False,
    enable_thinking: bool = False,
    images: object = None,
    processor_kwargs: Kwargs | None = None,
) -> BatchEncoding | BatchFeature:
    """The inputs for the model's next turn: `model.generate(**build_prompt(...).to(model.device))`.

    Args:
        tokenizer: A tokenizer, or a processor for images and audio.
        messages: The history, in transformers' or OpenAI's style. A last message from the assistant is continued.
        tools: Functions or schemas.
        thinking: Ask the model to think before it answers.
        enable_thinking: The same, under transformers' name.
        images: A picture for each bare `{"type": "image"}` in the messages, in order.
        processor_kwargs: For the processor, such as `max_soft_tokens` or `num_frames`.
    """
    return encode_chat(
        tokenizer, messages, tools, thinking or enable_thinking, images=images, processor_kwargs=processor_kwargs
    )


def encode_chat(
    tokenizer: Tokenizer,
    messages: Messages | History,
    tools: ToolSpecs | None,
    thinking: bool,
    continue_last: bool = True,
    template_options: Kwargs | None = None,
    instruction: str = "",
    images: object = None,
    processor_kwargs: Kwargs | None = None,
    **processor_options: object,
) -> BatchEncoding | BatchFeature:
    vocabulary_of(tokenizer)
    escaper, entries = Escaper(tokenizer), with_one_system_turn(read_history(messages))
    thinking = take_think_marker(entries) or thinking
    prefill = take_prefill(entries) if continue_last else None
    if instruction:
        add_instruction(entries, instruction)
    if images is not None:
        fill_in_images([part for entry in entries for part in entry.media], images)
    if text_tokenizer(tokenizer) is tokenizer:
        _describe_media_of_results(entries)
    render = partial(
        text_tokenizer(tokenizer).apply_chat_template,
        _template_messages(entries, escaper),
        tools=[escaper.escape_declaration(declare(tool)) for tool in read_tools(tools) or ()] or None,
        chat_template=_template_of(tokenizer),
        add_generation_prompt=True,
        enable_thinking=thinking,
        tokenize=False,
        **(template_options or {}),
    )
    with _rendering:
        text: str = render()
    if render.keywords["tools"] and TOOL not in text and text == render(tools=None):
        raise ValueError(
            "This chat template has no place for tools, so the model would never see them. "
            "Set tokenizer.chat_template to that of Gemma 4's own checkpoint, or leave out the tools."
        )
    if thinking and THINK not in text and text == render(enable_thinking=False):
        log_once(tokenizer, "Thinking is not turned on, because this chat template has no switch for it.")
    text = _put_content_before_calls(_mend_turns(text.replace(NAME_SUFFIX, "")), entries, escaper)
    text = _put_media_after_results(text, entries)
    if prefill:
        text = _add_prefill(text, escaper.escape(prefill.reasoning), escaper.escape(prefill.text))
    inputs: BatchEncoding | BatchFeature = _tokenize(
        tokenizer, text, entries, processor_kwargs=processor_kwargs or {}, **processor_options
    )
    inputs["input_ids"] = escaper.restore(inputs["input_ids"])
    return inputs


def _template_of(tokenizer: Tokenizer) -> str:
    template = getattr(tokenizer, "chat_template", None) or text_tokenizer(tokenizer).chat_template
    if not template:
        raise ValueError(
            "This tokenizer has no chat template. Use an instruction-tuned checkpoint (its name ends in -it)."
        )
    return str(template["default"] if isinstance(template, dict) else template)


def _template_messages(entries: list[Entry], escaper: Escaper) -> list[Message]:
    messages: list[Message] = []
    for entry, following in zip(entries, [*entries[1:], None], strict=True):
        message: Message = {"role": entry.role, "content": escaper.escape(entry.text)}
        messages.append(message)
        if entry.reasoning:
            message["reasoning"] = escaper.escape(entry.reasoning)
        if entry.calls:
            message |= escaper.escape(_calls_and_results(entry))
        elif entry.media:
            message["content"] = _placeholders(entry.parts, escaper)
        elif following and entry.role == following.role == "assistant":
            message["content"] = escaper.escape_open_ended(entry.text)
    return messages


def _calls_and_results(entry: Entry) -> Message:
    """Results go in `tool_responses`, which every template reads."""
    calls = [{"name": call.name, "arguments": call.arguments} for call in entry.calls]
    return {
        "content": "",
        "tool_calls": [{"id": str(index), "type": "function", "function": call} for index, call in enumerate(calls)],
        "tool_responses": [{"name": call.name, "response": call.result} for call in entry.calls],
    }


def _describe_media_of_results(entries: list[Entry]) -> None:
    """The caller can't help what a tool returned, so that is no mistake of theirs."""
    for call in (call for entry in entries for call in entry.calls if call.media):
        notes = "\n".join(unseen(part["type"]) for part in call.media)
        call.result = f"{call.result}\n{notes}".strip() if isinstance(call.result, str) else [call.result, notes]
        call.media = []


def _put_media_after_results(text: str, entries: list[Entry]) -> str:
    """Where the current templates put it, for a `tool` message. The launch templates have no way to."""
    calls = [call for entry in entries for call in entry.calls]
    stretches = text.split(RESPONSE_END)
    for back, call in enumerate(reversed(calls), 1):
        if call.media:
            stretches[-back] = "".join(f"<|{part['type']}|>" for part in call.media) + stretches[-back]
    return RESPONSE_END.join(stretches)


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


def _tokenize(tokenizer: Tokenizer, text: str, entries: list[Entry], **processor_options: Any) -> Any:
    with_media = [entry for entry in entries if entry.media]
    if not with_media:
        return text_tokenizer(tokenizer)(text, add_special_tokens=False, return_tensors="pt")
    if text_tokenizer(tokenizer) is tokenizer:
        raise ValueError(f"messages[{with_media[0].index}] holds media, which needs a processor. Pass AutoProcessor's.")
    return process(tokenizer, text, [part for entry in with_media for part in entry.media], **processor_options)
