import base64
import io
import json

import numpy as np
import pytest
import soundfile
import torch
import transformers
from PIL import Image

from gemma4_hf import Chat, build_prompt, stream

from ..models import Turns
from ..support import user

PIXELS = np.random.default_rng(0).integers(0, 256, (48, 64, 3), dtype=np.uint8)
PICTURE = Image.fromarray(PIXELS)


def tone(rate, seconds=1):
    return (np.sin(2 * np.pi * 440 * np.arange(rate * seconds) / rate) / 2).astype(np.float32)


def encoded(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


@pytest.fixture
def both_ways(multimodal, processor):
    """The inputs for a part, which must be the same when it is given directly and when a Chat has saved it."""

    def both_ways(part, **options):
        chat = Chat(multimodal, processor, max_new_tokens=1, **options)
        chat.send([part])
        saved = build_prompt(processor, json.loads(json.dumps(chat.messages[:1])), **options)
        direct = build_prompt(processor, user([part]), **options)
        torch.testing.assert_close(dict(saved), dict(direct))
        return direct

    return both_ways


@pytest.mark.parametrize(
    "image",
    [
        PICTURE,
        PIXELS,
        torch.tensor(PIXELS).permute(2, 0, 1),
        torch.tensor(PIXELS).permute(2, 0, 1) / 255,
        encoded(lambda file: PICTURE.save(file, "PNG")),
    ],
    ids=["pil", "array", "tensor", "floats", "bytes"],
)
def test_a_picture_in_any_form(both_ways, processor, image):
    expected = processor.image_processor(PICTURE, return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(both_ways({"type": "image", "image": image})["pixel_values"], expected)


def test_what_is_transparent_is_white(both_ways, tmp_path):
    clear = Image.new("RGBA", (48, 48))
    clear.save(tmp_path / "a.png")
    for part in ({"image": clear}, {"path": tmp_path / "a.png"}):
        assert both_ways({"type": "image", **part})["pixel_values"][0, 0].min() == 1


@pytest.mark.parametrize("opened", [False, True])
def test_a_file_is_captured_as_the_bytes_that_it_came_in(multimodal, processor, tmp_path, opened):
    PICTURE.save(path := tmp_path / "frame.jpg")
    original, chat = path.read_bytes(), Chat(multimodal, processor, max_new_tokens=1)
    chat.send([{"type": "image", "image": Image.open(path) if opened else str(path)}])
    path.unlink()
    assert chat.send("And now?").finish_reason == "length"
    assert chat.messages[0]["content"][0]["image"] == f"data:image/jpeg;base64,{base64.b64encode(original).decode()}"


def test_a_picture_that_was_drawn_on_is_not_taken_for_its_file(both_ways, tmp_path):
    PICTURE.save(tmp_path / "a.png")
    image = Image.open(tmp_path / "a.png")
    image.paste("white", (0, 0, 64, 48))
    assert both_ways({"type": "image", "image": image})["pixel_values"][0, 0].min() == 1


@pytest.mark.parametrize(
    "part",
    [
        {"audio": tone(16_000).tolist()},
        {"audio": tone(44_100), "sampling_rate": 44_100},
        {"audio": {"array": tone(8000), "sampling_rate": 8000, "path": None}},
        {"audio": (48_000, (np.stack([tone(48_000)] * 2, 1) * 32767).astype(np.int16))},
        {"audio": {"bytes": encoded(lambda file: soundfile.write(file, tone(22_050), 22_050, format="FLAC"))}},
    ],
    ids=["list", "rate", "datasets", "gradio", "file"],
)
def test_sound_in_any_form_keeps_its_length_and_pitch(both_ways, processor, part):
    expected = build_prompt(processor, user([{"type": "audio", "audio": tone(16_000)}]))["input_features"][0, 50]
    features = both_ways({"type": "audio", **part})["input_features"][0]
    assert len(features) in (99, 100) and features[50].argmax() == expected.argmax()
    assert abs(features[50].max() - expected.max()) < 0.1


@pytest.mark.skipif(not transformers.utils.is_torchvision_available(), reason="the video processor needs torchvision")
@pytest.mark.parametrize(("options", "frames"), [({}, 4), ({"num_frames": 2}, 2)])
@pytest.mark.parametrize("video", [[PICTURE] * 4, np.stack([PIXELS] * 4)], ids=["list", "array"])
def test_a_video_as_frames(both_ways, video, options, frames):
    inputs = both_ways({"type": "video", "video": video}, processor_kwargs=options)
    assert inputs["input_ids"][0].tolist().count(255999) == frames


@pytest.mark.parametrize(
    ("part", "advice"),
    [
        ({"type": "audio", "audio": tone(16_000, 31)}, "31.0 s.*Split it"),
        ({"type": "image"}, "images="),
        ({"type": "image", "url": "missing.png"}, "no file 'missing.png'"),
        ({"type": "image", "image": b"text"}, "PNG or JPEG"),
        ({"type": "image", "image": PIXELS - 0.5}, "Scale them"),
    ],
)
def test_what_cannot_be_used_is_refused_with_the_fix(multimodal, processor, part, advice):
    chat = Chat(multimodal, processor)
    with pytest.raises(ValueError, match=advice):
        chat.send([part])
    assert chat.messages == []


def test_bare_parts_and_the_processors_options(multimodal, processor):
    messages, script = user([{"type": "image"}]), Turns(processor.tokenizer, "So.")
    options = {"images": [PICTURE], "processor_kwargs": {"max_soft_tokens": 140}}
    assert stream(multimodal, processor, messages, logits_processor=[script], **options).reply.content == "So."
    assert script.prompts[0] == build_prompt(processor, messages, **options)["input_ids"][0].tolist()
    assert 70 < script.prompts[0].count(258880) <= 140 and messages == user([{"type": "image"}])
    with pytest.raises(ValueError, match="one part for each"):
        build_prompt(processor, messages, images=[PICTURE] * 2)
