"""Pictures, from files, PIL images, arrays and tensors."""

import io
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.extras import require
from ...core.json_values import is_picture
from .encoded import data_url, is_encoded, read_bytes


def load_image(source: object) -> Any:
    """Upright and in RGB. What is transparent becomes white, as in the processor."""
    pil = require("PIL.Image", "media")
    image = require("PIL.ImageOps", "media").exif_transpose(_open(source))
    if image.mode.startswith("I;16"):  # `convert` would clip it to white
        image = pil.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    if "A" in image.getbands() or image.info.get("transparency") is not None:
        image = pil.alpha_composite(pil.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return image.convert("RGB")


def capture_image(source: object) -> str:
    """A data URL: of the file that it came in if there is one, since a photo is many times larger as a PNG."""
    if is_encoded(source):
        data = read_bytes(source)
        _open(data)
    elif not (data := _original_file(source)):
        png = io.BytesIO()
        load_image(source).save(png, format="PNG", compress_level=1)
        data = png.getvalue()
    return data_url(data, "image")


def _original_file(image: Any) -> bytes:
    with suppress(AttributeError, OSError, ValueError):
        data = image.fp.getvalue() if isinstance(image.fp, io.BytesIO) else read_bytes(image.filename)
        stored = _open(data)
        # The image may have been drawn on since, and the file overwritten.
        if stored == image and stored.getexif() == image.getexif():
            return bytes(data)
    return b""


def _open(source: object) -> Any:
    pil = require("PIL.Image", "media")
    if is_picture(source):
        return source
    if not is_encoded(source):
        return pil.fromarray(_pixels(source))
    try:
        return pil.open(io.BytesIO(read_bytes(source)))
    except OSError:
        raise ValueError("the data is not a picture that Pillow can read. Save it as PNG or JPEG") from None


def as_array(source: Any) -> Any:
    if hasattr(source, "detach"):
        source = source.detach().cpu()
        source = source.float() if source.is_floating_point() else source  # NumPy has no bfloat16
    return np.asarray(source)


def _pixels(source: object) -> Any:
    pixels = as_array(source)
    if pixels.ndim == 4 and len(pixels) == 1:
        pixels = pixels[0]
    if pixels.ndim == 3 and pixels.shape[0] in (1, 3, 4) and pixels.shape[2] not in (1, 3, 4):
        pixels = np.moveaxis(pixels, 0, 2)
    if pixels.dtype.kind not in "buif" or not (pixels.ndim == 2 or (pixels.ndim == 3 and pixels.shape[2] in (1, 3, 4))):
        raise ValueError(f"{type(source).__name__} {pixels.shape} is no picture. Pass height x width x channels")
    if pixels.dtype.kind in "bf" and pixels.max() <= 1:
        pixels = pixels * 255.0
    if not 0 <= pixels.min() <= pixels.max() <= 255:
        raise ValueError("its pixels are out of range. Scale them to 0-255, or to 0-1 as floats")
    pixels = (pixels.round() if pixels.dtype.kind == "f" else pixels).astype(np.uint8)
    return pixels[..., 0] if pixels.shape[2:] == (1,) else pixels
