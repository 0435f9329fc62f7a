"""A headend and a receiver on the released files, and all that they show to other programs."""

import csv
import io
import json
import shutil
from pathlib import Path
from urllib.parse import urlencode

import grpc
import httpx
import numpy as np
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from release.json_keys import key_lines
from release.released_database import PINNED, load, token
from support.release import TIMEOUT_S

TESTS = Path(__file__).resolve().parents[1]
_FEED = {"receiver": "lossy", "channel": "one"}
_PERIOD = {"from": "2026-01-20T22:59:30", "to": "2026-01-20T23:00:10+01:00"}
_AT = {"at": "2026-01-20T22:59:21"}
# Each route, with the parameters that it needs and values for the others that change its answer.
ROUTES = {
    "fleet": ({}, {"channel": "two", "search": "oss", "state": "clean", "limit": 1, "offset": 1}),
    "timeline": (_FEED, {**_PERIOD, "last": "1m", "buckets": 3}),
    "incidents": (
        {},
        {"receiver": "outage", "channel": "two", **_PERIOD, "last": "1m"}
        | {"order": "largest", "limit": 1, "offset": 1},
    ),
    "incident": (_FEED | _AT, {}),
    "report": ({}, {**_FEED, **_PERIOD, "last": "1m", "format": "csv", "incidents": 1}),
}
OTHER_REQUESTS = (
    "api/v1/report?format=html",
    "api/v1/report?format=csv",
    "api/v1/report?format=json",
    "api/v1/incidents?order=latest&last=all",
    "api/v1/incidents?last=24h",
    "api/v1/incidents?last=7d",
    *(f"api/v1/fleet?state={each}" for each in ("no_signal", "errored", "silent", "no_reference")),
    "api/v1/fleet?limit=1000",
    "api/v1/fleet?limit=many",
    f"api/v1/timeline?{urlencode(_FEED)}&buckets=3600",
    "api/v1/timeline?receiver=nobody&channel=one",
    "api/v1/report?incidents=1000",
    "",
    f"home?{urlencode(_FEED)}",
    "incidents",
    f"incident?{urlencode(_FEED | _AT)}",
    "report",
    "login",
)


def run_module(version, module, *arguments):
    """The lines that a module of this folder prints when that version runs it."""
    code = (
        f"import runpy, sys; sys.path.append({str(TESTS)!r}); "
        f"runpy.run_module('release.{module}', run_name='__main__')"
    )
    return version.python("-c", code, *arguments).splitlines()


def observe(version, folder, sent, received):
    """Run both ends by the released settings, policy and tokens, each on the released database."""
    for name in ("settings.toml", "policy.toml", "receiver.token"):
        shutil.copy(PINNED / name, folder)
    shutil.copy(sent, folder / "sent.ts")
    (folder / "home").mkdir()
    load(f"sqlite:///{folder}/results.db")
    load(f"sqlite:///{folder}/home/results.db")
    config = f"--config={folder / 'settings.toml'}"
    report = version.run("report", config, "--format=json")
    lines = [*_report_lines(json.loads(report))]
    with version.started("headend", config) as headend:
        address = headend.address()
        lines += _web_lines(headend.awaited(r"page at (http://[\d.:]+/)")[1])
        with version.started("receiver", config, f"--headend={address}") as receiver:
            # It serves its metrics for as long as its input stays open.
            receiver.feed(received.read_bytes())
            receiver.awaited("\nrrvq_receiver_headend_up 1", lambda: receiver.scrape().text)
            lines += _prometheus_lines(receiver)
            receiver.finish()
        lines += _prometheus_lines(headend)
        lines += _health_lines(address)
        lines += key_lines("log", "json", json.loads(headend.awaited(".*listening on.*\n")[0]))
    return list(dict.fromkeys([*lines, *_output_lines(folder)]))


def _report_lines(report):
    yield from key_lines("policy", "as applied", report.pop("policy"))
    yield from key_lines("report", "json", report)


def _output_lines(folder):
    for name in ("frames", "seconds"):
        records = map(json.loads, (folder / f"{name}.jsonl").read_text().splitlines())
        yield from key_lines("output", f"--{name}", list(records))
    yield from key_lines("output", "--summary", json.loads((folder / "summary.json").read_text()))
    with np.load(folder / "maps.npz") as saved:
        for name, array in saved.items():
            yield f"output | --maps | {name} | {array.dtype} in {array.ndim} dimensions"


def _web_lines(url):
    with httpx.Client(base_url=url, trust_env=False, timeout=TIMEOUT_S) as client:
        refused = client.get("api/v1/fleet")
        yield f"http | GET /api/v1/fleet without a token | {refused.status_code}"
        yield from key_lines("http", "an error", refused.json())
        login = client.post("login", data={"token": token("viewer")})
        yield f"http | POST /login | {login.status_code} | sets {', '.join(login.cookies)}"
        yield f"http | POST /logout | {client.post('logout').status_code}"
        client.cookies.clear()
        client.headers["Authorization"] = f"Bearer {token('viewer')}"
        for route, (needed, others) in ROUTES.items():
            path = f"api/v1/{route}"
            plain = client.get(path, params=needed)
            yield _reply_line(plain)
            yield from key_lines("http", f"/{path}", plain.json())
            for name, value in others.items():
                reply = client.get(path, params=needed | {name: value})
                if reply.is_success and _answer(reply) != _answer(plain):
                    yield f"http | /{path} | heeds {name}={value}"
        yield from (_reply_line(client.get(path)) for path in OTHER_REQUESTS)
        table = client.get("api/v1/report?format=csv").content.decode("utf-8-sig")
        yield from (f"report | csv | {name}" for name in next(csv.reader(io.StringIO(table))))


def _reply_line(reply):
    kind = reply.headers["content-type"].partition(";")[0]
    return f"http | GET {reply.url.raw_path.decode()} | {reply.status_code} | {kind}"


def _answer(reply):
    """Without the time of the fleet's reading, which moves on by itself."""
    return reply.json() | {"time": None} if "json" in reply.headers["content-type"] else reply.text


def _prometheus_lines(running):
    for family in text_string_to_metric_families(running.scrape().text):
        for sample in family.samples if family.name.startswith("rrvq_") else ():
            labels = ", ".join(sorted(sample.labels))
            yield f"prometheus | {sample.name}{{{labels}}} | {family.type}"
            for label, value in sample.labels.items():
                if label != "le":
                    yield f"prometheus | {family.name} | {label}={value}"


def _health_lines(address):
    with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
        for service in ("", "rrvq.v1.Reference", "rrvq.v1.Results"):
            request = health_pb2.HealthCheckRequest(service=service)
            # An unknown name raises NOT_FOUND.
            health_pb2_grpc.HealthStub(channel).Check(request, timeout=TIMEOUT_S)
            yield f"health | {service!r}"
