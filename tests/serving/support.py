"""A real server on loopback, on a thread of this process or as the command."""

import json
import os
import subprocess
import sys
import threading
from contextlib import contextmanager
from http.client import HTTPConnection
from types import SimpleNamespace

import openai

from gemma4_hf.cli.serve_command import Server, bind
from gemma4_hf.serving.server import Completions
from gemma4_hf.serving.service import Service

ROUTE = "/v1/chat/completions"


class Address:
    def __init__(self, port):
        self.port, self.url = port, f"http://127.0.0.1:{port}/v1"

    def client(self, kind=openai.OpenAI, api_key="none"):
        transport = openai.DefaultHttpxClient if kind is openai.OpenAI else openai.DefaultAsyncHttpxClient
        return kind(base_url=self.url, api_key=api_key, max_retries=0, http_client=transport(trust_env=False))

    def start(self, body=None, path=ROUTE, method=None, **headers):
        """The connection, with the request sent."""
        connection = HTTPConnection("127.0.0.1", self.port, timeout=120)
        data = json.dumps(body) if isinstance(body, dict) else body
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        connection.request(method or ("GET" if body is None else "POST"), path, data, headers)
        return connection

    def ask(self, *arguments, **options):
        connection = self.start(*arguments, **options)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        is_json = response.getheader("content-type") == "application/json"
        return SimpleNamespace(
            status=response.status, headers=response.headers, text=text, json=is_json and json.loads(text)
        )


@contextmanager
def serving(model, tokenizer, api_key=None, origins=(), system=None, **options):
    completions = Completions(Service(model, tokenizer, options, is_remote=True), "gemma", system)
    server = Server(completions, api_key, origins, is_local=True)
    with bind("127.0.0.1", 0) as listener:
        listener.listen()
        thread = threading.Thread(target=server.run, args=([listener],))
        address = Address(listener.getsockname()[1])
        thread.start()
        try:
            yield address
        finally:
            server.handle_exit(0, None)
            thread.join()


@contextmanager
def command_serving(*options, **variables):
    arguments = [sys.executable, "-m", "gemma4_hf", "serve", "--port", "0", *map(str, options)]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **variables}
    with subprocess.Popen(
        arguments, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            greeting = [process.stdout.readline() for _ in range(3)]
            assert greeting[0].startswith("Serving"), process.stderr.read()
            address = Address(int(greeting[0].rpartition(":")[2].removesuffix("/v1\n")))
            address.process, address.greeting = process, greeting
            yield address
        finally:
            process.kill()
