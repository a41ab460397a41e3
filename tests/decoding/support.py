"""What the tests of decoding share."""

import gc
from types import FunctionType, ModuleType

import torch
from PIL import Image

from gemma4_hf import stream

from ..models import Script, Turns, counting_tokens
from ..support import encode

PASSAGE = "The ferry to Oban leaves at 9, and the one to Mull at 12. "
TEXT = f"{PASSAGE}Or not. {PASSAGE.replace('12', '11')}⟦add{{a:9,b:11}}⟧<|tool_response>"


class Witness:
    """A processor, a criterion and a streamer that write down all that they are shown."""

    def __init__(self):
        self.calls, self.scores = [], []

    def process(self, ids, scores):
        self.calls.append(("process", ids.tolist()))
        self.scores.append(scores.clone())
        return scores

    def stop(self, ids, scores, **_):
        self.calls.append(("stop", ids.tolist()))
        return torch.zeros(len(ids), dtype=torch.bool)

    def put(self, ids):
        self.calls.append(("put", ids.tolist()))

    def end(self):
        self.calls.append("end")


class Nudge(Script):
    """Sampling then follows the script most of the time."""

    def __call__(self, input_ids, scores):
        return super().__call__(input_ids, scores).clamp(max=10.5)


def witnessed(model, tokenizer, inputs, make_options=dict, **options):
    witness, script = Witness(), (Nudge if options.get("do_sample") else Script)([encode(tokenizer, TEXT)])
    torch.manual_seed(0)
    hooks = {"logits_processor": [witness.process, script], "stopping_criteria": [witness.stop], "streamer": witness}
    given = make_options()
    with counting_tokens(model) as reads:
        witness.output = model.generate(**inputs, **hooks, **given, **{"max_new_tokens": 100, **options})
    witness.passes = len(reads)
    return witness


def turn(model, tokenizer, messages, cache, text="So.", **options):
    """The reply and the tokens read, having checked the logits against a run with no cache."""
    script, fresh = (Turns(getattr(tokenizer, "tokenizer", tokenizer), text) for _ in range(2))
    with counting_tokens(model) as reads:
        reply = stream(
            model, tokenizer, messages, prompt_cache=cache, logits_processor=[script], **{"drafts": False, **options}
        ).reply
    assert stream(model, tokenizer, messages, logits_processor=[fresh], **{**options, "max_new_tokens": 1}).reply
    torch.testing.assert_close(script.scores, fresh.scores)
    return reply, sum(reads)


def held(thing):
    """The bytes of all the tensors that can be reached from it, but for the model's own."""
    seen, waiting, storages = set(), [thing], {}
    while waiting:
        if id(one := waiting.pop()) in seen or isinstance(one, torch.nn.Module | type | ModuleType | FunctionType):
            continue
        seen.add(id(one))
        if torch.is_tensor(one) and one.is_floating_point() and one.ndim == 4:
            storages[one.untyped_storage().data_ptr()] = one.untyped_storage().nbytes()
        waiting += gc.get_referents(one)
    return sum(storages.values())


def picture(colour):
    return {"type": "image", "image": Image.new("RGB", (48, 48), colour)}
