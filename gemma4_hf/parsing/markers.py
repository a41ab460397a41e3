"""Gemma 4's special tokens, and how to find them in text."""

import re


class Marker(str):
    """A special token. Its type tells it from the same spelling made of ordinary tokens.

    The parser reads *pieces*: each is a plain `str`, or one of the markers below, compared by identity.
    """

    id: int


MARKERS: dict[str, Marker] = {}


def _define(spelling: str, token_id: int) -> Marker:
    marker = MARKERS[spelling] = Marker(spelling)
    marker.id = token_id
    return marker


PAD = _define("<pad>", 0)
EOS = _define("<eos>", 1)
BOS = _define("<bos>", 2)
_define("<unk>", 3)
MASK = _define("<mask>", 4)
TOOL = _define("<|tool>", 46)
_define("<tool|>", 47)
CALL = _define("<|tool_call>", 48)
CALL_END = _define("<tool_call|>", 49)
RESPONSE = _define("<|tool_response>", 50)
RESPONSE_END = _define("<tool_response|>", 51)
DELIMITER = _define('<|"|>', 52)
THINK = _define("<|think|>", 98)
THOUGHT = _define("<|channel>", 100)
THOUGHT_END = _define("<channel|>", 101)
TURN = _define("<|turn>", 105)
TURN_END = _define("<turn|>", 106)
_define("<|image>", 255999)
_define("<|audio>", 256000)
_define("<|image|>", 258880)
_define("<|audio|>", 258881)
_define("<image|>", 258882)
_define("<audio|>", 258883)
_define("<|video|>", 258884)

LABEL = "thought"
END_IDS = (EOS.id, TURN_END.id, RESPONSE.id)
ENDS_OUTPUT = frozenset({EOS, TURN_END, RESPONSE, PAD})
# Nothing before one of these bears on what the model is writing now.
BOUNDARIES = ENDS_OUTPUT | {BOS, TURN, RESPONSE_END}

_MARKER = re.compile(f"(<(?:{'|'.join(re.escape(spelling[1:]) for spelling in MARKERS)}))")
_PREFIXES = frozenset(spelling[:end] for spelling in MARKERS for end in range(1, len(spelling)))
_LONGEST = max(map(len, MARKERS))


def split_markers(text: str) -> list[str]:
    """Cut text into pieces, taking every marker's spelling for the marker."""
    pieces = _MARKER.split(text)
    pieces[1::2] = map(MARKERS.__getitem__, pieces[1::2])
    return pieces


def split_unfinished_marker(text: str) -> tuple[str, str]:
    """Separate an ending that more text could turn into a marker."""
    start = text.rfind("<", -_LONGEST)
    if start >= 0 and text[start:] in _PREFIXES:
        return text[:start], text[start:]
    return text, ""
