"""`gemma4-hf serve`: the socket, uvicorn, and a quick end."""

import json
import os
import shlex
import socket
from collections.abc import Sequence
from pathlib import Path
from types import FrameType

import uvicorn

from ..core.errors import UserError
from ..core.threads import end_threads
from ..core.types import Kwargs
from ..display.text import visible
from ..generation.options import SAMPLING, with_sampling
from ..serving.server import Completions, is_loopback, make_app
from ..serving.service import Service
from .model_options import Checkpoint

KEY_VARIABLE = "GEMMA4_API_KEY"
_SECONDS_TO_END = 2
_IDLE_SECONDS = 75  # longer than clients and proxies keep a connection, so that they are the ones to close it


class Server(uvicorn.Server):
    def __init__(self, completions: Completions, api_key: str | None, origins: Sequence[str], is_local: bool) -> None:
        config = uvicorn.Config(
            make_app(completions, api_key, origins, is_local),
            log_level="warning",
            lifespan="off",
            ws="none",
            timeout_keep_alive=_IDLE_SECONDS,
            timeout_graceful_shutdown=_SECONDS_TO_END,
        )
        super().__init__(config)
        self._completions = completions

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self._completions.stop()
        self.should_exit = True


def bind(host: str, port: int) -> socket.socket:
    """It doesn't listen yet, so that nobody waits on a model that is still loading."""
    try:
        options = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, proto=socket.IPPROTO_TCP)
        family, kind, protocol, _, address = min(options, key=lambda option: option[0] != socket.AF_INET)
        listener = socket.socket(family, kind, protocol)
        if os.name == "posix":
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
    except (OSError, UnicodeError) as error:
        raise UserError(f"Can't listen on {host}, port {port}: {error}. Choose another --host or --port.") from None
    return listener


def serve(
    checkpoint: Checkpoint,
    options: Kwargs,
    host: str,
    port: int,
    api_key: str | None,
    is_open: bool,
    origins: list[str],
) -> None:
    if api_key is not None and (is_open or not api_key.strip() or api_key != api_key.strip()):
        raise UserError("Give a key with no spaces around it, or else --no-api-key, and not both.")
    if not (is_loopback(host) or api_key or is_open):
        raise UserError(
            f"On {host}, other machines can reach the model. Set {KEY_VARIABLE} or --api-key, or pass --no-api-key."
        )
    with bind(host, port) as listener:
        model, tokenizer, own = checkpoint.load()
        given = {name: value for name, value in options.items() if value is not None and name != "system"}
        given = with_sampling(given | own, {name: options[name] for name in SAMPLING})
        try:
            service = Service(model, tokenizer, given, is_remote=True)
        except ValueError as error:
            raise UserError(str(error)) from None
        # A folder's path is nobody else's business.
        name = Path(checkpoint.name).resolve().name if Path(checkpoint.name).expanduser().exists() else checkpoint.name
        origins = [origin.rstrip("/") for origin in origins]
        server = Server(Completions(service, name, options["system"]), api_key, origins, is_loopback(host))
        listener.listen()
        address, port, *_ = listener.getsockname()
        print(visible(_greeting(name, address, port, has_key=bool(api_key))), flush=True)
        server.run([listener])
    if not end_threads(_SECONDS_TO_END):
        os._exit(0)  # a forward pass can't be interrupted, and an ordinary exit would wait for it


def _greeting(name: str, host: str, port: int, has_key: bool) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    url = f"http://{f'[{host}]' if ':' in host else host}:{port}/v1"
    body = json.dumps({"model": name, "messages": [{"role": "user", "content": "Hello!"}]})
    key = f' -H "Authorization: Bearer ${KEY_VARIABLE}"' if has_key else ""
    return (
        f"Serving {name} at {url}\nCtrl-C stops it. Try this{f', with the key in {KEY_VARIABLE}' if has_key else ''}:\n"
        f"curl {shlex.quote(url + '/chat/completions')} -H 'Content-Type: application/json'{key} -d {shlex.quote(body)}"
    )
