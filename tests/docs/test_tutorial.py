"""The tutorial's own commands, run by a shell with only their ports changed."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pytest

from rrvq_lab.benchmarks.soak import free_ports
from support.checkout import ROOT
from support.processes import RRVQ, TIMEOUT_S


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def blocks(text, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", text)


def moved(text, ports):
    return re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: str(ports[int(port[0])]), text)


@contextmanager
def terminal(commands, log):
    """A shell in a process group of its own, so that all that it starts ends with it."""
    path = os.pathsep.join([str(Path(RRVQ).parent), os.environ["PATH"]])
    with log.open("w") as file:
        shell = subprocess.Popen(
            ["sh", "-ec", commands],
            cwd=log.parent,
            env=os.environ | {"PATH": path},
            stdout=file,
            stderr=file,
            start_new_session=True,
        )
    try:
        yield shell
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()


def logged(pattern, shell, log):
    deadline = time.monotonic() + TIMEOUT_S
    while not (found := re.search(pattern, log.read_text())):
        assert shell.poll() is None and time.monotonic() < deadline, log.read_text()
        time.sleep(0.05)
    return found[1]


@pytest.fixture
def ctrl_c():
    """A suite that runs in the background ignores SIGINT, and its children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
def test_the_tutorial_leads_to_a_breach_and_its_evidence(tmp_path):
    text = page("guides/tutorial.md")
    # The headend picks its own TCP ports, and its log names them.
    ports = dict(zip((5002, 5004), free_ports(2), strict=True)) | {7450: 0, 7451: 0}
    running, printed = [], ""
    with ExitStack() as stack:
        for number, block in enumerate(blocks(text, "sh")):
            log, commands = tmp_path / f"{number}.log", moved(block, ports)
            if block.startswith("# Terminal"):
                # With `exec`, the status after Ctrl-C is the command's own.
                shell = stack.enter_context(terminal(commands.replace("\n", "\nexec ", 1), log))
                running.append((shell, log))
                if "rrvq headend" in block:
                    ports[7450] = logged(r"listening on \S+:(\d+)\s", shell, log)
                    ports[7451] = logged(r"page at \S+:(\d+)/", shell, log)
            else:
                with terminal(commands, log) as shell:
                    assert shell.wait(TIMEOUT_S) == 0, log.read_text()
                printed += log.read_text()

        (url,) = re.findall(r"<(http://\S+)>", text)
        assert "kitchen" in httpx.get(moved(url, ports), trust_env=False, timeout=TIMEOUT_S).text
        assert len(running) == 3
        for shell, log in reversed(running):
            shell.send_signal(signal.SIGINT)
            assert shell.wait(TIMEOUT_S) == 0, log.read_text()

    lost = int(re.search(r"received.ts: lost (\d+)", printed)[1])
    assert int(re.search(r"frames: (\d+) damaged", printed)[1]) > 5 * lost > 0
    assert re.search(r"kitchen +one .* breached +10\.00", printed)
    assert re.search(r"kitchen +one .* transmission +[1-9]", printed)
    evidence = (tmp_path / "evidence.html").read_text("utf-8")
    assert "kitchen" in evidence and "transmission" in evidence.partition("<h2>Incidents")[2]

    # The API's example goes on from the tutorial's files.
    (example,) = blocks(page("reference/api.md"), "python")
    output = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    assert output.endswith("kitchen one breached 10.00\n")
