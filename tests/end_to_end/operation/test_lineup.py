"""Several channels in real processes, which are changed while they run."""

import json
import os
import pty
import signal
import socket
import ssl
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import httpx
import pytest
from click.testing import CliRunner

from rrvq_common.results.metrics import BETWEEN_TURNS
from rrvq_common.results.second import Outcome
from rrvq_common.runtime.cli import rrvq
from rrvq_common.runtime.reloading import cause_of
from rrvq_common.storage import tokens
from rrvq_common.storage.store import open_store
from rrvq_headend.auth.certificate import KeyPair
from rrvq_lab.rig.ports import free_ports
from support.broadcast import tiny_stream
from support.fault_rig import wait_for
from support.processes import PATIENT_OUTBOX, TIMEOUT_S, rrvq_after, running_headend
from support.programs import require_program
from support.scraping import scrape

# Short turns and frequent uploads save waiting. A slow headend is waited for.
BRISK = f"""{PATIENT_OUTBOX}
from rrvq_receiver import command
from rrvq_receiver.client import link
link.ANSWER_TIMEOUT_S = link.LIVE_ANSWER_TIMEOUT_S = link.HURRIED_TIMEOUT_S = {TIMEOUT_S}
outbox.INTERVAL_S, link.RETRY_INTERVAL_S = 0.3, 0.2
next(each for each in command.receiver.params if each.name == "turn_s").type.min = 1
"""


def programme():
    """Two minutes, as FFmpeg drops frames wherever it loops."""
    return tiny_stream(frames=1200, fps=10)


def write_list(path, channels):
    lines = [f'#EXTINF:-1 tvg-id="x",{name}\n{source}\n' for name, source in channels.items()]
    path.write_text("".join(["#EXTM3U\n", *lines]), "utf-8-sig", newline="\r\n")


def reload(process, log, expected):
    before = log.read_text().count(expected)
    process.send_signal(signal.SIGHUP)
    wait_for(lambda: log.read_text().count(expected) > before, log.read_text)


