import os
import queue
import threading

import pytest
import torch
import transformers
from tokenizers import Tokenizer, models
from transformers import PreTrainedTokenizerFast, TextIteratorStreamer

from gemma4_hf import ContentDelta, Finish, Gemma4Streamer, parse_ids
from gemma4_hf.hooks import saved_tokenizer

from ..models import Script, diffusion_model, drafter_for, generate, tiny_model
from ..support import NEW_TURN, check_events, encode, g, summary, typed

TURN = "<|channel>thought\nHm, é😀.<channel|>One moment.⟦add{a:1,b:§x§}⟧⟦add{a:2}⟧<|tool_response>"


def check_turn(reply):
    assert (reply.reasoning, reply.content, reply.raw, reply.finish_reason) == (
        "Hm, é😀.",
        "One moment.",
        g(TURN),
        "tool_calls",
    )
    assert [call.arguments for call in reply.tool_calls] == [{"a": 1, "b": "x"}, {"a": 2}]


class BlockCounter(Gemma4Streamer):
    longest = 0

    def put(self, value):
        if not self.next_tokens_are_prompt:
            self.longest = max(self.longest, value.shape[-1])
        super().put(value)


def test_recorded_outputs_through_generate_with_no_arguments(recorded, real_model, real_tokenizer):
    """A sample goes through generate(), which is slow at this vocabulary, and the rest straight to put()."""
    for index, row in enumerate(recorded):
        if index % 10 == 5 or os.environ.get("GEMMA4_REPLAY_ALL"):
            streamer = Gemma4Streamer()
            generate(real_model, real_tokenizer, row["text"], prompt=row["prompt"], streamer=streamer)
        else:
            streamer = Gemma4Streamer(real_tokenizer, display=False)
            streamer.put(torch.tensor([encode(real_tokenizer, row["prompt"])]))
            for token in real_tokenizer.encode(row["text"], add_special_tokens=False):
                streamer.put(torch.tensor([token]))
            streamer.end()
        assert summary(streamer.reply) == typed(row["expect"]), row["id"]
        assert "".join(streamer) == row["text"]


def test_the_saved_tokenizer_is_read_once(toy, tokenizer):
    saved_tokenizer._read_vocabulary.cache_clear()
    for _ in range(2):
        generate(toy, tokenizer, "Hi", streamer=Gemma4Streamer())
    assert saved_tokenizer._read_vocabulary.cache_info()[:2] == (1, 1)


def test_text_events_and_callback_agree(model, tokenizer, capsys):
    seen = []
    streamer = Gemma4Streamer(tokenizer, on_event=seen.append)
    generate(model, tokenizer, TURN, streamer=streamer)
    assert isinstance(streamer, TextIteratorStreamer)
    assert ("".join(streamer), list(streamer.events())) == (g(TURN), seen)
    check_turn(check_events(seen))
    assert capsys.readouterr().out == ""


def test_text_options_leave_parsing_alone(model, tokenizer):
    streamer = Gemma4Streamer(tokenizer, skip_prompt=False, skip_special_tokens=True)
    generate(model, tokenizer, TURN, streamer=streamer)
    assert "".join(streamer) == tokenizer.decode(encode(tokenizer, NEW_TURN + TURN), skip_special_tokens=True)
    check_turn(streamer.reply)


def test_a_reader_gets_events_while_another_thread_generates(toy, tokenizer, capsys):
    streamer, was_read = Gemma4Streamer(timeout=20), threading.Event()

    def wait_for_reader(input_ids, scores):
        assert input_ids.shape[1] < 7 or was_read.wait(20)
        return scores

    for text in ("Hello there", "And again"):
        options = {"streamer": streamer, "after": [wait_for_reader]}
        threading.Thread(target=generate, args=(toy, tokenizer, text + "<turn|>"), kwargs=options).start()
        events = [was_read.set() or event for event in streamer.events()]
        assert check_events(events).content == text
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("ends", [[1, 106, 50], None])
def test_rows_finish_apart(model, tokenizer, ends):
    streamer = Gemma4Streamer(tokenizer)
    prompts = ["<bos>" + NEW_TURN, NEW_TURN, NEW_TURN + "<|channel>thought\n"]
    generate(
        model,
        tokenizer,
        "Hi<turn|>junk",
        TURN,
        "A<channel|>B<eos>",
        prompt=prompts,
        streamer=streamer,
        eos_token_id=ends,
    )
    first, second, third = streamer.replies
    assert (first.content, third.reasoning, third.content, "".join(streamer)) == ("Hi", "A", "B", "Hi<turn|>")
    check_turn(second)
    assert [event.row for event in streamer.events() if isinstance(event, Finish)] == [0, 2, 1]


def test_several_sampled_sequences(model, tokenizer):
    streamer = Gemma4Streamer(tokenizer, display=False)
    prompt = torch.tensor([encode(tokenizer, NEW_TURN)])
    output = model.generate(
        prompt, do_sample=True, top_k=0, num_return_sequences=4, max_new_tokens=60, streamer=streamer
    )
    assert streamer.replies == [parse_ids(ids[prompt.shape[1] :], tokenizer, prompt=prompt) for ids in output]


@pytest.mark.parametrize("mode", ["lookup", "assistant", "drafter"])
def test_drafted_blocks(model, tokenizer, mode):
    options = {
        "lookup": lambda: {"prompt_lookup_num_tokens": 10},
        "assistant": lambda: {"assistant_model": tiny_model(len(tokenizer), seed=1)},
        "drafter": lambda: {"assistant_model": drafter_for(model)},
    }[mode]()
    streamer = BlockCounter(tokenizer)
    generate(model, tokenizer, TURN, prompt=TURN + NEW_TURN, streamer=streamer, **options)
    check_turn(streamer.reply)
    assert streamer.longest > 1 or mode == "drafter"  # the drafter ignores processors, and so the script


