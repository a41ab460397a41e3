"""`gemma4-hf serve` in a process of its own, with real clients."""

import json
import os
import shutil
import signal
import subprocess
import sys
from importlib.util import find_spec

import agents
import openai
import pytest

from gemma4_hf.demo import get_weather

from ..support import unavailable, user
from .support import command_serving

KEY = {"GEMMA4_API_KEY": "open-sesame"}
TASK = '''
from inspect_ai import Task, task
from inspect_ai.dataset import Sample
from inspect_ai.scorer import includes
from inspect_ai.solver import generate, use_tools
from inspect_ai.tool import tool


@tool
def add():
    async def execute(a: int, b: int) -> int:
        """Add two numbers.

        Args:
            a: The first number.
            b: The second number.
        """
        return a + b

    return execute


@task
def sums():
    samples = [Sample(f"What is {n} plus 23?", target="The sum is") for n in (4, 19, 70)]
    return Task(samples, solver=[use_tools(add()), generate()], scorer=includes(), message_limit=6)
'''


@pytest.fixture(scope="module")
def demo():
    with command_serving("--model", "demo", **KEY) as address:
        yield address


def test_the_curl_line_that_it_prints_works(demo):
    if not shutil.which("curl"):
        unavailable("needs curl")
    assert "open-sesame" not in "".join(demo.greeting)
    environment = {**os.environ, **KEY, "no_proxy": "*"}
    printed = subprocess.run(demo.greeting[2], shell=True, env=environment, capture_output=True, check=True).stdout
    assert json.loads(printed)["choices"][0]["message"]["content"].startswith("I am a toy")


async def test_an_agent_framework_runs_its_tool_loop(demo):
    agents.set_tracing_disabled(True)
    engine = agents.OpenAIChatCompletionsModel("demo", demo.client(openai.AsyncOpenAI, *KEY.values()))
    agent = agents.Agent("weather", model=engine, tools=[agents.function_tool(get_weather)])
    result = await agents.Runner.run(agent, "What is the weather in Oban?")
    assert result.final_output.endswith("{sky} in Oban.".format(**get_weather("Oban")))


def test_an_evaluation_harness_scores_it(demo, tmp_path):
    if not find_spec("inspect_ai"):
        unavailable("needs inspect-ai")
    (tmp_path / "sums.py").write_text(TASK)
    environment = {**os.environ, "LOCAL_BASE_URL": demo.url, "LOCAL_API_KEY": KEY["GEMMA4_API_KEY"], "no_proxy": "*"}
    run = ["eval", "sums.py", "--model", "openai-api/local/demo", "--log-format", "json", "--display", "none"]
    subprocess.run(
        [sys.executable, "-m", "inspect_ai._cli.main", *run], cwd=tmp_path, env=environment, check=True, timeout=300
    )
    (log,) = (json.loads(path.read_text("utf-8")) for path in tmp_path.glob("logs/*sums*.json"))
    assert (log["status"], log["results"]["scores"][0]["metrics"]["accuracy"]["value"]) == ("success", 1)
    assert [sample["messages"][2]["content"] for sample in log["samples"]] == ["27", "42", "93"]


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_running_turns_and_the_process(ending):
    with command_serving("--model", "demo") as address:
        banned = dict.fromkeys(("1", "50", "106"), -100)
        request = {"model": "demo", "messages": user("Hello!"), "logit_bias": banned, "temperature": 50, "top_k": -1}
        response = address.start(request | {"stream": True}).getresponse()
        assert response.readline().startswith(b"data: ")
        address.process.send_signal(ending)
        assert b"shutting down" in response.read()
        assert (address.process.wait(60), address.process.stderr.read()) == (0, "")


@pytest.mark.parametrize("options", [["--host", "0.0.0.0"], ["--api-key", ""], ["--api-key", "k", "--no-api-key"]])
def test_it_does_not_start_open_by_accident(command, options):
    result = command("serve", "--model", "demo", *options)
    assert result.code and "--no-api-key" in result.err
