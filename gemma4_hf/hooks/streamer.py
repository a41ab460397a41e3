"""The streamer that parses as `generate()` writes."""

import threading
import warnings
from collections.abc import Callable, Iterator
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any

from transformers import GenerationConfig, TextIteratorStreamer

from ..core import internals
from ..core.models import warn_of_training_mode
from ..core.types import Tokenizer
from ..parsing.calls.call import CallRules
from ..parsing.endings import Endings
from ..parsing.events import Emit, Event, Finish
from ..parsing.ids import IdReader
from ..parsing.markers import PAD
from ..parsing.parser import as_prompt
from ..parsing.reply import Reply
from ..parsing.turn import Turn
from ..parsing.vocabulary import IdDecoder, text_tokenizer, vocabulary_of
from ..tools.tool import ToolSpecs, read_tools
from .outbox import Outbox, QuickQueue
from .saved_tokenizer import saved_vocabulary

if TYPE_CHECKING:
    import torch

# The last two change nothing for Gemma's tokenizer, but callers of the parent class pass them.
_DECODE_OPTIONS = {"skip_special_tokens", "clean_up_tokenization_spaces", "spaces_between_special_tokens"}


class Gemma4Streamer(TextIteratorStreamer):
    """Parses Gemma 4's output in real time: `model.generate(**inputs, streamer=Gemma4Streamer())`.

    Iterate over it for text with the markers visible, or over `events()` for typed events.
    Afterwards, read `reply`, or `replies` for a batch.

    Args:
        tokenizer: A tokenizer or processor. By default, the one saved with the model that is generating.
        skip_prompt: Leave the prompt out of the text.
        timeout: Seconds that a reader waits for the next item before `queue.Empty` is raised.
        tools: Functions or schemas, to fit values to. Their names are read from the prompt in any case.
        strict: Report every malformed call instead of repairing it.
        on_event: Called with each event, on the thread that is generating.
        display: Draw the turn live. By default it does when nobody else can be reading.
        decode_kwargs: `skip_special_tokens=True` hides markers from the text. Parsing always sees them.
    """

    def __init__(
        self,
        tokenizer: Tokenizer | None = None,
        skip_prompt: bool = True,
        timeout: float | None = None,
        *,
        tools: ToolSpecs | None = None,
        strict: bool = False,
        on_event: Callable[[Event], object] | None = None,
        display: bool | None = None,
        **decode_kwargs: Any,
    ) -> None:
        for name in decode_kwargs.keys() - _DECODE_OPTIONS:
            if hasattr(GenerationConfig(), name):
                raise TypeError(f"Gemma4Streamer has no option {name!r}. Generation options go to generate().")
            warnings.warn(f"Gemma4Streamer has no option {name!r}, and ignores it as its parent would.", stacklevel=2)
        self._text, self._events = Outbox(None), Outbox(SimpleQueue())
        self._vocabulary = None if tokenizer is None else vocabulary_of(tokenizer)
        decoder: Any = tokenizer and text_tokenizer(tokenizer)  # the parent only stores it
        super().__init__(decoder, skip_prompt, timeout, **decode_kwargs)
        self._tools = read_tools(tools)
        self._rules = CallRules(strict)
        self._on_event = on_event
        self._display = display
        self._maker = threading.current_thread()
        self.text_queue = QuickQueue()
        self._is_released = False
        self._rows: list[IdReader] = []
        self._finishes_read = 0
        self._prompt_site: tuple[object, int] | None = None

    def put(self, value: "torch.Tensor") -> None:
        """Take the prompt, then each step's token, or block of tokens, for every row."""
        ids = value.tolist()
        try:
            if self.next_tokens_are_prompt:
                self._begin(ids)
            elif len(ids) == len(self._rows) == 1 and type(ids[0]) is int:
                self._rows[0].feed(ids[0])
            elif value.ndim == 1 and len(ids) == len(self._rows):
                for row, token_id in zip(self._rows, ids, strict=True):
                    row.feed(token_id)
            elif self._prompt_site and self._prompt_site == _call_site():
                self._begin(ids)  # the last generate() raised, and so never called end()
            else:
                for row, block in zip(self._rows, _as_rows(ids), strict=True):
                    for token_id in block:
                        row.feed(token_id)
        except BaseException as error:
            self._finish(error)
            raise

    def end(self) -> None:
        """Finish every row. The streamer is then ready for another `generate()`."""
        try:
            for row in self._rows:
                row.close()
        except BaseException as error:
            self._finish(error)
            raise
        self._is_released = False
        self.next_tokens_are_prompt = True
        self.on_finalized_text("", stream_end=True)
        if not self._is_released:  # a subclass kept the news to itself
            self._finish(None)

    def on_finalized_text(self, text: str, stream_end: bool = False) -> None:
        """Queue text for the reader. With `stream_end`, release whoever is reading."""
        if text:
            self.text_queue.put(text)
        if stream_end:
            self._release(None)

    # Callers of the parent class read and replace these two.
    text_queue = property(lambda self: self._text.queue, lambda self, queue: setattr(self._text, "queue", queue))
    stop_signal = property(lambda self: self._text.end_signal, lambda self, end: setattr(self._text, "end_signal", end))

    def __iter__(self) -> "Gemma4Streamer":
        self._text.attach()
        return self

    def __next__(self) -> str:
        text: str | None = self._text.get(self.timeout)
        if text is None:
            raise StopIteration
        return text

    def events(self) -> Iterator[Event]:
        """The events of one `generate()`, as they happen. Each row ends with its `Finish`."""
        has_all = False
        self._events.attach()
        try:
            while (event := self._events.get(self.timeout)) is not None:
                if isinstance(event, Finish):
                    self._finishes_read += 1
                has_all = isinstance(event, Finish) and self._finishes_read == len(self._rows)
                yield event
        except GeneratorExit:
            self._events.skip_end = has_all
            raise

    @property
    def replies(self) -> list[Reply]:
        """A reply for each row of the latest `generate()`, as far as it has come."""
        return [row.turn.reply for row in self._rows]

    @property
    def reply(self) -> Reply:
        """The first row's reply."""
        if not self._rows:
            raise RuntimeError("There is no reply yet. First call model.generate(..., streamer=streamer).")
        return self._rows[0].turn.reply

    def _begin(self, ids: list[Any]) -> None:
        self._rows, self._finishes_read = [], 0
        is_running = self._watch_caller()
        self._text.begin(is_running)
        self._events.begin(is_running)
        vocabulary = saved_vocabulary() if self._vocabulary is None else self._vocabulary
        prompts, emit = _as_rows(ids), self._event_sink()
        endings = self._endings()
        if endings.pad is not None and not vocabulary.is_text(endings.pad):
            prompts = [[PAD.id if token_id == endings.pad else token_id for token_id in row] for row in prompts]
        for index, prompt in enumerate(prompts):
            turn = Turn(emit, as_prompt(prompt, vocabulary), self._tools, self._rules, index, endings.stop_strings)
            self._rows.append(IdReader(turn, vocabulary, endings, finish_early=True))  # it needn't wait for its batch
        first = self._rows[0]
        first.echo, first.echo_markers = self._text_sink(), not self.decode_kwargs.get("skip_special_tokens")
        first.echo_all(() if self.skip_prompt else IdDecoder(vocabulary).decode_all(prompts[0]))
        self.next_tokens_are_prompt = False

    def _watch_caller(self) -> Callable[[], bool]:
        if (model := internals.generate_local("self")) is not None:
            warn_of_training_mode(model)
        self._prompt_site = _call_site()
        return internals.watch_generate()

    def _endings(self) -> Endings:
        endings = Endings.read(*internals.ending_settings())
        own = Endings.read(getattr(self.tokenizer, "eos_token_id", None), getattr(self.tokenizer, "pad_token_id", None))
        return endings._replace(ends=endings.ends + own.ends, pad=own.pad if endings.pad is None else endings.pad)

    def _finish(self, error: BaseException | None) -> None:
        self.next_tokens_are_prompt = True
        self._release(error)

    def _release(self, error: BaseException | None) -> None:
        self._is_released = True
        self._text.finish(error)
        self._events.finish(error)

    def _event_sink(self) -> Emit:
        sinks: list[Emit] = [self._events.queue.put]
        if self._on_event:
            sinks.append(self._on_event)
        unread = not self._on_event and threading.current_thread() is self._maker
        if unread if self._display is None else self._display:
            from ..display.views import Display  # rich is slow to import

            sinks.append(Display().update)

        def send_to_all(event: Event) -> None:
            for sink in sinks:
                sink(event)

        return send_to_all if len(sinks) > 1 else sinks[0]

    def _text_sink(self) -> Callable[[str], object]:
        is_overridden = getattr(self.on_finalized_text, "__func__", None) is not Gemma4Streamer.on_finalized_text
        return self.on_finalized_text if is_overridden else self.text_queue.put


def _as_rows(ids: list[Any]) -> list[list[int]]:
    return ids if ids and isinstance(ids[0], list) else [ids]


def _call_site() -> tuple[object, int] | None:
    frame = internals.generate_frame()
    return frame and (frame.f_code, frame.f_lineno)
