"""Fixtures that take alarms: a webhook, and Debian's Alertmanager. Both are on loopback."""

import json
import subprocess
import threading
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.request import urlopen

import pytest

from rrvq_lab.rig.ports import free_ports
from support.guarded import eventually
from support.processes import TIMEOUT_S
from support.programs import require_program


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        hook, body = self.server, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        hook.calls += 1
        hook.asked = self.path, self.headers["Authorization"]
        if hook.status < 300:
            hook.bodies.append(body)
        self.send_response(hook.status)
        self.end_headers()

    def log_message(self, *_):
        pass


class Hook(ThreadingHTTPServer):
    """Answers with `status`, and keeps the `bodies` that it has accepted."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.status, self.calls, self.bodies, self.asked = 200, 0, [], None

    def told(self):
        return [(body["id"], body["state"]) for body in self.bodies]


@pytest.fixture
def webhook():
    with Hook() as hook:
        threading.Thread(target=hook.serve_forever, args=(0.02,), daemon=True).start()
        yield hook
        hook.shutdown()


class RealAlertmanager:
    def __init__(self, folder):
        (folder / "routes.yml").write_text("route: {receiver: none}\nreceivers: [{name: none}]\n")
        [port] = free_ports(1)
        self.url = f"http://127.0.0.1:{port}"
        self._command = [
            require_program("prometheus-alertmanager"),
            f"--config.file={folder}/routes.yml",
            f"--storage.path={folder}",
            f"--web.listen-address=127.0.0.1:{port}",
            "--cluster.listen-address=",
        ]
        self._process = None
        self.restart()

    def restart(self):
        self.close()
        self._process = subprocess.Popen(self._command, stderr=subprocess.DEVNULL)
        eventually(self._answers)

    def alerts(self):
        with urlopen(f"{self.url}/api/v2/alerts", timeout=TIMEOUT_S) as answer:
            return json.load(answer)

    def close(self):
        if self._process:
            self._process.kill()
            self._process.wait()

    def _answers(self):
        with suppress(OSError):
            return self.alerts() is not None


@pytest.fixture
def alertmanager(tmp_path):
    with closing(RealAlertmanager(tmp_path)) as running:
        yield running
