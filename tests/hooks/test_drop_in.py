"""Whatever works on the parent streamer works on ours, and fine-tunes and other devices are no surprise."""

import copy
import re
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
import torchgen
import yaml
from huggingface_hub import constants
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoModelForCausalLM, AutoTokenizer, TextIteratorStreamer

from gemma4_hf import Gemma4Streamer, ToolCallLogitsProcessor, stream
from gemma4_hf.demo import CHECKPOINT, add

from ..models import Script, allows, generate, tiny_model
from ..support import NEW_TURN, encode, tool, user
from .support import criteria, processors


@pytest.fixture(params=[TextIteratorStreamer, Gemma4Streamer])
def kind(request):
    return request.param


def test_text_is_read_from_another_thread_run_after_run(kind, model, tokenizer):
    streamer = kind(tokenizer, skip_prompt=True, timeout=30, skip_special_tokens=True)
    for text in ("One two.", "Three é😀."):
        thread = threading.Thread(
            target=generate, args=(model, tokenizer, text + "<turn|>"), kwargs={"streamer": streamer}
        )
        thread.start()
        assert "".join(streamer) == text
        thread.join()


def test_a_server_can_release_its_reader(kind, tokenizer):
    streamer = kind(tokenizer, timeout=30)
    threading.Timer(0.05, streamer.on_finalized_text, ("sorry",), {"stream_end": True}).start()
    assert "".join(streamer) == "sorry"


def test_a_subclass_is_given_all_the_text(kind, model, tokenizer):
    seen = []

    class Mine(kind):
        def on_finalized_text(self, text, stream_end=False):
            seen.append((text, stream_end))

    generate(model, tokenizer, "One two.", streamer=Mine(tokenizer, skip_prompt=True))
    assert "".join(text for text, _ in seen) == "One two." and [end for _, end in seen].index(True) == len(seen) - 1


def test_a_failure_in_a_pool_releases_the_reader(model, tokenizer):
    streamer = Gemma4Streamer(tokenizer, timeout=30)
    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="failed in its thread"):
        pool.submit(generate, model, tokenizer, "Hi", streamer=streamer, repetition_penalty=0.0)
        list(streamer)


def test_a_reader_after_a_break_gets_only_the_new_turn(model, tokenizer):
    streamer = Gemma4Streamer(tokenizer, timeout=30, display=False)
    generate(model, tokenizer, "An old turn.", streamer=streamer)
    for _ in streamer:
        break
    generate(model, tokenizer, "New.", streamer=streamer)
    assert "".join(streamer) == "New."


@pytest.mark.parametrize("how", ["revision", "cache_dir", "subfolder"])
def test_the_tokenizer_is_found_in_a_hub_cache(how, tokenizer, tmp_path, monkeypatch):
    commit = "a" * 40
    repository = tmp_path / "hub" / "models--made--up"
    shutil.copytree(CHECKPOINT, repository / "snapshots" / commit / ("inner" if how == "subfolder" else ""))
    (repository / "refs").mkdir()
    (repository / "refs" / ("v2" if how == "revision" else "main")).write_text(commit)
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / ("other" if how == "cache_dir" else "hub")))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr("gc.get_objects", list)  # or the tests' own tokenizer would be found in memory
    options = {"revision": {"revision": "v2"}, "cache_dir": {}, "subfolder": {"subfolder": "inner"}}[how]
    model = AutoModelForCausalLM.from_pretrained(
        "made/up", cache_dir=tmp_path / "hub", local_files_only=True, **options
    )
    generate(model, tokenizer, "Hi.", streamer=(streamer := Gemma4Streamer(display=False)))
    assert streamer.reply.content == "Hi."


@pytest.fixture
def tuned():
    tokenizer = AutoTokenizer.from_pretrained(CHECKPOINT)
    tokenizer.add_special_tokens({"pad_token": "[PAD]", "additional_special_tokens": ["<end>"]})
    model = tiny_model(len(tokenizer) + 1)
    model.generation_config.update(
        eos_token_id=tokenizer.convert_tokens_to_ids("<end>"), pad_token_id=tokenizer.pad_token_id
    )
    return model, tokenizer


def test_a_fine_tunes_own_end_and_pad(tuned):
    model, tokenizer = tuned
    generate(
        model,
        tokenizer,
        "Hi.<end>",
        "A longer one.<end>",
        streamer=(streamer := Gemma4Streamer(tokenizer, display=False)),
    )
    streamed = stream(model, tokenizer, user("."), logits_processor=[Script([encode(tokenizer, "Hi.<end>x")])]).reply
    endings = [(reply.content, reply.finish_reason) for reply in (*streamer.replies, streamed)]
    assert endings == [("Hi.", "stop"), ("A longer one.", "stop"), ("Hi.", "stop")]


def test_a_word_added_after_the_grammars_first_use(tuned):
    _, tokenizer = tuned
    grammar = ToolCallLogitsProcessor(tokenizer, [tool(a={"type": "string"})])
    tokenizer.add_tokens(["Tobermory"])
    assert allows(grammar, tokenizer, "⟦f{a:§Tobermory§}⟧")


def test_a_token_that_the_saved_tokenizer_lacks_is_warned_of(tokenizer):
    model = tiny_model(len(tokenizer) + 1)
    model.name_or_path = CHECKPOINT
    with pytest.warns(UserWarning, match="Pass one"):
        generate(model, tokenizer, [len(tokenizer)], streamer=Gemma4Streamer(display=False))


def test_the_grammar_can_be_copied(tokenizer):
    grammar = ToolCallLogitsProcessor(tokenizer, [add])
    assert allows(grammar, tokenizer, "⟦add{a:1")
    twin = copy.deepcopy(grammar)
    assert allows(twin, tokenizer, "⟦add{a:2,b:3}⟧") and not allows(twin, tokenizer, "⟦add{c")


def without_mps_kernel():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = {entry["func"].partition("(")[0]: entry for entry in yaml.load(path.read_text(), yaml.CSafeLoader)}

    def backends(entry):
        delegate = entries.get(entry.get("structured_delegate"), {})
        return " ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())])

    lacking = (name for name, entry in entries.items() if not re.search("MPS|Composite", backends(entry)))
    return {name for name in lacking if re.search(r"\bCPU\b", backends(entries[name]))}


def test_the_hooks_use_only_what_apple_gpus_have(tokenizer):
    used = set()

    class Trace(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            used.add(operation.name().removeprefix("aten::"))
            return operation(*args, **(kwargs or {}))

    ids = torch.tensor([encode(tokenizer, NEW_TURN + "<|channel>thought\n" + "x y " * 80 + "<channel|>⟦f{a:§x`,b:1}⟧")])
    steering, stops = processors(tokenizer), criteria()
    with Trace():
        for length in range(4, ids.shape[1]):
            for hook in (*steering, *stops):
                hook(ids[:, :length], torch.zeros(1, len(tokenizer)))
    lacking = without_mps_kernel()
    assert "take" in lacking and "index_select" in used and used & lacking == set()
