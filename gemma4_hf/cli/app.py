"""The commands and their options. Each imports its own work, so that `parse` and `--help` start without torch."""

import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from pathlib import Path
from typing import Annotated

import typer

from .. import __version__
from ..batch.output_table import DELIMITERS
from ..core.errors import UserError
from ..core.extras import require_installed
from ..core.log import log
from ..core.types import JsonObject, Kwargs
from ..display.text import report
from ..files.row_file import TABLE_SUFFIXES, RowFile
from ..files.tables import Columns
from ..loading.checkpoints import TOY
from .model_options import Checkpoint
from .tool_files import join_tools, load_schema, load_tools, server_tools

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode="markdown"
)

Model = Annotated[str, typer.Option(help="A hub id such as google/gemma-4-E2B-it, a folder, or `demo` for the toy.")]
Bits = Annotated[int | None, typer.Option(help="4 or 8, to quantize the weights with bitsandbytes.")]
Media = Annotated[
    bool, typer.Option("--media", help="Load the processor, so that the model can take pictures and sound.")
]
Dtype = Annotated[str | None, typer.Option(help="Such as bfloat16 or float32. By default, the checkpoint's own.")]
DeviceMap = Annotated[str | None, typer.Option(help="Such as cuda:1 or cpu. By default, auto.")]
Assistant = Annotated[str | None, typer.Option(help="A drafter, such as google/gemma-4-E2B-it-assistant.")]
Temperature = Annotated[float | None, typer.Option(min=0, help="0 is greedy. By default, the model's own.")]
TopP = Annotated[float | None, typer.Option(min=0, max=1, help="Sample from this share of the probability.")]
TopK = Annotated[int | None, typer.Option(min=0, help="Sample from this many tokens.")]
MinP = Annotated[float | None, typer.Option(min=0, max=1, help="Skip tokens under this share of the best.")]
Seed = Annotated[int | None, typer.Option(help="Makes sampling repeatable.")]
Schemas = Annotated[Path | None, typer.Option(help="A Python file of functions, or a JSON file of schemas.")]
Thinking = Annotated[bool, typer.Option("--thinking", help="Let the model think before it answers.")]
Budget = Annotated[int | None, typer.Option(min=0, help="The most tokens to spend on thinking in a turn.")]
TokenLimit = Annotated[int, typer.Option(min=1, help="The most tokens to write in a turn.")]
System = Annotated[str | None, typer.Option(help="The system prompt, for rows that have none.")]
ToolChoice = Annotated[str, typer.Option(help="auto, none, required, or a tool's name.")]
WrapUp = Annotated[str | None, typer.Option(help="A sentence that ends a thought which the budget cuts.")]
Parallel = Annotated[bool, typer.Option(help="Allow more than one call in a turn.")]
ResponseSchema = Annotated[Path | None, typer.Option(help="A JSON Schema that each answer must fit.")]
StopLoops = Annotated[bool, typer.Option(help="End a turn that repeats itself.")]
BatchSize = Annotated[int, typer.Option(min=1, help="Rows at a time in each process.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output instead of resuming it.")]
Column = Annotated[str | None, typer.Option(help="The column or key that holds the text, if it has another name.")]
Encoding = Annotated[str | None, typer.Option(help="The input's encoding, such as cp1251, if it isn't found.")]


class Format(str, Enum):
    auto = "auto"
    text = "text"
    jsonl = "jsonl"
    csv = "csv"


class Constraint(str, Enum):
    check = "check"
    true = "true"
    shape = "shape"
    false = "false"


