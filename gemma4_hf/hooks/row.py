"""One sequence of a streamer's batch."""

from collections.abc import Callable, Iterable

from ..parsing.markers import PAD, Marker
from ..parsing.memory import PACK_EVERY
from ..parsing.turn import Turn
from ..parsing.vocabulary import IdDecoder, Vocabulary


class Row:
    """Takes the row's ids to its turn, and their text to whoever iterates over the streamer."""

    def __init__(self, turn: Turn, vocabulary: Vocabulary) -> None:
        self.turn = turn
        self._vocabulary = vocabulary
        self._decoder = IdDecoder(vocabulary)
        self._echo: Callable[[str], object] | None = None
        self._hide_markers = False

    def echo_to(self, echo: Callable[[str], object], hide_markers: bool, prompt: Iterable[int]) -> None:
        self._echo, self._hide_markers = echo, hide_markers
        self._echo_all(self._decoder.decode_all(prompt))

    def feed(self, token_id: int) -> None:
        turn = self.turn
        if turn.ended:
            return
        turn.tokens += 1
        if not turn.tokens % PACK_EVERY:
            turn.pack()
        piece = self._vocabulary[token_id]
        if type(piece) is str and piece and not self._decoder.after_byte:  # nearly every token
            if self._echo:
                self._echo(piece)
            turn.feed_token(piece)
            return
        turn.tokens -= piece is PAD
        pieces = self._decoder.decode(token_id)
        self._echo_all(pieces)
        turn.feed(pieces)
        if turn.ended:  # a row needn't wait for the rest of its batch
            turn.finish(from_ids=True)

    def close(self) -> None:
        pieces = [self._decoder.finish()]
        self._echo_all(pieces)
        self.turn.feed(pieces)
        self.turn.finish(from_ids=True)

    def _echo_all(self, pieces: Iterable[str]) -> None:
        for piece in pieces:
            if self._echo and piece and piece is not PAD and not (self._hide_markers and type(piece) is Marker):
                self._echo(str(piece))
