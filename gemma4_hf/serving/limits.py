"""What a request from another program may hold. docs/serving.md lists the limits, all far above real requests."""

import io
import json
from collections.abc import Iterable, Iterator, Mapping

from ..core.errors import PromptTooLong
from ..core.extras import require
from ..core.types import Json, Messages
from ..prompts.history import read_history
from ..prompts.media.audio import LONGEST
from ..prompts.media.capture import source_of
from ..prompts.media.encoded import read_bytes
from ..prompts.parts import Part
from ..tools.schemas import resolve
from .request import BadRequest, Request

BODY_BYTES = 32 << 20
REQUESTS = 144  # that are being sent, waiting or running
_DEPTH = 160  # a call's arguments may nest 128 deep
_VALUES = 1_000_000
_MESSAGES = 10_000
_TOOLS = 512
_SCHEMA_VALUES = 200_000  # with each reference spelt out
_SCHEMAS = ("parameters", "inputSchema", "input_schema", "schema")
_STOPS, _STOP_CHARACTERS = 64, 256
_MEDIA = 64
_PIXELS, _PIXELS_IN_ALL = 64_000_000, 256_000_000
_CHARACTERS_A_TOKEN = 32  # more than any token has
_SAMPLES_A_SECOND = 8 * 192_000
# Other formats, and videos, are decoded by programs that follow the links in them.
_PICTURE_FORMATS = ("PNG", "JPEG", "WEBP", "GIF", "BMP")


def read_json(body: bytes) -> Json:
    too_deep = BadRequest("body", f"It may nest at most {_DEPTH} deep.")
    try:
        value = json.loads(body)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise BadRequest("body", f"It isn't JSON ({getattr(error, 'msg', 'bad text or number')}).") from None
    level, count = [value], 0
    for _ in range(_DEPTH + 1):
        if not (level := [inner for outer in level for inner in _inside(outer)]):
            return value
        _at_most("body", count := count + len(level), _VALUES, "values")
    raise too_deep


def check_request(request: Request) -> None:
    stops = request.stops
    _at_most("messages", len(request.messages), _MESSAGES, "messages")
    _at_most("tools", len(request.tools or ()), _TOOLS, "tools")
    _at_most("stop", len(stops), _STOPS, "strings")
    _at_most("stop", max(map(len, stops), default=0), _STOP_CHARACTERS, "characters in a string")
    for field, given in (("tools", request.tools), ("response_format", request.response_format)):
        for count, _ in enumerate(_spelt_out(given)):
            _at_most(field, count, _SCHEMA_VALUES, "values, with each $ref spelt out")


def _spelt_out(given: Json) -> Iterator[Json]:
    """A few references that each name the next one twice stand for more than any memory holds."""
    waiting: list[tuple[Json, Json, tuple[str, ...]]] = [(given, {}, ())]
    while waiting:
        value, root, following = waiting.pop()
        yield value
        if not isinstance(value, Mapping):
            waiting += ((item, root, following) for item in _inside(value))
            continue
        if isinstance(reference := value.get("$ref"), str) and reference not in following:
            waiting.append((resolve(reference, root), root, (*following, reference)))
        waiting += ((item, root or (item if key in _SCHEMAS else {}), following) for key, item in value.items())


def check_messages(messages: Messages, context: int, takes_media: bool) -> None:
    """Before anything is tokenized or decoded."""
    history = read_history(messages)
    if sum(len(entry.text) for entry in history) > _CHARACTERS_A_TOKEN * context:
        raise PromptTooLong(f"The messages are far longer than the model's context of {context} tokens. Shorten them.")
    media = [part for entry in history for part in entry.media]
    _at_most("messages", len(media), _MEDIA, "pictures and clips")
    try:
        _at_most("messages", sum(map(_checked_pixels, media)), _PIXELS_IN_ALL, "pixels in all")
    except ImportError as error:
        raise BadRequest("messages", f"This server takes no media. {error}") from None
    if media and not takes_media:
        raise BadRequest("messages", "This server takes only text. For pictures and sound, start it with --media.")


def _checked_pixels(part: Part) -> int:
    source = source_of(part)
    if part["type"] == "video":
        raise BadRequest("messages", "This server takes no video. Send its frames as pictures.")
    if not (isinstance(source, str) and source.startswith("data:")):
        raise BadRequest("messages", "This server opens no file and fetches no URL. Send media as a data: URL.")
    data = io.BytesIO(read_bytes(source))
    if part["type"] == "audio":
        _check_sound(data)
        return 0
    images = require("PIL.Image", "media")
    try:
        width, height = images.open(data, formats=_PICTURE_FORMATS).size
    except images.DecompressionBombError:
        width, height = _PIXELS, 2
    except OSError:
        raise BadRequest("messages", f"A picture must be one of {', '.join(_PICTURE_FORMATS)}.") from None
    _at_most("messages", width * height, _PIXELS, "pixels in a picture")
    return int(width * height)


def _check_sound(data: io.BytesIO) -> None:
    try:
        info = require("soundfile", "media").info(data)
    except RuntimeError:
        raise BadRequest("messages", "Sound must be WAV, FLAC, Ogg or MP3.") from None
    _at_most("messages", info.duration, LONGEST, "seconds in a clip")
    _at_most("messages", info.samplerate * info.channels, _SAMPLES_A_SECOND, "samples a second")


def _inside(value: Json) -> Iterable[Json]:
    return value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()


def _at_most(field: str, count: float, limit: int, things: str) -> None:
    if count > limit:
        raise BadRequest(field, f"It may have at most {limit:,} {things}.")
