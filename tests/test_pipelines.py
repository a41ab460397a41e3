import pytest
import transformers
from datasets import Dataset
from PIL import Image
from transformers import pipeline
from transformers.pipelines.pt_utils import KeyDataset

from gemma4_hf import Gemma4Pipeline, Gemma4Streamer, with_parsing
from gemma4_hf.demo import add

from .models import Script, multimodal_model
from .support import NEW_TURN, encode, user

TURN = "<|channel>thought\nHm.<channel|>So.⟦add{a:1,b:2}⟧<|tool_response>"


@pytest.fixture(params=["class", "wrapped", "image-text-to-text", "any-to-any"])
def run(request, model, tokenizer):
    """Call each kind of pipeline alike, with a script for each row."""
    if request.param == "class":
        pipe = pipeline("text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline)
    elif request.param == "wrapped":
        pipe = with_parsing(pipeline("text-generation", model=model, tokenizer=tokenizer))
    else:
        processor, multimodal = request.getfixturevalue("processor"), request.getfixturevalue("multimodal")
        tokenizer = processor.tokenizer
        if request.param == "any-to-any" and not transformers.utils.is_torchvision_available():
            multimodal = multimodal_model(len(tokenizer))
            multimodal.input_modalities = ("text",)  # for media, the stock class insists on torchvision
        pipe = with_parsing(pipeline(request.param, model=multimodal, processor=processor))

    def run(inputs, *texts, generate=(), **options):
        generate = {"logits_processor": [Script([encode(tokenizer, text) for text in texts])], **dict(generate)}
        if request.param in ("class", "wrapped"):
            return pipe(inputs, **generate, **options)
        return pipe(text=inputs, generate_kwargs=generate, **options)

    run.tokenizer = tokenizer
    return run


def test_the_parsed_message_is_in_the_stock_shape(run):
    streamer = Gemma4Streamer(run.tokenizer, skip_prompt=False, display=False)
    (result,) = run(user("Hi"), TURN, tools=[add], thinking=True, streamer=streamer)
    reply = result["reply"]
    assert result["generated_text"] == [*user("Hi"), reply.to_message()]
    assert (reply.reasoning, reply.content, reply.tool_calls[0].arguments) == ("Hm.", "So.", {"a": 1, "b": 2})
    text = "".join(streamer)
    assert "<|think|>" in text and "declaration:add" in text and streamer.reply.raw == reply.raw


def test_batches_have_no_padding(run):
    results = run([user("Hi"), user("A longer question")], "Yes.", TURN, batch_size=2)
    assert [result[0]["generated_text"][-1]["content"] for result in results] == ["Yes.", "So."]


def test_several_sequences(run):
    results = run(user("Hi"), "Yes.", "No.", generate={"num_return_sequences": 2, "do_sample": True})
    assert [result["reply"].content for result in results] == ["Yes.", "No."]


def test_a_cut_off_call_is_data(run):
    (result,) = run(user("Hi"), "⟦add{a:1,b:2000}⟧", max_new_tokens=8)
    assert (len(result["reply"].invalid_calls), result["reply"].finish_reason) == (1, "length")


def test_new_text_prefill_and_plain_strings(run):
    assert run(user("Hi"), TURN, return_full_text=False)[0]["generated_text"] == "So."
    assert run(NEW_TURN, TURN)[0]["generated_text"] == NEW_TURN + "So."
    assert 48 in list(run(user("Hi"), TURN, return_tensors=True)[0]["generated_token_ids"])
    (result,) = run([*user("Hi"), {"role": "assistant", "content": "It is"}], " late.⟦add{}⟧")
    _, message = result["generated_text"]
    assert (message["content"], len(message["tool_calls"]), result["reply"].content) == ("It is late.", 1, " late.")


def test_steering(run):
    assert run(user("Hi"), TURN, thinking_budget=0, enable_thinking=True)[0]["reply"].reasoning is None
    assert not run(user("Hi"), TURN, tools=[add], tool_choice="none")[0]["reply"].tool_calls
    assert not run(user("Hi"), "Text", tools=[add], tool_choice="required", max_new_tokens=4)[0]["reply"].content


def test_datasets_and_options_given_at_construction(toy, tokenizer):
    rows = Dataset.from_dict({"chat": [user(f"What is {number} plus 5?") for number in (1, 22, 333)]})
    stock = pipeline("text-generation", model=toy, tokenizer=tokenizer, do_sample=False)
    ours = pipeline(
        "text-generation", model=toy, tokenizer=tokenizer, do_sample=False, pipeline_class=Gemma4Pipeline, tools=[add]
    )
    for results in (
        ours(KeyDataset(rows, "chat"), batch_size=2),
        with_parsing(stock)((chat for chat in rows["chat"]), tools=[add]),
    ):
        assert [result[0]["reply"].tool_calls[0].arguments["a"] for result in results] == [1, 22, 333]
    assert "reply" not in stock("Hi", max_new_tokens=1)[0]


def test_an_image(multimodal, processor):
    pipe = with_parsing(pipeline("image-text-to-text", model=multimodal, processor=processor))
    messages = user([{"type": "image", "image": Image.new("RGB", (48, 48))}])
    (result,) = pipe(text=messages, generate_kwargs={"logits_processor": [Script([encode(processor.tokenizer, TURN)])]})
    assert (result["input_text"], result["reply"].content) == (messages, "So.") and result["reply"].prompt_tokens > 60


def test_other_things_are_refused(model):
    with pytest.raises(TypeError, match="text-generation"):
        with_parsing(model)


def test_an_end_token_given_at_construction_is_kept(model, tokenizer):
    (stop,) = encode(tokenizer, "y")
    pipe = pipeline(
        "text-generation", model=model, tokenizer=tokenizer, pipeline_class=Gemma4Pipeline, eos_token_id=stop
    )
    assert pipe(user("Hi"), logits_processor=[Script([encode(tokenizer, "xyz")])])[0]["reply"].content == "xy"


def test_the_text_class_does_not_pass_for_one_that_sees(multimodal, processor):
    parts = {"model": multimodal, "processor": processor, "tokenizer": processor.tokenizer}
    with pytest.raises(ValueError, match="with_parsing"):
        pipeline("image-text-to-text", **parts, pipeline_class=Gemma4Pipeline)


@pytest.mark.parametrize("option", [{"tools": [add]}, {"thinking": True}])
def test_a_plain_string_cannot_have_tools_or_thinking(run, option):
    with pytest.raises(ValueError, match="Pass a chat"):
        run("Hi", "Yes.", **option)
