"""Sound, from files, arrays and the values of `datasets` and Gradio."""

import io
import struct
from collections.abc import Mapping
from tempfile import NamedTemporaryFile
from typing import Any

import numpy as np

from ...core.extras import require
from .encoded import data_url, is_encoded, read_bytes
from .images import as_array

RATE = 16_000
LONGEST = 30  # seconds
_WAV_HEADER = struct.Struct("<4sI8sIHHIIHH4sI")


def load_audio(source: object, rate: int | None) -> Any:
    """Mono samples at the model's rate. `rate` is that of a bare array."""
    samples, rate = _decode(read_bytes(source)) if is_encoded(source) else _samples(source, rate)
    return samples if rate == RATE else require("soxr", "media").resample(samples, rate, RATE)


def check_duration(samples: Any) -> None:
    if len(samples) > LONGEST * RATE:
        raise ValueError(
            f"it lasts {len(samples) / RATE:.1f} s, and the model hears only {LONGEST} s of a clip. "
            f"Split it into parts of at most {LONGEST} s"
        )


def capture_audio(source: object, rate: int | None) -> str:
    if is_encoded(source):
        return data_url(read_bytes(source), "audio")
    samples, rate = _samples(source, rate)
    return data_url(_wav_header(rate, samples.nbytes) + samples.astype("<f4").tobytes(), "audio")


def _wav_header(rate: int, size: int) -> bytes:
    """For mono floats, which lose nothing and need no library to read."""
    return _WAV_HEADER.pack(b"RIFF", 36 + size, b"WAVEfmt ", 16, 3, 1, rate, rate * 4, 4, 32, b"data", size)


def _decode(data: bytes) -> tuple[Any, int]:
    rate, size = int.from_bytes(data[24:28], "little"), len(data) - _WAV_HEADER.size
    if size >= 0 and rate < 1 << 24 and data.startswith(_wav_header(rate, size)):
        return np.frombuffer(data, "<f4", offset=_WAV_HEADER.size).copy(), rate
    try:
        frames, rate = require("soundfile", "media").read(io.BytesIO(data), dtype="float32", always_2d=True)
        return frames.mean(axis=1), rate
    except (ImportError, RuntimeError) as first_error:
        from transformers import audio_utils  # with torchcodec it reads more formats

        with NamedTemporaryFile() as file:
            file.write(data)
            file.flush()
            try:
                return audio_utils.load_audio(file.name, sampling_rate=RATE), RATE
            except Exception:
                if isinstance(first_error, ImportError):
                    raise first_error from None
                raise ValueError("the data is not sound that can be read. Save it as WAV, FLAC or MP3") from None


def _samples(source: object, rate: int | None) -> tuple[Any, int]:
    if hasattr(source, "get_all_samples"):  # torchcodec's decoder, which `datasets` gives
        decoded = source.get_all_samples()
        source, rate = decoded.data, decoded.sample_rate
    elif isinstance(source, Mapping):
        source, rate = source.get("array", source.get("raw")), source.get("sampling_rate", rate)
    elif isinstance(source, tuple) and len(source) == 2 and isinstance(source[0], int):
        rate, source = source
    samples = as_array(source)
    if samples.ndim not in (1, 2) or not samples.size or samples.dtype.kind not in "uif":
        raise ValueError("it holds no samples. Pass a file, an array, or {'array': ..., 'sampling_rate': ...}")
    if samples.dtype.kind != "f" and samples.itemsize <= 4:
        half = 2 ** (8 * samples.itemsize - 1)
        samples = samples / half - (samples.dtype.kind == "u")
    if samples.ndim == 2:
        samples = samples.mean(axis=int(np.argmin(samples.shape)))
    return samples.astype(np.float32), int(rate or RATE)