def test_inputs_embeds(toy, tokenizer):
    streamer = Gemma4Streamer()
    embeds = toy.get_input_embeddings()(torch.tensor([[2, 105]]))
    toy.generate(
        inputs_embeds=embeds, logits_processor=[Script([encode(tokenizer, TURN)])], max_new_tokens=99, streamer=streamer
    )
    check_turn(streamer.reply)


def test_a_reused_cache_with_only_the_new_ids(model, tokenizer):
    ids = torch.tensor([encode(tokenizer, "<bos>" + NEW_TURN + "<tool_response|><|channel>thought\n")])
    name = "cache" if "cache" in model(ids[:, :4]) else "past_key_values"
    streamer, script = Gemma4Streamer(tokenizer), Script([encode(tokenizer, "A<channel|>B")])
    cached = {name: model(ids[:, :4])[name], "attention_mask": torch.ones_like(ids)}
    model.generate(ids[:, 4:], **cached, logits_processor=[script], max_new_tokens=9, streamer=streamer)
    assert (streamer.reply.reasoning, streamer.reply.content) == ("A", "B")


def test_diffusion_canvases(tokenizer):
    model, streamer = diffusion_model(len(tokenizer)), BlockCounter(tokenizer)
    prompt = torch.tensor([encode(tokenizer, NEW_TURN)])
    script = torch.tensor(encode(tokenizer, TURN) + [0] * 8)

    def write_canvas(input_ids, scores):
        canvas = script[input_ids.shape[1] - prompt.shape[1] :][:8]
        return torch.zeros_like(scores).scatter(2, canvas[None, :, None], 100)

    processors = transformers.LogitsProcessorList([write_canvas])
    model.generate(
        prompt,
        logits_processor=processors,
        max_new_tokens=96,
        eos_token_id=[1, 106, 50],
        pad_token_id=0,
        streamer=streamer,
    )
    check_turn(streamer.reply)
    assert streamer.longest == 8


def test_timeout(tokenizer):
    streamer = Gemma4Streamer(tokenizer, timeout=0.01)
    for reader in (streamer, streamer.events()):
        with pytest.raises(queue.Empty):
            next(reader)


def fail_at(length):
    def processor(input_ids, scores):
        if input_ids.shape[1] == length:
            raise KeyError("boom")
        return scores

    return processor


def test_reuse_also_after_a_failed_generate(model, tokenizer):
    streamer = Gemma4Streamer(tokenizer)
    generate(model, tokenizer, "Unread<turn|>", streamer=streamer)
    with pytest.raises(KeyError):
        generate(model, tokenizer, "<|channel>thought\nWhat is the sum", after=[fail_at(9)], streamer=streamer)
    assert (streamer.reply.reasoning, streamer.reply.finish_reason) == ("What is", None)
    generate(model, tokenizer, TURN, streamer=streamer)
    assert "".join(streamer) == g(TURN)
    check_turn(check_events(list(streamer.events())))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_reader_is_not_left_waiting_when_generate_dies(model, tokenizer):
    streamer = Gemma4Streamer(tokenizer, timeout=20)
    threading.Thread(
        target=generate, args=(model, tokenizer, TURN), kwargs={"streamer": streamer, "after": [fail_at(6)]}
    ).start()
    with pytest.raises(RuntimeError, match="failed in its thread"):
        list(streamer)


def test_a_model_with_no_saved_tokenizer(model, tokenizer):
    streamer = Gemma4Streamer()
    for attempt in (lambda: generate(model, tokenizer, "Hi", streamer=streamer), lambda: next(streamer)):
        with pytest.raises(ValueError, match=r"Gemma4Streamer\(tokenizer\)"):
            attempt()


def test_another_models_tokenizer_is_refused():
    other = PreTrainedTokenizerFast(tokenizer_object=Tokenizer(models.WordLevel({"a": 0}, "a")))
    with pytest.raises(ValueError, match="not a Gemma 4 tokenizer"):
        Gemma4Streamer(other)


def test_a_subclass_sees_the_text_as_with_the_parent(model, tokenizer):
    seen = []

    class Subclass(Gemma4Streamer):
        def on_finalized_text(self, text, stream_end=False):
            seen.append((text, stream_end))

    generate(model, tokenizer, "Hi<turn|>", streamer=Subclass(tokenizer))
    assert seen == [("Hi", False), ("<turn|>", False), ("", True)]


def test_ordinary_text_is_out_with_its_token(tokenizer):
    seen = []
    streamer = Gemma4Streamer(tokenizer, on_event=seen.append)
    streamer.put(torch.tensor([encode(tokenizer, NEW_TURN)]))
    for word in ("What", " is", " the"):
        streamer.put(torch.tensor(encode(tokenizer, word)))
        assert seen[-1] == ContentDelta(word)


@pytest.mark.parametrize("head_start", [0, 0.3])
def test_leaving_at_finish_does_not_cut_the_next_run_short(model, tokenizer, head_start):
    streamer = Gemma4Streamer(tokenizer, timeout=20)
    generate(model, tokenizer, "One<turn|>", streamer=streamer)
    for event in streamer.events():
        if isinstance(event, Finish):
            break
    second = threading.Timer(head_start, generate, (model, tokenizer, "Two<turn|>"), {"streamer": streamer})
    second.start()
    if not head_start:
        second.join()
    assert check_events(list(streamer.events())).content == "Two"
