"""`rrvq` commands as child processes, none of which outlives its block."""

from __future__ import annotations

import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from rrvq_common.errors import RrvqError

START_TIMEOUT_S = 120
STOP_TIMEOUT_S = 15
# A receiver that gives no result for this long is stuck, and not just slow.
STALL_S = 120


@dataclass(frozen=True)
class Usage:
    """The CPU time and peak memory of a process, with its threads and children.

    The peak is sampled, and needs Linux.
    """

    cpu_s: float
    peak_mb: float


@dataclass(frozen=True)
class Child:
    """A running `rrvq` command. It runs in `folder`, and its output goes to NAME.log there."""

    name: str
    folder: Path
    process: subprocess.Popen[bytes]

    def awaited(self, file: str, pattern: str) -> re.Match[str]:
        """Wait until a file of its folder matches the pattern, and return the match."""
        path, deadline = self.folder / file, time.monotonic() + START_TIMEOUT_S
        while True:
            ended = self.process.poll() is not None
            if path.exists() and (found := re.search(pattern, path.read_text(errors="replace"))):
                return found
            if ended or time.monotonic() > deadline:
                raise self._failure("did not start")
            time.sleep(0.02)

    def finish(self) -> Usage:
        """Wait for its end, and return what it used."""
        # The kernel's own figure would count this process's size before the child's start.
        peak_mb = 0.0
        while not (ended := os.wait4(self.process.pid, os.WNOHANG))[0]:
            with suppress(OSError):
                status = Path(f"/proc/{self.process.pid}/status").read_text()
                peak_mb = max(peak_mb, _megabytes(status, "VmHWM"))
            time.sleep(0.05)
        self.process.returncode, used = os.waitstatus_to_exitcode(ended[1]), ended[2]
        if self.process.returncode:
            raise self._failure("failed")
        return Usage(used.ru_utime + used.ru_stime, peak_mb)

    def check_running(self) -> None:
        if self.process.poll() is not None:
            raise self._failure("has ended")

    def check_log(self) -> None:
        """Fail if it has logged a traceback, which a service does before it goes on."""
        if found := re.search(r"^Traceback .*\n(?:[ \t].*\n)*(.+)", self.log(), re.MULTILINE):
            raise RrvqError(f"the process {self.name!r} logged a traceback: {found[1]}")

    def log(self) -> str:
        return (self.folder / f"{self.name}.log").read_text(errors="replace")

    def cpu_s(self) -> float:
        """Its CPU time so far. This and the three below need Linux."""
        fields = self._facts("stat").rpartition(")")[2].split()
        return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK")

    def resident_mb(self, *, peak: bool = False) -> float:
        return _megabytes(self._facts("status"), "VmHWM" if peak else "VmRSS")

    def threads(self) -> int:
        return int(self._facts("stat").rpartition(")")[2].split()[17])

    def open_files(self) -> int:
        self.check_running()
        return len(os.listdir(f"/proc/{self.process.pid}/fd"))

    def _facts(self, name: str) -> str:
        self.check_running()
        return Path(f"/proc/{self.process.pid}/{name}").read_text()

    def _failure(self, what: str) -> RrvqError:
        last = self.log().strip().rpartition("\n")[2].removeprefix("rrvq: error: ")
        return RrvqError(f"the process {self.name!r} {what}: {last or 'it gave no reason'}")


def _megabytes(status: str, key: str) -> float:
    kilobytes = re.search(rf"{key}:\s*(\d+)", status)
    return int(kilobytes[1]) * 1024 / 1e6 if kilobytes else 0


@contextmanager
def started(folder: Path, command: str, *arguments: str, name: str = "") -> Iterator[Child]:
    # -P keeps the folder off the module path. A session of its own keeps Ctrl-C from the child,
    # so that the parent alone answers it. The user's settings are not meant for it either.
    with (
        (folder / f"{name or command}.log").open("wb") as log,
        subprocess.Popen(
            [sys.executable, "-P", "-m", "rrvq_common", command, *arguments],
            cwd=folder,
            env={key: value for key, value in os.environ.items() if not key.startswith("RRVQ_")},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        ) as process,
    ):
        try:
            yield Child(name or command, folder, process)
        finally:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(STOP_TIMEOUT_S)
            process.kill()


def stop_together(children: Sequence[Child]) -> None:
    """End them in good order and all at once, where their blocks would take them in turn."""
    for child in children:
        child.process.terminate()
    for child in children:
        with suppress(subprocess.TimeoutExpired):
            child.process.wait(STOP_TIMEOUT_S)


@contextmanager
def running_headend(folder: Path, *arguments: str) -> Iterator[tuple[Child, str]]:
    """A headend on a free loopback port, and its address."""
    with started(folder, "headend", "--listen=127.0.0.1:0", *arguments) as child:
        yield child, child.awaited("headend.log", r"listening on (\S+)\s")[1]