Constrain = Annotated[Constraint, typer.Option(help="How much of their schemas calls are held to.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gemma4-hf {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Gemma 4's thinking and tool calling, in transformers. Start with `gemma4-hf demo`."""


@app.command()
def demo(
    question: Annotated[str, typer.Argument(help="About the weather, or a sum.")] = "What is the weather in Oban?",
    model: Model = TOY,
) -> None:
    """Watch a model think, call a tool and answer. The default is a toy that runs offline.

    Example: `gemma4-hf demo "What is 19 plus 23?"`
    """
    from .conversation import run_demo

    run_demo(question, Checkpoint(model))


@app.command()
def chat(
    model: Model,
    tools: Annotated[
        Path | None, typer.Option(help="A Python file. Each public function in it becomes a tool.")
    ] = None,
    mcp: Annotated[
        list[str] | None,
        typer.Option(help="An MCP server: a command, a URL, or an `mcpServers` JSON file. Repeatable."),
    ] = None,
    thinking: Thinking = False,
    thinking_budget: Budget = None,
    system: Annotated[str | None, typer.Option(help="The system prompt.")] = None,
    max_new_tokens: TokenLimit = 4096,
    resume: Annotated[Path | None, typer.Option(help="Go on from a chat that /save wrote.")] = None,
    temperature: Temperature = None,
    top_p: TopP = None,
    top_k: TopK = None,
    min_p: MinP = None,
    seed: Seed = None,
    bits: Bits = None,
    media: Media = False,
    dtype: Dtype = None,
    device_map: DeviceMap = None,
    assistant_model: Assistant = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Run tools without asking first.")] = False,
) -> None:
    """Talk to a model, and let it call your functions. In the chat, /help lists the commands.

    Example: `gemma4-hf chat --model google/gemma-4-E2B-it --tools my_tools.py --thinking`
    """
    if tools and tools.suffix != ".py":
        raise UserError(f"A chat runs its tools, so --tools takes a Python file, not {tools}.")
    functions = load_tools(tools)
    from .conversation import Conversation

    checkpoint = Checkpoint(model, bits, media, dtype, device_map, assistant_model)
    options = {"thinking": thinking, "thinking_budget": thinking_budget, "max_new_tokens": max_new_tokens}
    sampling = {"temperature": temperature, "top_p": top_p, "top_k": top_k, "min_p": min_p, "seed": seed}
    with server_tools(mcp) as served:
        tools_and_system = {"tools": join_tools(functions, served), "system": system}
        Conversation(checkpoint, not yes, resume, **tools_and_system, **options, **sampling).run()


@app.command()
def serve(
    model: Model,
    host: Annotated[str, typer.Option(help="The address to listen on. Any but loopback needs a key.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any that is free.")] = 8000,
    api_key: Annotated[
        str | None, typer.Option(envvar="GEMMA4_API_KEY", help="Every route but /health then needs this key.")
    ] = None,
    no_api_key: Annotated[
        bool, typer.Option("--no-api-key", help="Let anyone who can reach the address use the model.")
    ] = False,
    allow_origin: Annotated[
        list[str] | None, typer.Option(help="A web page that may call it, such as http://localhost:3000. Repeatable.")
    ] = None,
    thinking: Thinking = False,
    thinking_budget: Budget = None,
    system: Annotated[str | None, typer.Option(help="The system prompt, for requests that have none.")] = None,
    max_new_tokens: Annotated[
        int | None, typer.Option(min=1, help="The most tokens to write, for requests that don't say. By default 4096.")
    ] = None,
    temperature: Temperature = None,
    top_p: TopP = None,
    top_k: TopK = None,
    min_p: MinP = None,
    seed: Seed = None,
    bits: Bits = None,
    media: Media = False,
    dtype: Dtype = None,
    device_map: DeviceMap = None,
    assistant_model: Assistant = None,
) -> None:
    """Serve a model over OpenAI's Chat Completions API. The options for generation hold where a request doesn't say.

    Example: `gemma4-hf serve --model google/gemma-4-E2B-it`
    """
    try:
        require_installed("serve", "starlette", "uvicorn")
    except ImportError as error:
        raise UserError(str(error)) from None
    from . import serve_command

    options = {"thinking": thinking, "thinking_budget": thinking_budget, "max_new_tokens": max_new_tokens}
    sampling = {"temperature": temperature, "top_p": top_p, "top_k": top_k, "min_p": min_p, "seed": seed}
    checkpoint = Checkpoint(model, bits, media, dtype, device_map, assistant_model)
    given = {**options, **sampling, "system": system}
    serve_command.serve(checkpoint, given, host, port, api_key, no_api_key, allow_origin or [])


@app.command()
def parse(
    file: Annotated[Path | None, typer.Argument(help="Leave it out, or pass -, for standard input.")] = None,
    form: Annotated[Format, typer.Option("--format", help="One output as text, or many as rows.")] = Format.auto,
    prompt: Annotated[str | None, typer.Option(help="The end of the prompt, if it opened a thought or call.")] = None,
    tools: Schemas = None,
    strict: Annotated[bool, typer.Option("--strict", help="Report malformed calls instead of repairing them.")] = False,
    column: Column = None,
    encoding: Encoding = None,
) -> None:
    """Turn raw output from any backend into JSON. It must have been decoded with its special tokens.

    In JSON Lines, CSV, TSV or Parquet, each row has `text`, and may have `id`, `prompt` and `tools`.

    Example: `gemma4-hf parse outputs.jsonl > parsed.jsonl`
    """
    from .parse_command import parse_file

    columns = Columns(("text",), ("id", "prompt", "tools"), column)
    source = RowFile(None if file == Path("-") else file, columns, encoding, form.value)
    if not parse_file(source, prompt, load_tools(tools), strict):
        raise typer.Exit(1)


@dataclass
class _Job:
    """What `batch` or `eval` was asked to do."""

    source: Path
    target: Path
    checkpoint: Checkpoint
    options: JsonObject
    column: str | None
    encoding: str | None
    batch_size: int
    overwrite: bool


def _job_command(name: str, source_help: str, target_help: str) -> Callable[[Callable[[_Job], None]], None]:
    """Makes a command of a function, with the options that `batch` and `eval` share."""

    def register(run: Callable[[_Job], None]) -> None:
        @app.command(name, help=run.__doc__)
        def command(
            source: Annotated[Path, typer.Argument(metavar="IN", help=source_help)],
            target: Annotated[Path, typer.Argument(metavar="OUT", help=target_help)],
            model: Model,
            system: System = None,
            tools: Schemas = None,
            tool_choice: ToolChoice = "auto",
            thinking: Thinking = False,
            thinking_budget: Budget = None,
            wrap_up: WrapUp = None,
            parallel: Parallel = True,
            response_schema: ResponseSchema = None,
            constrain: Constrain = Constraint.check,
            stop_loops: StopLoops = True,
            max_new_tokens: TokenLimit = 4096,
            temperature: Temperature = None,
            top_p: TopP = None,
            top_k: TopK = None,
            min_p: MinP = None,
            seed: Seed = None,
            bits: Bits = None,
            media: Media = False,
            dtype: Dtype = None,
            device_map: DeviceMap = None,
            assistant_model: Assistant = None,
            column: Column = None,
            encoding: Encoding = None,
            batch_size: BatchSize = 8,
            overwrite: Overwrite = False,
        ) -> None:
            options = _run_options(locals())
            checkpoint = Checkpoint(model, bits, media, dtype, device_map, assistant_model)
            run(_Job(source, target, checkpoint, options, column, encoding, batch_size, overwrite))

    return register


@_job_command(
    "batch",
    "A prompt on each line. Or JSON Lines, CSV, TSV or Parquet, with `prompt` or `messages`, "
    "and maybe `id`, `system` and `tools`.",
    "A table if it ends in .csv or .tsv, and else JSON Lines.",
)
def batch(job: _Job) -> None:
    """Generate a reply for each row of a file. Calls are recorded, not run. Run it again to resume.

    Example: `gemma4-hf batch in.csv out.csv --model google/gemma-4-E2B-it`

    On several GPUs: `accelerate launch -m gemma4_hf batch ...`
    """
    is_table = job.target.suffix.lower() in DELIMITERS
    others = ("id", "tools", "system")
    columns = Columns(("prompt", "messages"), others, job.column, may_be_list=True, keeps_all=is_table)
    from ..batch.input import check_paths, survey

    check_paths(job.source, job.target)
    found = survey(rows := RowFile(job.source, columns, job.encoding))
    from .batch_command import run_batch

    run_batch(rows, found, job.target, job.checkpoint, job.options, job.batch_size, job.overwrite)


@_job_command(
    "eval",
    "Conversations with the right answers, in the shape of OpenAI, ShareGPT, Hermes or xLAM. "
    "JSON Lines, a JSON array, CSV, TSV or Parquet.",
    "JSON Lines, with a verdict for each turn.",
)
def evaluate(job: _Job) -> None:
    """Score a model's tool calls against a dataset's, and print a report. No tool is run. Run it again to resume.

    It decodes greedily, unless you pass an option for sampling.

    Example: `gemma4-hf eval test.jsonl tuned.jsonl --model ./tuned`

    On several GPUs: `accelerate launch -m gemma4_hf eval ...`
    """
    if job.target.suffix.lower() in TABLE_SUFFIXES:
        raise UserError(f"The output of eval is JSON Lines, not a table. Name it {job.target.with_suffix('.jsonl')}.")
    from ..batch.input import check_paths
    from ..evaluation.questions import Questions
    from ..training.rows import dataset_file

    check_paths(job.source, job.target)
    questions = Questions(dataset_file(job.source, job.column, job.encoding), job.options["tools"])
    from .eval_command import run_eval

    run_eval(questions, job.target, job.checkpoint, job.options, job.batch_size, job.overwrite)


@app.command()
def compare(
    first: Annotated[Path, typer.Argument(metavar="OUT_A", help="The output of an eval.")],
    second: Annotated[Path, typer.Argument(metavar="OUT_B", help="That of another, on the same conversations.")],
) -> None:
    """Set two runs of eval side by side: the turns that changed, and whether the difference is more than chance.

    Example: `gemma4-hf compare base.jsonl tuned.jsonl`
    """
    from ..evaluation.report import Report

    Report.load(first).compare(Report.load(second)).print()


def _run_options(given: Kwargs) -> JsonObject:
    """The options of generation, out of all the arguments of `batch` or `eval`. Fingerprints depend on them."""
    always = ("tool_choice", "thinking", "thinking_budget", "wrap_up", "parallel", "stop_loops", "max_new_tokens")
    if_given = ("temperature", "top_p", "top_k", "min_p", "seed", "system")
    return {
        "tools": load_tools(given["tools"]),
        "response_schema": load_schema(given["response_schema"]),
        "constrain": {"true": True, "false": False}.get(given["constrain"].value, given["constrain"].value),
        **{name: given[name] for name in always},
        **{name: given[name] for name in if_given if given[name] is not None},
    }


class _Reporter(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        report(record.getMessage())


_REPORTER = _Reporter(logging.WARNING)


def main() -> None:
    log.addHandler(_REPORTER)
    try:
        app(prog_name="gemma4-hf")
    except UserError as error:
        report(f"error: {error}")
        sys.exit(1)
    finally:
        log.removeHandler(_REPORTER)
