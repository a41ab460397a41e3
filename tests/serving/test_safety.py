import base64
import io

import pytest
from PIL import Image

from gemma4_hf.serving import limits
from gemma4_hf.serving import server as routes

from ..support import tool, user
from .support import serving

HELLO = {"messages": user("Hello!"), "max_tokens": 1}
PAGE = "http://localhost:3000"


def test_every_route_but_health_needs_the_key(serve):
    address = serve(api_key="right")
    for route in ({"body": HELLO}, {"path": "/v1/models"}, {"path": "/other"}):
        for headers in (
            {},
            {"authorization": "Bearer wrong"},
            {"authorization": "right"},
            {"authorization": "Bearer é"},
        ):
            assert address.ask(**route, **headers).json["error"]["code"] == "invalid_api_key"
    assert address.ask(path="/health").status == address.ask(HELLO, authorization="Bearer right").status == 200


@pytest.mark.parametrize(
    "headers", [{"host": "other.example"}, {"host": "127.0.0.1.example"}, {"origin": PAGE}, {"origin": "null"}]
)
def test_a_web_page_is_refused(server, headers):
    answer = server.ask(HELLO, content_type="text/plain", **headers)
    assert (answer.status, answer.headers["access-control-allow-origin"]) == (403, None)


def test_a_named_origin_is_let_in(serve):
    address = serve(origins=[PAGE], api_key="key")
    preflight = address.ask(method="OPTIONS", origin=PAGE, access_control_request_method="POST")
    answer = address.ask(HELLO, origin=PAGE, host="localhost:8000", authorization="Bearer key")
    assert {(one.status, one.headers["access-control-allow-origin"]) for one in (preflight, answer)} == {(200, PAGE)}
    assert address.ask(HELLO, origin="http://localhost:3001", authorization="Bearer key").status == 403


def png(size=(8, 8)):
    Image.new("1", size).save(file := io.BytesIO(), format="PNG")
    return file.getvalue()


def with_picture(url):
    return HELLO | {"messages": user([{"type": "image_url", "image_url": {"url": url}}])}


def data_url(data):
    return "data:image/png;base64," + base64.b64encode(data).decode()


def test_media_must_be_in_the_request(multimodal, processor, tmp_path):
    (path := tmp_path / "private.png").write_bytes(png())
    with serving(multimodal, processor) as address:
        assert address.ask(with_picture(data_url(png()))).json["usage"]["prompt_tokens"] > 60
        sources = [str(path), path.as_uri(), f"{address.url}/models"]
        parts = [
            {"type": kind, key: source}
            for kind in ("image", "audio", "video")
            for key in (kind, "url", "path")
            for source in sources
        ]
        called = {"role": "assistant", "tool_calls": [{"id": "1", "function": {"name": "f", "arguments": "{}"}}]}
        in_result = [*user("Hi"), called, {"role": "tool", "tool_call_id": "1", "content": [parts[0]]}]
        bodies = [*map(with_picture, sources), *(HELLO | {"messages": user([part])} for part in parts)]
        for answer in map(address.ask, [*bodies, HELLO | {"messages": in_result}]):
            assert answer.status == 400 and "This server" in answer.text and "private" not in answer.text


def doubling_references():
    levels = {f"d{n}": {"properties": dict.fromkeys("ab", {"$ref": f"#/$defs/d{n + 1}"})} for n in range(40)}  # noqa: RUF024
    return {"name": "f", "parameters": {"$defs": levels | {"d40": {}}, "properties": {"x": {"$ref": "#/$defs/d0"}}}}


BAD = {
    "not JSON": lambda: b"{",
    "not UTF-8": lambda: b'{"messages": "\xff"}',
    "no object": lambda: b"[]",
    "no messages": lambda: {"messages": []},
    "an odd message": lambda: {"messages": [1]},
    "deep": lambda: b'{"messages": ' + b"[" * 200 + b"]" * 200 + b"}",
    "deeper than Python": lambda: b"[" * 100_000,
    "many tools": lambda: HELLO | {"tools": [tool(f"f{n}") for n in range(513)]},
    "references": lambda: HELLO | {"tools": [doubling_references()]},
    "many stops": lambda: HELLO | {"stop": ["x"] * 65},
    "many pixels": lambda: with_picture(data_url(png((9000, 9000)))),
    "no picture": lambda: with_picture(data_url(b"text")),
    "long": lambda: {"messages": user("x" * 10_000_000)},
}


@pytest.mark.parametrize("kind", BAD)
def test_a_bad_request_gets_a_400_and_others_go_on(server, kind):
    answer = server.ask(BAD[kind]())
    assert (answer.status, answer.json["error"]["type"]) == (400, "invalid_request_error")
    assert server.ask(HELLO).status == 200


def test_a_large_body_is_refused_whether_it_is_announced_or_not(server, monkeypatch):
    assert server.ask(b"", content_length=str(limits.BODY_BYTES + 1)).status == 413
    monkeypatch.setattr(limits, "BODY_BYTES", 10)
    assert server.ask(iter([b" " * 11])).status == 413


def test_a_full_queue_answers_429(serve, held, monkeypatch):
    monkeypatch.setattr(limits, "REQUESTS", 1)
    address = serve(logits_processor=[held])
    first = address.start(HELLO)
    assert held.has_begun.wait(120)
    second = address.ask(HELLO)
    assert (second.status, second.headers["retry-after"], address.ask(path="/health").status) == (429, "1", 200)
    held.release.set()
    assert first.getresponse().status == 200


def test_a_body_that_never_arrives_answers_408(server, monkeypatch):
    monkeypatch.setattr(routes, "_UPLOAD_SECONDS", 0.05)
    assert server.ask(b"{", content_length="100").status == 408