@contextmanager
def running(command, log):
    with (
        log.open("w") as file,
        subprocess.Popen(command, cwd=log.parent, stdout=file, stderr=file) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def ffmpeg(urls):
    command = [require_program("ffmpeg"), "-nostdin", "-v", "error", "-re", "-stream_loop", "100"]
    command += ["-i", programme()]
    return command + [word for url in urls for word in ("-c", "copy", "-f", "mpegts", url)]


class Site:
    """A headend with TLS and a home, each with a list. The headend has no channel `two` yet."""

    def __init__(self, folder, stack):
        self.folder, self.log = folder, folder / "home.log"
        self.urls = [f"udp://127.0.0.1:{port}" for port in free_ports(3)]
        self.certificates = [KeyPair.self_signed(["127.0.0.1"], 1) for _ in range(2)]
        (folder / "both.crt").write_bytes(b"".join(each.chain for each in self.certificates))
        self.install(self.certificates[0])
        (folder / "policy.toml").write_text('time_zone = "Europe/Oslo"')
        write_list(folder / "headend.m3u", {"one": programme()})
        write_list(folder / "home.m3u", dict(zip(("one", "two"), self.urls, strict=False)))
        files = {"channels": "headend.m3u", "policy": "policy.toml"}
        files |= {"certificate": "tv.crt", "key": "tv.key"}
        options = [f"--{option}={folder / name}" for option, name in files.items()]
        self.headend = stack.enter_context(running_headend({}, "--web=127.0.0.1:0", *options))
        self.store = stack.enter_context(open_store(self.headend.db))
        (folder / "token").write_text(tokens.issue(self.store, "home"))
        self.configure("")
        stack.enter_context(running(ffmpeg(self.urls), folder / "ffmpeg.log"))
        command = [*rrvq_after(BRISK), "receiver", "--config=home.toml"]
        self.home = stack.enter_context(running(command, self.log))

    def install(self, pair):
        (self.folder / "tv.crt").write_bytes(pair.chain)
        (self.folder / "tv.key").write_bytes(pair.key)

    def configure(self, more):
        (self.folder / "home.toml").write_text(
            f'[receiver]\nheadend = "{self.headend.address}"\nca = "both.crt"\ndb = "home.db"\n'
            'token_file = "token"\nchannel_list = "home.m3u"\nseconds = "seconds.jsonl"\n'
            f'metrics = "127.0.0.1:0"\n{more}'
        )

    def seconds(self, channel):
        return self.store.load("home", channel)

    def until_new(self, channel, wanted=lambda second: second.outcome is Outcome.CLEAN):
        known = len(self.seconds(channel))
        wait_for(lambda: any(map(wanted, self.seconds(channel)[known:])), self.log.read_text)

    def reload_headend(self, expected="settings reloaded"):
        reload(self.headend.process, self.headend.log, expected)

    def served_certificate(self):
        host, port = self.headend.address.split(":")
        context = ssl.create_default_context(cafile=self.folder / "both.crt")
        context.set_alpn_protocols(["h2"])
        with context.wrap_socket(socket.create_connection((host, port)), server_hostname=host) as s:
            return ssl.DER_cert_to_PEM_cert(s.getpeercert(binary_form=True)).encode()

    def report(self):
        url = self.headend.log.read_text().partition("page at ")[2].split()[0]
        token = tokens.issue(self.store, f"viewer {os.urandom(4).hex()}", tokens.Role.VIEWER)
        return httpx.get(
            f"{url}api/v1/report",
            headers={"Authorization": f"Bearer {token}"},
            verify=ssl.create_default_context(cafile=self.folder / "both.crt"),
            trust_env=False,
            timeout=TIMEOUT_S,
        ).text


@pytest.fixture
def site(tmp_path):
    with ExitStack() as stack:
        yield Site(tmp_path, stack)


def change_the_headend(site):
    """A refused reload changes nothing, although its other files are good."""
    site.install(site.certificates[1])
    (site.folder / "policy.toml").write_text('time_zone = "Asia/Tokyo"')
    channels = {"one": programme(), "two": programme()}
    write_list(site.folder / "headend.m3u", channels | {"three": site.folder / "policy.toml"})
    site.reload_headend("the old settings stay: channel three")
    assert site.served_certificate() == site.certificates[0].chain and "Oslo" in site.report()
    write_list(site.folder / "headend.m3u", channels)
    site.reload_headend()
    assert site.served_certificate() == site.certificates[1].chain and "Tokyo" in site.report()


def change_the_home(site):
    write_list(site.folder / "home.m3u", {"one": "udp://@239.1.1:1234"})
    reload(site.home, site.log, "home.m3u: line 3")
    site.until_new("two")
    write_list(site.folder / "home.m3u", {"one": site.urls[0], "a/b": site.urls[2]})
    # The port is the other channel's.
    site.configure(f'channels = {{ clash = "{site.urls[0]}" }}')
    reload(site.home, site.log, "clash: cannot listen")
    assert "added 'a/b', 'clash'; removed 'two'" in site.log.read_text()
    site.until_new("a/b", lambda second: second.outcome is Outcome.NO_REFERENCE)
    site.until_new("one")


def test_both_ends_take_up_changes_and_an_untouched_channel_loses_no_second(site):
    site.until_new("one")
    site.until_new("two", lambda second: second.outcome is Outcome.NO_REFERENCE)
    change_the_headend(site)
    site.until_new("two")
    change_the_home(site)
    metrics = scrape(site.log.read_text().partition("metrics at ")[2].split()[0])
    assert [metrics["rrvq_receiver_headend_up", name] for name in ("one", "a/b")] == [1, 0]
    starts = [second.start for second in site.seconds("one")]
    assert starts == list(range(starts[0], starts[-1] + 1))
    assert "one: measuring without" not in site.log.read_text()
    assert not any(BETWEEN_TURNS in second.metrics for second in site.seconds("one"))

    site.configure("turn = 3")
    reload(site.home, site.log, "settings reloaded")
    wait_for(lambda: site.seconds("one")[-1].start >= starts[0] + len(site.seconds("one")))
    assert site.seconds("one")[-1].metrics[BETWEEN_TURNS] == 18
    site.home.terminate()
    assert site.home.wait(TIMEOUT_S) == 0 and "Traceback" not in site.log.read_text()
    for channel, file in (("one", "seconds.one.jsonl"), ("a/b", "seconds.a%2Fb.jsonl")):
        written = map(json.loads, (site.folder / file).read_text().splitlines())
        assert [each["start"] for each in written] == [s.start for s in site.seconds(channel)]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.ts --channel=a --channel=b", "SOURCE is one channel"),
        ("--channel=a=a.ts --at-once=2", "--at-once needs --turn"),
        ("--channel=a=a.ts --channel=b=b.ts --max-kbps=9", "--max-kbps of at least 10"),
        ("--channel=a=a.ts --summary=absent/s.json", "no such folder"),
        (" ".join(f"--channel={n}=a.ts" for n in range(31)), "31 channels are too many"),
    ],
    ids=range(5),
)
def test_a_wrong_call_is_refused(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(rrvq, ["receiver", *arguments.split()], standalone_mode=False)
    assert cause in cause_of(result.exception)


def test_a_terminal_that_hangs_up_still_ends_the_process():
    script = """
import fcntl, termios, click
from rrvq_common.runtime.reloading import Reloader
fcntl.ioctl(2, termios.TIOCSCTTY)
with Reloader(click.Context(click.Command("x")), ()).listening() as reloader:
    print(flush=True)
    while True:
        reloader.wait(print)
"""
    near, far = pty.openpty()
    options = {"stdout": subprocess.PIPE, "stderr": far, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script], **options) as process:
        try:
            process.stdout.readline()
            os.close(far)
            os.close(near)
            assert process.wait(TIMEOUT_S) == -signal.SIGTERM
        finally:
            process.kill()
