"""The streamer and `parse`, beside transformers' parser and the stock streamer. Every result is checked."""

import sys
import tracemalloc
from functools import partial
from pathlib import Path

import torch
from transformers import TextIteratorStreamer

from gemma4_hf import Gemma4Streamer, Parser, parse

from . import workloads
from .measuring import best_of, table, timed
from .workloads import PROMPT, Workload, encode

LENGTHS = (1000, 3000, 10_000, 30_000, 100_000)


def steps_of(workload: Workload, batch: int = 1) -> tuple[torch.Tensor, ...]:
    return torch.tensor(workload.ids)[:, None].repeat(1, batch).unbind()


def put_all(streamer, tokenizer, steps) -> float:
    streamer.put(torch.tensor([encode(tokenizer, PROMPT)] * len(steps[0])))

    def work():
        for step in steps:
            streamer.put(step)
        streamer.end()

    return timed(work)


def check_ours(workload: Workload, reply) -> None:
    workload.check(reply.content, [call.arguments for call in reply.tool_calls])


def check_theirs(workload: Workload, message: dict) -> None:
    workload.check(
        message.get("content", ""), [call["function"]["arguments"] for call in message.get("tool_calls", ())]
    )


def our_put(tokenizer, workload: Workload, steps) -> float:
    streamer = Gemma4Streamer(tokenizer, display=False)
    seconds = put_all(streamer, tokenizer, steps)
    check_ours(workload, streamer.replies[-1])
    return seconds / len(steps) / len(steps[0])


def their_feed(tokenizer, workload: Workload, steps) -> float:
    parser, results = tokenizer.get_response_parser(prefix=encode(tokenizer, PROMPT), token_ids=True), []

    steps = [step.tolist() for step in steps]  # its fastest input, and the conversion isn't charged to it

    def work():
        for step in steps:
            parser.feed(step)
        results.append(parser.finalize()[0])

    seconds = timed(work)
    check_theirs(workload, results[0])
    return seconds / len(steps)


def stock_put(tokenizer, workload: Workload, steps) -> float:
    streamer = TextIteratorStreamer(tokenizer, skip_prompt=True)
    seconds = put_all(streamer, tokenizer, steps)
    if "".join(streamer) != workload.text:
        raise AssertionError("the stock streamer gave the wrong text")
    return seconds / len(steps)


def speed(tokenizer) -> None:
    loads, columns = workloads.standard(tokenizer), []
    for workload in loads.values():
        given = (tokenizer, workload, steps_of(workload))
        ours, theirs = best_of(25, partial(our_put, *given), partial(their_feed, *given))
        whole = (
            partial(parse, workload.text, prompt=PROMPT),
            partial(tokenizer.parse_response, workload.text, prefix=PROMPT),
        )
        check_ours(workload, whole[0]())
        check_theirs(workload, whole[1]())
        our_parse, their_parse = best_of(15, *(partial(_mean, 20, timed, work) for work in whole))
        per_token = (f"{seconds * 1e6:,.1f}" for seconds in (ours, theirs, stock_put(*given)))
        per_text = (f"{seconds * 1e6:,.0f}" for seconds in (our_parse, their_parse))
        columns.append(
            [
                len(workload.ids),
                *per_token,
                f"**{theirs / ours:.1f}x**",
                *per_text,
                f"**{their_parse / our_parse:.1f}x**",
            ]
        )
    names = [
        "Tokens",
        "`Gemma4Streamer.put`, µs a token",
        "transformers' parser, µs a token",
        "`TextIteratorStreamer.put`, µs a token",
    ]
    names += [
        "`put` against transformers' parser",
        "`parse`, µs",
        "`parse_response`, µs",
        "`parse` against `parse_response`",
    ]
    table(["", *loads], zip(names, *columns, strict=True))


