"""The ways in: `Parser` for output that is still arriving, `parse` and `parse_ids` for output that is whole."""

from ..core.types import Tokenizer
from ..tools.tool import Tool, ToolSpecs, read_tools
from .calls.call import CallRules
from .channel import PACK_EVERY
from .endings import Endings
from .events import Event
from .ids import IdReader
from .markers import PAD, TURN, split_markers, split_unfinished_marker
from .prompt import Prompt, guess_prompt, prompt_end, read_prompt
from .reply import Reply
from .turn import Turn, discard
from .vocabulary import IdDecoder, TokenIds, Vocabulary, as_ids, text_tokenizer, vocabulary_of


class Parser:
    """Parses one turn as it arrives, in chunks of any size. The last event, from `close()`, is `Finish`.

    Args:
        prompt: The prompt or its end, as text or ids. It tells whether the output starts inside a thought or call.
        tools: Functions or schemas, to fit values to and to recognise calls that lost their marker.
        strict: Report every malformed call instead of repairing it.
        tokenizer: A tokenizer or processor. Only ids need one.
    """

    def __init__(
        self,
        *,
        prompt: str | TokenIds | None = None,
        tools: ToolSpecs | None = None,
        strict: bool = False,
        tokenizer: Tokenizer | None = None,
    ) -> None:
        vocabulary = None if tokenizer is None else vocabulary_of(tokenizer)
        self._events: list[Event] = []
        self._turn = Turn(self._events.append, as_prompt(prompt, vocabulary), read_tools(tools), CallRules(strict))
        self._ids: IdReader | None = None
        if tokenizer is not None:
            self._ids = IdReader(self._turn, vocabulary_of(tokenizer), _endings_of(tokenizer))
        self._unfinished_marker = ""
        self._from_ids = False
        self._chunks = 0

    def feed(self, text: str) -> list[Event]:
        """Read more text, decoded with its special tokens kept."""
        self._check_open()
        text = _as_text(text)
        if self._from_ids:
            self._release_held()
        text, self._unfinished_marker = split_unfinished_marker(self._unfinished_marker + text)
        self._turn.feed(split_markers(text))
        return self._take_events()

    def feed_ids(self, ids: TokenIds) -> list[Event]:
        """Read more token ids."""
        self._check_open()
        if self._ids is None:
            raise ValueError("Reading ids needs a tokenizer: use Parser(tokenizer=...), or feed() with text.")
        ids = as_ids(ids)
        if self._unfinished_marker:
            self._release_held()
        self._from_ids = True
        for token_id in ids:
            self._ids.feed(token_id)
        return self._take_events()

    def close(self) -> list[Event]:
        """Say that the output is over, which settles whatever was held back."""
        self._release_held()
        self._turn.finish(self._from_ids)
        return self._take_events()

    @property
    def reply(self) -> Reply:
        """The reply so far. Its `finish_reason` is None until `close()`."""
        return self._turn.reply

    def _release_held(self) -> None:
        self._turn.feed([self._unfinished_marker])
        self._unfinished_marker = ""
        if self._ids:
            self._ids.release_bytes()

    def _check_open(self) -> None:
        if self._turn.final:
            raise ValueError("This Parser is closed. Make a new one for each turn.")

    def _take_events(self) -> list[Event]:
        self._chunks += 1
        if not self._chunks % PACK_EVERY:
            self._turn.pack()
        events = self._events.copy()
        self._events.clear()
        return events


def parse(text: str, *, prompt: str | None = None, tools: ToolSpecs | None = None, strict: bool = False) -> Reply:
    """Parse a whole turn, decoded with its special tokens kept. The options are those of `Parser`.

    If the text still has its prompt, the model's last turn is read.
    """
    pieces = split_markers(_as_text(text))
    if end := prompt_end(pieces):
        prompt, pieces = "".join(pieces[:end]), pieces[end:]
        if prompt.endswith(TURN):
            prompt, pieces[0] = f"{prompt}model\n", pieces[0].partition("\n")[2]
    start = guess_prompt(pieces) if prompt is None else as_prompt(prompt, None)
    turn = Turn(discard, start, read_tools(tools), CallRules(strict))
    turn.feed(pieces)
    return turn.finish(from_ids=False)


def parse_ids(
    ids: TokenIds,
    tokenizer: Tokenizer,
    *,
    prompt: str | TokenIds | None = None,
    tools: ToolSpecs | None = None,
    strict: bool = False,
) -> Reply:
    """Parse the ids of one sequence. If they still have the prompt, the model's last turn is read.

    The options are those of `Parser`.
    """
    vocabulary, ids, endings = vocabulary_of(tokenizer), as_ids(ids), _endings_of(tokenizer)
    known = [PAD.id if token_id == endings.pad else token_id for token_id in ids]
    pieces = [piece if isinstance(piece, str) else "\ufffd" for piece in map(vocabulary.__getitem__, known)]
    if end := prompt_end(pieces):
        given = [] if prompt is None or isinstance(prompt, str) else as_ids(prompt)
        if given and ids[: len(given)] == given:
            end = len(given)
        elif pieces[end - 1] is TURN:
            end += 2  # "model" and the newline
        prompt, ids = known[:end], ids[end:]
    start = guess_prompt(pieces) if prompt is None else as_prompt(prompt, vocabulary)
    return read_ids(ids, vocabulary, start, read_tools(tools), endings, CallRules(strict))


def read_ids(
    ids: list[int],
    vocabulary: Vocabulary,
    prompt: Prompt,
    tools: list[Tool] | None,
    endings: Endings,
    rules: CallRules,
) -> Reply:
    reader = IdReader(Turn(discard, prompt, tools, rules, stop_strings=endings.stop_strings), vocabulary, endings)
    for token_id in ids:
        reader.feed(token_id)
    reader.close()
    return reader.turn.reply


def _endings_of(tokenizer: Tokenizer) -> Endings:
    return Endings.read(text_tokenizer(tokenizer).eos_token_id, text_tokenizer(tokenizer).pad_token_id)


def as_prompt(prompt: str | TokenIds | None, vocabulary: Vocabulary | None) -> Prompt:
    if prompt is None:
        return Prompt()
    if isinstance(prompt, str):
        return read_prompt(split_markers(prompt))
    if vocabulary is None:
        raise TypeError("A prompt that isn't text needs a tokenizer: use parse_ids() or Parser(tokenizer=...).")
    ids = as_ids(prompt)
    return read_prompt(IdDecoder(vocabulary).decode_all(ids), tokens=len(ids) - ids.count(PAD.id) if ids else None)


def _as_text(text: object) -> str:
    if not isinstance(text, str):
        raise TypeError(f"Expected text, not {type(text).__name__}. For token ids, use parse_ids() or feed_ids().")
    return str(text)
