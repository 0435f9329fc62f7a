import re
import signal
import socket
import ssl
import subprocess

import httpx
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.storage import tokens
from rrvq_common.storage.store import open_store
from rrvq_headend.auth.certificate import KeyPair
from rrvq_headend.reports.policy import Policy
from rrvq_headend.web import api, app, serving
from support.databases import postgres
from support.processes import RRVQ

ROUTES = [
    (method, route.path)
    for router in (*app.PAGES, api.router)
    for route in router.routes
    for method in route.methods
]


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.fixture
def locked(served, own_db):
    with served(own_db, require_tokens=True) as server:
        server.token = tokens.issue(server.store, "wall", tokens.Role.VIEWER)
        yield server


def test_every_route_needs_a_viewers_token(locked):
    home = tokens.issue(locked.store, "lossy")
    for headers in ({}, bearer(home), bearer(locked.token[:-1]), {"Cookie": f"rrvq_token={home}"}):
        for method, route in ROUTES:
            answer = locked.client.request(method, route, headers=headers)
            assert answer.status_code == 401, route
            assert "outage" not in answer.text
    assert "outage" in locked.get("api/v1/fleet", headers=bearer(locked.token)).text
    tokens.revoke(locked.store, "wall")
    assert locked.get("api/v1/fleet", headers=bearer(locked.token)).status_code == 401


def test_the_form_sets_a_cookie_and_leads_only_to_our_own_pages(locked):
    def log_in(token=locked.token, back="./", **headers):
        return locked.client.post("login", data={"token": token, "back": back}, headers=headers)

    assert log_in("wrong").status_code == 401
    assert log_in("x" * 20_000).status_code == 413
    assert log_in(**{"Sec-Fetch-Site": "cross-site"}).status_code == 403
    assert locked.get("").status_code == 401

    assert "Secure" in log_in(**{"X-Forwarded-Proto": "https"}).headers["set-cookie"]
    assert log_in(back="//localhost:1/").headers["location"] == "./"
    answer = log_in(back="./report?last=1h")
    assert answer.headers["location"] == "./report?last=1h"
    assert {"HttpOnly", "SameSite=lax"} <= set(answer.headers["set-cookie"].split("; "))
    assert locked.get("").status_code == 200
    locked.client.post("logout")
    assert locked.get("").status_code == 401


@pytest.mark.parametrize(
    ("host", "status"),
    [
        ("localhost:9", 200),
        ("[::1]", 200),
        ("other.invalid", 421),
        ("127.0.0.1.other.invalid:80", 421),
        ("localhost@other.invalid", 421),
    ],
)
def test_without_a_login_only_loopback_names_are_answered(old, host, status):
    assert old.get("api/v1/fleet", headers={"Host": host}).status_code == status


def test_there_is_a_strict_policy_and_no_other_file(old):
    for route in ("", "missing", "api/v1/fleet"):
        policy = old.get(route).headers["content-security-policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
    for route in ("docs", "redoc", "openapi.json", "login", "static/parts.html"):
        assert old.get(route).status_code == 404


def test_beyond_loopback_it_needs_tls_or_insecure_and_always_a_login():
    with pytest.raises(RrvqError, match="needs TLS"):
        serving.check_page("0.0.0.0:7451")
    serving.check_page("0.0.0.0:7451", insecure=True)
    assert serving.needs_login("0.0.0.0:7451", encrypted=False, require_tokens=False)
    assert not serving.needs_login("[::1]:7451", encrypted=False, require_tokens=False)


def test_tls_brings_the_login_and_a_secure_cookie(served, own_db, tmp_path):
    files = {"certificate": tmp_path / "page.crt", "key": tmp_path / "page.key"}
    KeyPair.self_signed(["127.0.0.1"], 1).write(**files)
    trust = ssl.create_default_context(cafile=files["certificate"])
    with (
        served(own_db, **files) as server,
        httpx.Client(base_url=server.url, verify=trust, trust_env=False, timeout=60) as client,
    ):
        assert server.url.startswith("https://") and client.get("").status_code == 401
        token = tokens.issue(server.store, "wall", tokens.Role.VIEWER)
        assert "Secure" in client.post("login", data={"token": token}).headers["set-cookie"]
        assert client.get("").status_code == 200


def test_a_running_page_takes_up_a_new_certificate_and_policy(served, own_db, tmp_path):
    first, second = (
        {"certificate": tmp_path / f"{name}.crt", "key": tmp_path / f"{name}.key"} for name in "ab"
    )
    for files in (first, second):
        KeyPair.self_signed(["127.0.0.1"], 1).write(**files)
    with served(own_db, **first) as server:

        def login_page(files):
            trust = ssl.create_default_context(cafile=files["certificate"])
            return httpx.get(server.url, verify=trust, trust_env=False, timeout=60).text

        with pytest.raises(RrvqError):
            server.page.prepare(Policy(), second["certificate"], first["key"])
        commit = server.page.prepare(Policy(), **second)
        assert "Europe/Berlin" in login_page(first)
        commit()
        assert "Europe/Berlin" not in login_page(second)
        with pytest.raises(httpx.ConnectError, match="CERTIFICATE"):
            login_page(first)


def test_what_stops_it_from_starting_is_named(monkeypatch, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, open_store("sqlite://") as store:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(RrvqError, match=r"already in use$"):
            serving.open_page(store, listen, Policy()).__enter__()
    with pytest.raises(RrvqError, match="go together"):
        serving.check_page(listen, key=tmp_path)
    monkeypatch.setattr(serving, "find_spec", lambda _: None)
    with pytest.raises(RrvqError, match=r"rrvq\[web\]"):
        serving.check_page(listen)


def test_a_database_that_is_down_gives_a_plain_message_until_it_is_back(served, caplog):
    with served(postgres().new_database()) as server:
        postgres().stop()
        try:
            answers = [server.get(route) for route in ("", "report", "api/v1/incidents")]
        finally:
            postgres().start()
        for answer in answers:
            assert answer.status_code == 503
            assert "The database cannot be read" in answer.text and "postgres" not in answer.text
        assert "cannot use the database" in caplog.text and "Traceback" not in caplog.text
        assert server.get("").status_code == 200


def test_the_command_serves_until_it_is_told_to_stop(stored):
    command = [RRVQ, "web", "--db", stored.db, "--listen", "127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = re.fullmatch(r"rrvq: page at (\S+)\n", process.stderr.readline())[1]
            assert "outage" in httpx.get(url, trust_env=False, timeout=60).text
            process.send_signal(signal.SIGTERM)
            assert (process.wait(60), process.stderr.read()) == (0, "")
        finally:
            process.kill()
