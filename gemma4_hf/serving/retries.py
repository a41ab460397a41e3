"""Having the model write a turn again when one of its calls is bad, within the request.

A framework takes a turn with no valid call for the final answer, so one slip would end its run in silence. And calls
depend on each other, as a `delete` does on the `backup` before it. So a try's calls are held until it ends, and are
delivered all together or not at all. If one is bad, the model is told that none ran, and tries again. Text can't be
held that long, so a later try sends only what it doesn't repeat.
"""

from collections.abc import Generator, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from ..core.log import log
from ..core.types import Messages
from ..decoding.prefix_cache.cache import PromptCache
from ..generation.event_stream import Control
from ..generation.generation import Generation
from ..generation.steps import Step, passed_through, recorded, run_steps, with_answer
from ..parsing.events import ContentDelta, Event, ReasoningDelta, ScoredDelta, ToolCallEnd, ToolCallError
from ..parsing.markers import CALL_END, MARKERS, THOUGHT_END
from ..parsing.reply import Reply, TokenLogprob, Usage

RETRIES = 2
_NOT_RUN = {"error": "None of these calls was run, because one is wrong. Write all of them again, in order."}


class NoValidCall(RuntimeError):
    """The model kept writing calls that can't be run."""

    code = "invalid_tool_call"


class Retry(NamedTuple):
    """What further turns for one choice run with."""

    generation: Generation
    control: Control
    cache: PromptCache | None
    seed_offset: int


class _Text:
    """The thought or the answer that the caller has been sent, over all tries."""

    def __init__(self) -> None:
        self.sent: list[str] = []
        self._earlier = ""  # what the last try that had any wrote, until this one parts from it
        self._written: list[str] = []

    def next_try(self) -> None:
        if self._written and not self._earlier:
            self._earlier = "".join(self._written)
        self._written = []

    def write(self, text: str) -> str:
        """What is news."""
        self._written.append(text)
        if self._earlier:
            written = "".join(self._written)
            if self._earlier.startswith(written):
                return ""
            text = written.removeprefix(self._earlier) if written.startswith(self._earlier) else f"\n\n{written}"
            self._earlier = ""
        self.sent.append(text)
        return text

    def release(self) -> str:
        """An answer that is only the start of an earlier text is an answer all the same."""
        written = "".join(self._written)
        if not (self._earlier and written) or written == self._earlier:
            return ""
        self.sent.append(f"\n\n{written}")
        return self.sent[-1]


class Choice:
    """One reply to a request, from the model's tries at it."""

    def __init__(self, row: int, has_logprobs: bool) -> None:
        self._row = row
        self._texts = {ReasoningDelta: _Text(), ContentDelta: _Text()}
        self._logprobs: list[TokenLogprob] | None = [] if has_logprobs else None  # of the answer, as at OpenAI
        self._tokens: list[TokenLogprob] = []  # whose text the parser has not yet placed
        self._repeated: list[TokenLogprob] = []  # whose text is held back, since an earlier try sent it

    def shown(self, event: Event) -> Iterator[Event]:
        """What the caller sees of an event while its try is still running."""
        if isinstance(event, ScoredDelta):
            (token,) = event.logprobs
            if token.id in (THOUGHT_END.id, CALL_END.id):
                self._tokens.clear()
            elif token.text not in MARKERS:
                self._tokens.append(token)
            return
        if isinstance(event, ContentDelta):
            if text := self._texts[ContentDelta].write(event.text):
                yield self._answer(text, is_anew=len(text) > len(event.text))
            else:
                self._repeated += self._tokens
        elif isinstance(event, ReasoningDelta) and (text := self._texts[ReasoningDelta].write(event.text)):
            yield ReasoningDelta(text, self._row)
        self._tokens.clear()

    def _answer(self, text: str, is_anew: bool) -> ContentDelta:
        """A try that parts from the earlier text is sent from its start, and so are its tokens."""
        if self._logprobs is None:
            return ContentDelta(text, self._row)
        tokens = (*self._repeated, *self._tokens) if is_anew else tuple(self._tokens)
        self._logprobs += tokens
        return ScoredDelta(text, self._row, tokens)

    def finish(self, step: Step, messages: Messages, retry: Retry) -> Generator[Event, None, Reply]:
        if _is_after_results(messages):
            step = yield from passed_through(with_answer(step, *retry), self.shown)
        tries = [_with_true_ending(step, retry.generation)]
        while _has_failed(tries[-1]):
            if len(tries) > RETRIES:
                reason = step.reply.invalid_calls[0].reason
                raise NoValidCall(f"The model wrote no valid call in {len(tries)} tries: {reason}.")
            log.warning("The model wrote a call that can't be run, and is asked again (try %d).", len(tries) + 1)
            messages = [*messages, *recorded(step, _NOT_RUN)]
            for text in self._texts.values():
                text.next_try()
            self._repeated.clear()
            again = run_steps(retry.generation, retry.generation.prompt(messages), *retry[1:])
            (step,) = yield from passed_through(again, self.shown)
            step = yield from passed_through(with_answer(step, *retry), self.shown)
            tries.append(_with_true_ending(step, retry.generation))
        last = tries[-1]
        calls = [] if last.invalid_calls or last.finish_reason in ("loop", "cancelled") else last.tool_calls
        failed = [] if calls else next((one.invalid_calls for one in reversed(tries) if one.invalid_calls), [])
        if not calls and ((answer := self._texts[ContentDelta].release()) or self._tokens):  # such as a last space
            yield self._answer(answer, is_anew=bool(answer))
        yield from (ToolCallEnd(index, call, self._row) for index, call in enumerate(calls))
        yield from (ToolCallError(None, call, self._row) for call in failed)
        usage = self._usage(tries)
        return replace(
            last,
            reasoning="".join(self._texts[ReasoningDelta].sent) or None,
            content="".join(self._texts[ContentDelta].sent),
            tool_calls=calls,
            invalid_calls=failed,
            prompt_tokens=usage.prompt_tokens,
            completion_tokens=usage.completion_tokens,
            usage=usage,
            logprobs=self._logprobs,
        )

    def _usage(self, tries: list[Reply]) -> Usage:
        total, first = sum((one.usage or Usage() for one in tries), Usage()), tries[0]
        # The choices share one prompt, which counts once.
        return replace(total, prompt_tokens=total.prompt_tokens - (first.prompt_tokens or 0)) if self._row else total


def _with_true_ending(step: Step, generation: Generation) -> Reply:
    """A turn that the limit stopped right after a call looks complete, though more calls may have been meant."""
    is_cut = not step.has_ended_itself and len(step.written) >= generation.token_limit
    return (
        replace(step.reply, finish_reason="length")
        if is_cut and step.reply.finish_reason == "tool_calls"
        else step.reply
    )


def _has_failed(reply: Reply) -> bool:
    """A turn that ran out of tokens or looped says so itself, and would only do it again."""
    return bool(reply.invalid_calls) and reply.finish_reason in ("stop", "tool_calls")


def _is_after_results(messages: Messages) -> bool:
    last = messages[-1]
    return isinstance(last, Mapping) and (last.get("role") in ("tool", "function") or bool(last.get("tool_responses")))
