"""What the tests of decoding share."""

import gc
import random
import threading
from concurrent.futures import Future
from types import FunctionType, ModuleType

import torch
from PIL import Image

from gemma4_hf import build_prompt, stream
from gemma4_hf.core.models import input_device

from ..models import Script, Turns, counting_tokens
from ..support import encode, user

EXPERTS = {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 8}
DEADLINE = 120  # seconds, past which it is a deadlock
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
        return torch.zeros(len(ids), dtype=torch.bool, device=ids.device)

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
    with counting_tokens(model) as lengths:
        witness.output = model.generate(**inputs, **hooks, **given, **{"max_new_tokens": 100, **options})
    witness.passes = len(lengths)
    return witness


def turn(model, tokenizer, messages, cache, text="So.", **options):
    """The reply and the tokens forwarded, having checked the logits against a run with no cache."""
    script, fresh = (Turns(getattr(tokenizer, "tokenizer", tokenizer), text) for _ in range(2))
    with counting_tokens(model) as lengths:
        reply = stream(
            model, tokenizer, messages, prompt_cache=cache, logits_processor=[script], **{"drafts": False, **options}
        ).reply
    assert stream(model, tokenizer, messages, logits_processor=[fresh], **{**options, "max_new_tokens": 1}).reply
    torch.testing.assert_close(script.scores, fresh.scores)
    return reply, sum(lengths)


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


def at_once(work, count):
    """On daemon threads, so that a deadlock fails the test and doesn't hang the run."""
    futures = [Future() for _ in range(count)]

    def run(number):
        try:
            futures[number].set_result(work(number))
        except BaseException as error:
            futures[number].set_exception(error)

    for number in range(count):
        threading.Thread(target=run, args=(number,), daemon=True).start()
    return [future.result(DEADLINE) for future in futures]


class Start:
    """Holds each turn at its first token until all have come that far."""

    def __init__(self, count):
        self.barrier, self.seen = threading.Barrier(count), set()

    def __call__(self, input_ids, scores):
        if threading.get_ident() not in self.seen:
            self.seen.add(threading.get_ident())
            self.barrier.wait(DEADLINE)
        return scores


def scores_of(model, tokenizer, number, *first, **options):
    witness, text = Witness(), PASSAGE[number:] * 2
    inputs = build_prompt(tokenizer, user(PASSAGE[: 12 * number])).to(input_device(model))
    processors = [*first, witness.process, Script([encode(tokenizer, text)])]
    model.generate(**inputs, logits_processor=processors, max_new_tokens=40 + 5 * number, **options)
    return witness.scores


def noise(model, tokenizer, number, *first, length=60, **options):
    """A turn that can't be drafted."""
    ids = random.Random(number).choices(range(500, len(tokenizer)), k=length)
    options = {"logits_processor": [*first, Script([ids])], "max_new_tokens": length, **options}
    return stream(model, tokenizer, options.pop("messages", user(f"Question {number}")), **options)
