"""Steps: a turn that is taken up again if it says nothing, and how its calls are written into a history."""

from collections import defaultdict
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple, TypeVar

from transformers import LogitsProcessor

from ..core.log import log
from ..core.types import JsonObject, Kwargs, Message
from ..decoding.prefix_cache.cache import PromptCache
from ..hooks.budget import MustAnswerLogitsProcessor
from ..hooks.tracker import follow
from ..parsing.calls.call import new_call_id
from ..parsing.events import Event, ToolCallEnd, ToolCallError
from ..parsing.markers import END_IDS, THOUGHT_END
from ..parsing.reply import InvalidCall, Reply, ToolCall, Usage
from ..parsing.vocabulary import text_tokenizer
from ..prompts.continuing import UNREADABLE_CALL, extended
from .event_stream import Control
from .generation import Generation
from .streaming import run_turn

_Result = TypeVar("_Result")


class Step(NamedTuple):
    reply: Reply
    inputs: Kwargs
    written: list[int]  # without the end token
    has_ended_itself: bool
    calls: list[ToolCall | InvalidCall]  # in the order written, which a reply's two lists don't keep


def with_answer(
    first: Step, generation: Generation, control: Control, cache: PromptCache | None, seed_offset: int
) -> Generator[Event, None, Step]:
    """The step itself, or if it is blank, the step with what the model says when it is made to go on."""
    blank = first.reply
    is_blank = blank.finish_reason == "stop" and not (blank.content or blank.invalid_calls)
    if not (is_blank and first.has_ended_itself):
        return first
    log.info("The model ended its turn with no answer, and is made to go on.")
    inputs = extended(first.inputs, first.written)
    if follow(inputs["input_ids"])[0].place.phase == "thought":
        newline = text_tokenizer(generation.tokenizer).encode("\n", add_special_tokens=False)
        inputs = extended(inputs, [*newline, THOUGHT_END.id])
    insisting = [MustAnswerLogitsProcessor(generation.tokenizer, generation.endings.ends)]
    (second,) = yield from run_steps(generation, inputs, control, cache, seed_offset, insisting)
    reply = replace(
        second.reply,
        reasoning=(blank.reasoning or "") + (second.reply.reasoning or "") or None,
        raw=blank.raw + second.reply.raw,
        prompt_tokens=blank.prompt_tokens,
        completion_tokens=(blank.completion_tokens or 0) + (second.reply.completion_tokens or 0),
        usage=(blank.usage or Usage()) + (second.reply.usage or Usage()),
        logprobs=blank.logprobs and [*blank.logprobs, *(second.reply.logprobs or ())],
    )
    return second._replace(reply=reply)


def run_steps(
    generation: Generation,
    inputs: Kwargs,
    control: Control,
    cache: PromptCache | None,
    seed_offset: int = 0,
    processors: Iterable[LogitsProcessor] = (),
) -> Generator[Event, None, list[Step]]:
    """One for each sequence."""
    calls: dict[int, list[ToolCall | InvalidCall]] = defaultdict(list)

    def noted(event: Event) -> Iterator[Event]:
        if isinstance(event, ToolCallEnd | ToolCallError):
            calls[event.row].append(event.call)
        yield event

    turn = run_turn(generation, inputs, control, cache, processors, seed_offset)
    replies, sequences = yield from passed_through(turn, noted)
    steps, ends = [], (*END_IDS, *generation.endings.ends)
    for row, (reply, ids) in enumerate(
        zip(replies, sequences[:, inputs["input_ids"].shape[1] :].tolist(), strict=True)
    ):
        written = list(takewhile(lambda token_id: token_id not in ends, ids))
        steps.append(Step(reply, inputs, written, has_ended_itself=len(written) < len(ids), calls=calls[row]))
    return steps


def passed_through(
    events: Generator[Event, None, _Result], shown: Callable[[Event], Iterator[Event]]
) -> Generator[Event, None, _Result]:
    try:
        while True:
            yield from shown(next(events))
    except StopIteration as end:
        result: _Result = end.value
        return result
    finally:
        events.close()


def recorded(step: Step, result: JsonObject) -> list[Message]:
    """The model's message, and then a `tool` message for each call: that result, or why the call is invalid.

    An error needs a call to answer, so an invalid one is recorded too. It has no arguments, since models copy slips.
    """
    calls, answers = [], []
    for call in step.calls:
        content = {"error": refusal_of(call)} if isinstance(call, InvalidCall) else dict(result)
        shown = ToolCall(new_call_id(), call.name or "unknown", {}) if isinstance(call, InvalidCall) else call
        calls.append(shown)
        answers.append({"role": "tool", "tool_call_id": shown.id, "name": shown.name, "content": content})
    return [replace(step.reply, tool_calls=calls).to_message(), *answers]


def refusal_of(call: InvalidCall) -> str:
    return f"{UNREADABLE_CALL} {call.reason}."
