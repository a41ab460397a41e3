"""Feeding a turn with token ids, for the parser and the streamer alike."""

from collections.abc import Callable, Iterable

from .channel import PACK_EVERY
from .endings import Endings
from .markers import PAD, Marker
from .turn import Turn
from .vocabulary import IdDecoder, Vocabulary

_NO_MORE = Endings()


class IdReader:
    """Takes one sequence's ids to its turn. With `finish_early`, `Finish` comes with the end marker."""

    def __init__(
        self, turn: Turn, vocabulary: Vocabulary, endings: Endings = _NO_MORE, finish_early: bool = False
    ) -> None:
        self.turn = turn
        self.echo: Callable[[str], object] | None = None  # is given each piece, as text, before the turn is
        self.echo_markers = True
        self._vocabulary = vocabulary
        self._decoder = IdDecoder(vocabulary)
        self._finish_early = finish_early
        self._ends = endings.ends
        self._pad = None if endings.pad is None or vocabulary.is_text(endings.pad) else endings.pad
        self._own_ids = frozenset([*self._ends, self._pad])

    def feed(self, token_id: int) -> None:
        turn = self.turn
        if turn.ended:
            return
        turn.tokens += 1
        if not turn.tokens % PACK_EVERY:
            turn.pack()
        if token_id in self._own_ids:
            return self._feed_own(token_id)
        piece = self._vocabulary[token_id]
        if type(piece) is str and piece and not self._decoder.after_byte:  # nearly every token
            if self.echo:
                self.echo(piece)
            turn.feed_token(piece)
            return
        if piece is PAD:
            turn.tokens -= 1
        pieces = self._decoder.decode(token_id)
        self.echo_all(pieces)
        turn.feed(pieces)
        if turn.ended and self._finish_early:
            turn.finish(from_ids=True)

    def _feed_own(self, token_id: int) -> None:
        """A fine-tune's own end or pad token. An end token that is ordinary text stays in the reply."""
        if token_id not in self._ends:
            self.turn.tokens -= 1
            return self.feed(PAD.id)
        pieces = self._decoder.decode(token_id)
        is_text = self._vocabulary.is_text(token_id)
        self.echo_all(pieces if is_text or self.echo_markers else pieces[:-1])
        self.turn.feed(pieces if is_text else pieces[:-1])
        self.turn.end_with("" if is_text else pieces[-1])
        if self._finish_early:
            self.turn.finish(from_ids=True)

    def release_bytes(self) -> None:
        """Give up on a character that was left unfinished."""
        pieces = [self._decoder.finish()]
        self.echo_all(pieces)
        self.turn.feed(pieces)

    def close(self) -> None:
        self.release_bytes()
        self.turn.finish(from_ids=True)

    def echo_all(self, pieces: Iterable[str]) -> None:
        for piece in pieces:
            if self.echo and piece and piece is not PAD and (self.echo_markers or type(piece) is not Marker):
                self.echo(str(piece))
