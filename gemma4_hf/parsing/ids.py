"""Feeding a turn with token ids, for the parser and the streamer alike."""

from collections.abc import Callable, Iterable

from .markers import PAD, Marker
from .memory import PACK_EVERY
from .turn import Turn
from .vocabulary import IdDecoder, Vocabulary


class IdReader:
    """Takes one sequence's ids to its turn. With `finish_early`, `Finish` comes with the end marker."""

    def __init__(self, turn: Turn, vocabulary: Vocabulary, finish_early: bool = False) -> None:
        self.turn = turn
        self.echo: Callable[[str], object] | None = None  # is given each piece, as text, before the turn is
        self.echo_markers = True
        self._vocabulary = vocabulary
        self._decoder = IdDecoder(vocabulary)
        self._finish_early = finish_early

    def feed(self, token_id: int) -> None:
        turn = self.turn
        if turn.ended:
            return
        turn.tokens += 1
        if not turn.tokens % PACK_EVERY:
            turn.pack()
        piece = self._vocabulary[token_id]
        if type(piece) is str and piece and not self._decoder.after_byte:  # nearly every token
            if self.echo:
                self.echo(piece)
            turn.feed_token(piece)
            return
        turn.tokens -= piece is PAD
        pieces = self._decoder.decode(token_id)
        self.echo_all(pieces)
        turn.feed(pieces)
        if turn.ended and self._finish_early:
            turn.finish(from_ids=True)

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
