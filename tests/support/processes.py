"""Runs the installed `rrvq` command as a user would."""

import re
import subprocess
import sys
import sysconfig
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

RRVQ = str(Path(sysconfig.get_path("scripts")) / "rrvq")
# Only a test that fails waits this long.
TIMEOUT_S = 120
# An outbox's clock runs slower by this factor, which gives its last upload about as long.
SLOWER = 10
PATIENT_OUTBOX = f"""
import time, types
from rrvq_receiver.upload import outbox
outbox.time = types.SimpleNamespace(monotonic=lambda: time.monotonic() / {SLOWER})
"""


def rrvq_after(setup):
    """The `rrvq` command, in a Python that has first run `setup`."""
    main = "import runpy; runpy.run_module('rrvq_common', run_name='__main__')"
    return [sys.executable, "-P", "-c", f"{setup}\n{main}"]


def run_rrvq(*arguments, check=True, **options):
    """The finished process, with its output as text. `options` go to `subprocess.run`."""
    options.setdefault("timeout", TIMEOUT_S)
    done = subprocess.run([RRVQ, *map(str, arguments)], capture_output=True, text=True, **options)
    assert not check or done.returncode == 0, done.stderr
    return done


def error_line(*arguments, **options):
    """Run a command that must fail with one line, and return that line."""
    done = run_rrvq(*arguments, check=False, **options)
    assert done.returncode != 0, done.stdout
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr.strip()


@dataclass(frozen=True)
class Headend:
    address: str
    db: str
    process: subprocess.Popen
    log: Path


@contextmanager
def running_headend(channels, *arguments, db=None, listen="127.0.0.1:0"):
    """A real headend serving {name: source}, by default on a free port with a new database."""
    with tempfile.TemporaryDirectory() as folder:
        log, db = Path(folder, "headend.log"), db or f"sqlite:///{folder}/headend.db"
        command = [RRVQ, "headend", "--listen", listen, "--db", db, *map(str, arguments)]
        command += [f"--channel={name}={source}" for name, source in channels.items()]
        with log.open("w") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file, cwd=folder)
        try:
            deadline = time.monotonic() + TIMEOUT_S
            while not (found := re.search(r"listening on (\S+)\s", log.read_text())):
                assert process.poll() is None and time.monotonic() < deadline, log.read_text()
                time.sleep(0.05)
            yield Headend(found[1], db, process, log)
        finally:
            process.terminate()
            try:
                process.wait(TIMEOUT_S)
            finally:
                process.kill()
                process.wait()
