"""llguidance, set up for a Gemma 4 vocabulary."""

from collections.abc import Callable
from weakref import WeakKeyDictionary

from llguidance import LLMatcher, LLTokenizer, TokenizerWrapper

from ..core.threads import ForkSafeLock
from ..core.types import Tokenizer
from ..parsing.markers import BOS, DELIMITER, END_IDS, EOS, Marker
from ..parsing.vocabulary import Vocabulary, common_length, text_tokenizer, vocabulary_of

_SPECIAL = b"\xff"  # llguidance's prefix for tokens that no regular expression matches
_QUOTES = (b"`", b'"', b"\\")
_DELIMITER = DELIMITER.encode()
# llguidance allows a whole slice of the vocabulary at once. Short slices keep strings with a length limit fast.
_SLICES = [rf'[^"\\\x00-\x1F\x7F]{count}' for count in ("{1,3}", "{1,5}", "{1,7}", "{1,10}", "{1,16}", "{1,30}", "+")]


class Engine:
    """The costly part, prepared once for each tokenizer."""

    def __init__(self, vocabulary: Vocabulary, size: int) -> None:
        self._vocabulary = vocabulary
        self.tokens = [_spell(vocabulary.look_up(token_id)) for token_id in range(size)]
        # TokenizerWrapper reads these.
        self.eos_token_id, self.bos_token_id = EOS.id, BOS.id
        self.special_token_ids = [
            index for index, token in enumerate(self.tokens) if token[:1] == _SPECIAL and token[1:]
        ]
        self._byte_ids = {token[0]: index for index, token in enumerate(self.tokens) if len(token) == 1}
        self._tokenizer = LLTokenizer(TokenizerWrapper(self), eos_token=list(END_IDS), slices=_SLICES)
        punctuation = [(index, token) for index, token in enumerate(self.tokens) if token[0] in _DELIMITER]
        self.quotes = tuple(index for index, token in enumerate(self.tokens) if token.startswith(_QUOTES))
        self._completions = {
            _DELIMITER[:cut]: [index for index, token in punctuation if token.startswith(_DELIMITER[cut:])]
            for cut in range(1, len(_DELIMITER))
        }

    def __call__(self, text: bytes) -> list[int]:
        """TokenizerWrapper wants an encoder. With `no_forcing`, its choice of tokens is never imposed."""
        return [self._byte_ids[byte] for byte in text]

    def spelling(self, token_id: int) -> bytes:
        return self.tokens[token_id] if 0 <= token_id < len(self.tokens) else _SPECIAL

    def text(self, ids: list[int]) -> str:
        return b"".join(map(self.spelling, ids)).decode(errors="ignore")

    def spelling_out_delimiter(self, ids: list[int]) -> list[int]:
        """The tokens that would finish spelling the delimiter after these ids.

        A grammar could exclude the spelling itself, but a negated expression makes each mask a hundred times slower.
        """
        text = b"".join(map(self.spelling, ids[1 - len(_DELIMITER) :]))
        return self._completions.get(text[text.rfind(b"<") :], [])

    @property
    def is_outdated(self) -> bool:
        """Whether words were added to the tokenizer since."""
        return bool(self._vocabulary.look_up(len(self.tokens)))

    def matcher(self, grammar: str) -> LLMatcher:
        return LLMatcher(self._tokenizer, grammar, log_level=0)


def _spell(piece: str | bytes) -> bytes:
    if isinstance(piece, bytes):
        return piece
    return _SPECIAL + (piece.encode() or b"<none>") if isinstance(piece, Marker) or not piece else piece.encode()


_engines: WeakKeyDictionary[Tokenizer, Engine] = WeakKeyDictionary()
_preparing = ForkSafeLock()


def engine_for(tokenizer: Tokenizer) -> Engine:
    inner = text_tokenizer(tokenizer)
    with _preparing:
        if inner not in _engines or _engines[inner].is_outdated:
            _engines[inner] = Engine(vocabulary_of(tokenizer), len(inner))
        return _engines[inner]


class Matching:
    """A grammar's matcher, kept in step with a row that may also go back."""

    def __init__(self, grammar: LLMatcher, gives_up: Callable[[list[int], int], bool] | None = None) -> None:
        self._gives_up = gives_up  # asked before each id, with those consumed so far
        self._grammar = grammar
        self._matcher = grammar.deep_copy()
        self._consumed: list[int] = []

    def after(self, ids: list[int]) -> LLMatcher | None:
        """The matcher, advanced over a call or an answer so far. None if that breaks it, as a draft or prefill may."""
        agreed = common_length(self._consumed, ids)
        surplus = len(self._consumed) - agreed
        if self._matcher.is_error() or (surplus and not (agreed and self._matcher.rollback(surplus))):
            self._matcher, agreed = self._grammar.deep_copy(), 0
        del self._consumed[agreed:]
        # One illegal id is enough to stop at, however many follow.
        for token_id in ids[agreed:]:
            if self._gives_up and self._gives_up(self._consumed, token_id):
                return None
            if not self._matcher.try_consume_tokens([token_id]):
                return None
            self._consumed.append(token_id)
        return self._matcher
