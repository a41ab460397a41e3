"""One step of a conversation: a turn of the model, taken up again if it ends with nothing said."""

from collections.abc import Generator, Iterable, Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

from ..decoding.cache import PromptCache
from ..generation.event_stream import Control
from ..generation.generation import Generation
from ..generation.streaming import run_turn
from ..hooks.answering import MustAnswerLogitsProcessor
from ..hooks.tracker import follow
from ..parsing.events import Event
from ..parsing.markers import END_IDS, THOUGHT_END
from ..parsing.reply import Reply
from ..parsing.vocabulary import text_tokenizer
from ..prompts.continuing import extended


class Step(NamedTuple):
    reply: Reply
    inputs: Mapping[str, Any]
    written: list[int]  # without the end token
    has_ended_itself: bool


def take_step(
    generation: Generation, inputs: Mapping[str, Any], control: Control, cache: PromptCache | None, must_answer: bool
) -> Generator[Event, None, Step]:
    (first,) = yield from run_steps(generation, inputs, control, cache)
    return (yield from with_answer(first, generation, control, cache)) if must_answer else first


def with_answer(
    first: Step, generation: Generation, control: Control, cache: PromptCache | None, processors: Iterable[Any] = ()
) -> Generator[Event, None, Step]:
    """The step itself, or if it is blank, the step with what the model says when it is made to go on."""
    blank = first.reply
    is_blank = blank.finish_reason == "stop" and not (blank.content or blank.invalid_calls)
    if not (is_blank and first.has_ended_itself):
        return first
    inputs = extended(first.inputs, first.written)
    if follow(inputs["input_ids"])[0].place.phase == "thought":
        newline = text_tokenizer(generation.tokenizer).encode("\n", add_special_tokens=False)
        inputs = extended(inputs, [*newline, THOUGHT_END.id])
    insisting = [MustAnswerLogitsProcessor(generation.tokenizer), *processors]
    (second,) = yield from run_steps(generation, inputs, control, cache, insisting)
    reply = replace(
        second.reply,
        reasoning=(blank.reasoning or "") + (second.reply.reasoning or "") or None,
        raw=blank.raw + second.reply.raw,
        prompt_tokens=blank.prompt_tokens,
        completion_tokens=(blank.completion_tokens or 0) + (second.reply.completion_tokens or 0),
    )
    return second._replace(reply=reply)


def run_steps(
    generation: Generation,
    inputs: Mapping[str, Any],
    control: Control,
    cache: PromptCache | None,
    processors: Iterable[Any] = (),
) -> Generator[Event, None, list[Step]]:
    """One for each sequence."""
    replies, sequences = yield from run_turn(generation, inputs, control, cache, processors)
    steps, ends = [], (*END_IDS, *generation.endings.ends)
    for reply, ids in zip(replies, sequences[:, inputs["input_ids"].shape[1] :].tolist(), strict=True):
        written = list(takewhile(lambda token_id: token_id not in ends, ids))
        steps.append(Step(reply, inputs, written, has_ended_itself=len(written) < len(ids)))
    return steps
