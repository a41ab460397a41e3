"""Having the model write a failed call again, within the request.

A framework takes a turn with no valid call for the final answer, so one slip would end its run in silence. So the model
is told what was wrong, as in `Chat`, and the caller sees one turn that has only the calls that came out right.
"""

from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

from ...chat.refusals import recorded, refusal_of
from ...chat.steps import Step, run_steps, with_answer
from ...decoding.cache import PromptCache
from ...generation.event_stream import Control
from ...generation.generation import Generation
from ...parsing.events import ContentDelta, Event, ReasoningDelta, ToolCallEnd, ToolCallError
from ...parsing.reply import Reply, ToolCall
from ...prompts.history import Messages

RETRIES = 2
_ACCEPTED = {"status": "This call is fine, and will run once the others are right. Don't write it again."}
_Result = TypeVar("_Result")


class NoValidCall(RuntimeError):
    """The model kept writing calls that can't be run."""

    code = "invalid_tool_call"


class Attempts(NamedTuple):
    """What further turns for one choice run with."""

    generation: Generation
    control: Control
    cache: PromptCache | None
    processors: list[Any]


class Choice:
    """One reply to a request, put together from the model's attempts at it."""

    def __init__(self, row: int) -> None:
        self._row = row
        self._texts = {ReasoningDelta: list[str](), ContentDelta: list[str]()}
        self._gaps: dict[type, str] = {}  # owed before an attempt's first text
        self._calls: list[ToolCall] = []
        self._accepted: list[ToolCall] = []  # in earlier attempts

    def shown(self, event: Event) -> Iterator[Event]:
        """What the caller sees of an event."""
        if isinstance(event, ReasoningDelta | ContentDelta):
            text = self._gaps.pop(type(event), "") + event.text
            self._texts[type(event)].append(text)
            yield type(event)(text, self._row)
        elif isinstance(event, ToolCallEnd):
            call = event.call
            if not any((call.name, call.arguments) == (one.name, one.arguments) for one in self._accepted):
                self._calls.append(call)
                yield ToolCallEnd(len(self._calls) - 1, call, self._row)

    def corrected(self, step: Step, messages: Messages, further: Attempts) -> Generator[Event, None, Reply]:
        if _is_after_results(messages):
            step = yield from passed_through(with_answer(step, *further), self.shown)
        attempts = [step.reply]
        while _has_failed(step.reply) and len(attempts) <= RETRIES:
            said, *answers = recorded(step.reply, _ACCEPTED)
            for call, answer in zip(step.reply.invalid_calls, answers[len(step.reply.tool_calls) :], strict=True):
                answer["content"] = {"error": refusal_of(call)}
            messages, self._accepted = [*messages, said, *answers], self._calls.copy()
            self._gaps = {kind: "\n\n" for kind, texts in self._texts.items() if texts}
            again = run_steps(further.generation, further.generation.prompt(messages), *further[1:])
            (step,) = yield from passed_through(again, self.shown)
            if not self._calls:
                step = yield from passed_through(with_answer(step, *further), self.shown)
            attempts.append(step.reply)
        last = step.reply
        if _has_failed(last) and not self._calls:
            raise NoValidCall(
                f"The model wrote no valid call in {len(attempts)} tries: {last.invalid_calls[0].reason}."
            )
        # Where other calls will run, one that the model didn't put right is still reported.
        unmended = last.invalid_calls if last.tool_calls or not self._calls else _last_failed(attempts)
        yield from (ToolCallError(None, call, self._row) for call in unmended)
        return replace(
            last,
            reasoning="".join(self._texts[ReasoningDelta]) or None,
            content="".join(self._texts[ContentDelta]),
            tool_calls=self._calls,
            invalid_calls=unmended,
            finish_reason="tool_calls" if self._calls and last.finish_reason == "stop" else last.finish_reason,
            prompt_tokens=sum(one.prompt_tokens or 0 for one in attempts[bool(self._row) :]),  # a prompt counts once
            completion_tokens=sum(one.completion_tokens or 0 for one in attempts),
        )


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


def _has_failed(reply: Reply) -> bool:
    """A turn that ran out of tokens or looped says so itself, and would only do it again."""
    return bool(reply.invalid_calls) and reply.finish_reason in ("stop", "tool_calls")


def _last_failed(attempts: list[Reply]) -> list[Any]:
    return next((one.invalid_calls for one in reversed(attempts) if one.invalid_calls), [])


def _is_after_results(messages: Messages) -> bool:
    last = messages[-1]
    return isinstance(last, Mapping) and (last.get("role") in ("tool", "function") or bool(last.get("tool_responses")))
