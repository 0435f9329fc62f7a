# ruff: noqa: F811
"""The tutorial's own commands, in one shell with only their ports changed, and its clicks."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import av
import pytest
from playwright.sync_api import expect

from rrvq_lab.rig.ports import free_ports
from support.browsers import browser, page  # noqa: F401
from support.checkout import ROOT
from support.processes import RRVQ, TIMEOUT_S
from support.programs import require_program

PATIENT = {"timeout": 1000 * TIMEOUT_S}


def blocks(name, language):
    text = (ROOT / "docs" / name).read_text("utf-8")
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


class Reader:
    """Types the tutorial's blocks into a shell, in their order."""

    def __init__(self, shell, folder):
        self.shell, self.folder = shell, folder
        self.blocks = blocks("guides/tutorial.md", "sh")
        # The headend picks its own TCP ports, and its log names them.
        udp = (5002, 5004, 5006, 5008)
        self.ports = dict(zip(udp, free_ports(4), strict=True)) | {7450: 0, 7451: 0}

    def type_up_to(self, words):
        """Run the next blocks, up to and with the first that has these words."""
        while True:
            block, mark = self.blocks.pop(0), f"{len(self.blocks)} blocks are left"
            moved = re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda it: str(self.ports[int(it[0])]), block)
            self.shell.stdin.write(f"{{\n{moved}}} < /dev/null\necho {mark}\n")
            self.shell.stdin.flush()
            self.logged("terminal.log", rf"(\b{mark})")
            if words in block:
                return

    def logged(self, name, pattern):
        path, deadline = self.folder / name, time.monotonic() + TIMEOUT_S
        while not (found := path.exists() and re.search(pattern, path.read_text())):
            assert self.shell.poll() is None and time.monotonic() < deadline, self.logs
            time.sleep(0.05)
        return found[1]

    @property
    def logs(self):
        return "".join(path.read_text() for path in sorted(self.folder.glob("*.log")))


@pytest.fixture
def reader(tmp_path):
    """Its shell has a process group of its own, so that all that it starts ends with it."""
    require_program("ffmpeg")
    path = os.pathsep.join([str(Path(RRVQ).parent), os.environ["PATH"]])
    with (tmp_path / "terminal.log").open("w") as log:
        streams = {"stdin": subprocess.PIPE, "stdout": log, "stderr": log, "text": True}
        options = {"cwd": tmp_path, "env": os.environ | {"PATH": path}, "start_new_session": True}
        with subprocess.Popen(["sh", "-e"], **streams, **options) as shell:
            typist = Reader(shell, tmp_path)
            yield typist
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    print(typist.logs)


def test_the_tutorial_leads_to_a_breach_and_through_an_outage(reader, page):
    reader.type_up_to("film.mp4")
    make_light(reader.folder / "film.mp4")
    reader.type_up_to("rrvq headend")
    reader.ports[7450] = reader.logged("headend.log", r"listening on \S+:(\d+)\s")
    url = reader.logged("headend.log", r"page at (\S+)\s")
    reader.type_up_to("evidence.html")
    check_the_breach(reader.folder)
    page.goto(f"{url}incidents")
    page.locator(".incidents a").first.click()
    expect(page.locator("h1")).to_contain_text("kitchen")

    page.goto(url)
    watch_an_outage(reader, page)
    download_its_evidence(page)

    reader.type_up_to("wait")
    assert not reader.blocks and "Traceback" not in reader.logs
    # The API's example goes on from the tutorial's files.
    (example,) = blocks("reference/api.md", "python")
    output = subprocess.check_output([sys.executable, "-c", example], cwd=reader.folder, text=True)
    assert "kitchen one breached 10.00\n" in output


def make_light(film):
    """Any film will do, and with a small one even a busy machine keeps up with two channels."""
    sample = film.rename(film.with_name("sample.mp4"))
    options = "-vf fps=10,scale=224:96 -c:v libx264 -b:v 400k -g 50 -threads 1 -loglevel error"
    subprocess.run(["ffmpeg", "-nostdin", "-i", sample, *options.split(), film], check=True)


def check_the_breach(folder):
    printed = (folder / "terminal.log").read_text()
    lost = int(re.search(r"received.ts: lost (\d+)", printed)[1])
    assert int(re.search(r"frames: (\d+) damaged", printed)[1]) > 3 * lost > 0
    assert re.search(r"kitchen +one .* breached +10\.00", printed)
    assert re.search(r"kitchen +one .* transmission +[1-9]", printed)
    evidence = (folder / "evidence.html").read_text("utf-8")
    assert "kitchen" in evidence and "transmission" in evidence.partition("<h2>Incidents")[2]


def watch_an_outage(reader, page):
    """The page is open from before the channel exists, and has to follow by itself."""
    channel, home, alarm = (
        page.locator(f"#{part} tr", has_text="two") for part in ("channels", "homes", "alarms")
    )
    expect(page.locator("#channels tbody th")).to_have_text(["one"])
    reader.type_up_to("kill -HUP")
    expect(channel).to_contain_text("whole", **PATIENT)
    expect(home).to_contain_text("clean", **PATIENT)
    expect(alarm).to_have_count(0)

    reader.type_up_to("kill $sender")
    expect(alarm).to_contain_text(["Channel two is down upstream"], **PATIENT)
    expect(channel).to_contain_text("down")
    alarm.get_by_role("button", name="Acknowledge").click()
    expect(alarm).to_contain_text("by localhost")

    reader.type_up_to("send")
    expect(alarm).to_have_count(0, **PATIENT)


def download_its_evidence(page):
    page.get_by_role("link", name="History").click()
    alarm = page.locator(".alarms tr", has_text="two")
    alarm.get_by_role("link").click()
    expect(page.locator(".tiles")).to_contain_text(re.compile("cleared.*localhost", re.DOTALL))
    expect(page.locator("#incidents")).to_contain_text(re.compile("signal.*upstream"), **PATIENT)
    with page.expect_download(**PATIENT) as download:
        page.get_by_role("link", name="Clip from kitchen").first.click(**PATIENT)
    assert download.value.suggested_filename.endswith("-kitchen-two.ts")
    with av.open(str(download.value.path())) as clip:
        assert sum(1 for _ in clip.decode(video=0)) >= 25

    # By now the home has told all that it saw, and has raised no alarm of its own.
    page.go_back()
    page.reload()
    expect(alarm).to_have_count(1)