def growth(tokenizer, plot: Path | None) -> None:
    sized = [workloads.of_length(tokenizer, length) for length in LENGTHS]
    curves, columns = {}, []
    for name, workload in workloads.standard(tokenizer).items():
        given = [(tokenizer, loads[name], steps_of(loads[name])) for loads in sized]
        # Short runs are averaged over as many tokens as the longest, or their best would only be the luckiest.
        ours = best_of(
            5,
            *(partial(_mean, LENGTHS[-1] // length, our_put, *one) for length, one in zip(LENGTHS, given, strict=True)),
        )
        curves[name] = ours, best_of(2, *(partial(their_feed, *one) for one in given)) if plot else []
        single, batched = best_of(
            3, *(partial(our_put, tokenizer, workload, steps_of(workload, size)) for size in (1, 64))
        )
        longest = given[-1][1]
        parsing, streaming = _peak(partial(parse, longest.text)), _peak(partial(_stream_and_read, *given[-1]))
        sizes = (
            f"{peak / sys.getsizeof(longest.text):.0f}x"
            for peak in (parsing, streaming, _peak(partial(our_put, *given[-1])))
        )
        columns.append([f"{ours[-1] / ours[0]:.2f}", f"{batched / single:.2f}", *sizes])
    names = [
        "Cost a token, 100,000 tokens over 1,000",
        "Cost a row, batch 64 over batch 1",
        "Peak memory over the text: `parse`",
    ]
    names += ["The same: streamer, events read as they come", "The same: streamer, events never read"]
    table(["", *curves], zip(names, *columns, strict=True))
    if plot:
        _plot(curves, plot)


def delay(tokenizer) -> None:
    """How many tokens pass before a token's text is in an event."""
    workload, events, waiting, worst = workloads.prose(tokenizer), [], 0, 0
    streamer = Gemma4Streamer(tokenizer, on_event=events.append)
    streamer.put(torch.tensor([encode(tokenizer, PROMPT)]))
    for step in steps_of(workload):
        events.clear()
        streamer.put(step)
        waiting = 0 if events else waiting + bool(tokenizer.decode(step).strip())
        worst = max(worst, waiting)
    parser = Parser(tokenizer=tokenizer)
    opening = encode(tokenizer, "<|tool_call>call:save{")
    named = [event.type for event in parser.feed_ids(opening)][:1] == ["tool_call_start"]
    table(
        ["Delay", ""],
        [["Most tokens that a word of prose waited", worst], ["The name is out at the `{`", "yes" if named else "NO"]],
    )


def hostile() -> None:
    def feed(start: str, unit: str, size: int) -> float:
        text, parser = start + unit * (size // len(unit)), Parser()
        return (
            timed(lambda: [*(len(parser.feed(text[at : at + 8])) for at in range(0, len(text), 8)), parser.close()])
            / size
        )

    call = "<|tool_call>call:f{a:"
    places = {"Answer": "", "Name": "<|tool_call>", "Value": call, "String": call + workloads.DELIMITER}
    rows = []
    for name, start in places.items():
        pairs = (best_of(2, *(partial(feed, start, unit, size) for size in (100_000, 1_000_000))) for unit in "[<1 x")
        rows.append([name, *(f"{large / small:.1f}" for small, large in pairs)])
    table(["Cost a character, 1 MB over 100 kB", "`[`", "`<`", "Digits", "Spaces", "Letters"], rows)


def _mean(count: int, trial, *given) -> float:
    return sum(trial(*given) for _ in range(count)) / count


def _stream_and_read(tokenizer, _: Workload, steps) -> None:
    streamer = Gemma4Streamer(tokenizer, on_event=(pending := []).append)
    streamer.put(torch.tensor([encode(tokenizer, PROMPT)]))
    events = streamer.events()
    for step in steps:
        streamer.put(step)
        while pending:
            pending.pop()
            next(events)


def _peak(work) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _plot(curves: dict, path: Path) -> None:
    from matplotlib import pyplot

    figure, panels = pyplot.subplots(1, len(curves), figsize=(9, 3), sharey=True, layout="constrained")
    for panel, (name, pair) in zip(panels, curves.items(), strict=True):
        for label, seconds in zip(("Gemma4Streamer.put", "transformers' parser"), pair, strict=True):
            panel.plot(LENGTHS, [value * 1e6 for value in seconds], "o-", label=label)
        panel.set(title=name, xscale="log", xlabel="tokens of output")
    panels[0].set(ylabel="µs a token", ylim=(0, None))
    panels[0].legend()
    figure.savefig(path, dpi=100)
