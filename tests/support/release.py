"""Runs the first release, taken from git history, or today's code, as real processes."""

import fcntl
import io
import json
import os
import re
import stat
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

from support.scraping import scrape

COMMIT = "3db941c9a61edb37f425762664c1e35aa6bbe8f9"
CHECKOUT = Path(__file__).resolve().parents[2]
# Only a hang takes this long, even where every kernel has yet to be compiled.
TIMEOUT_S = 300

# What the script `rrvq` does. At its end it also notes where its own modules came from.
_SCRIPT = """
import atexit, json, pathlib, sys
from importlib.metadata import distribution

def note(path=pathlib.Path(sys.argv.pop(1))):
    ours = [module for name, module in list(sys.modules.items()) if name.startswith("rrvq")]
    path.write_text(json.dumps([m.__file__ for m in ours if getattr(m, "__file__", None)]))

atexit.register(note)
(script,) = distribution("rrvq").entry_points.select(group="console_scripts", name="rrvq")
sys.exit(script.load()())
"""


@dataclass(frozen=True)
class Running:
    """A command that has been started. Its standard input is a pipe."""

    process: subprocess.Popen
    output: Path
    log: Path

    def awaited(self, pattern, read=None):
        """The match, once its log has one, or else the text that `read` returns."""
        read, deadline = read or self.log.read_text, time.monotonic() + TIMEOUT_S
        while True:
            ended = self.process.poll() is not None
            if found := re.search(pattern, read()):
                return found
            assert not ended and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.1)

    def address(self):
        """Where a headend listens."""
        return self.awaited(r'listening on ([\d.:]+)[\s"]')[1]

    def scrape(self):
        """What it tells Prometheus."""
        return scrape(self.awaited(r"metrics at (http://[\d.:]+/metrics)")[1])

    def feed(self, data):
        """Write to its standard input, which stays open."""
        try:
            self.process.stdin.write(data)
            self.process.stdin.flush()
        except BrokenPipeError:
            raise AssertionError(self.log.read_text()) from None

    def finish(self):
        """Its standard output, once it has ended."""
        self.process.stdin.close()
        assert self.process.wait(TIMEOUT_S) == 0, self.log.read_text()
        return self.output.read_text("utf-8")


@dataclass(frozen=True)
class Version:
    """The code in the folder `site`, or without one, the installed code."""

    site: Path | None = None

    def python(self, *arguments):
        """The standard output of an interpreter that imports this version."""
        done = subprocess.run(
            [sys.executable, "-P", *map(str, arguments)],
            env=self._environment(),
            capture_output=True,
            encoding="utf-8",
            timeout=TIMEOUT_S,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def run(self, *arguments, **options):
        """The standard output of `rrvq`."""
        with self.started(*arguments, **options) as running:
            return running.finish()

    @contextmanager
    def started(self, *arguments, variables=None):
        """`rrvq` in an empty folder. Afterwards it must have loaded this version's files alone."""
        with tempfile.TemporaryDirectory() as folder:
            output, log, loaded = (Path(folder, name) for name in ("output", "log", "loaded"))
            with output.open("w") as stdout, log.open("w") as stderr:
                process = subprocess.Popen(
                    [sys.executable, "-P", "-c", _SCRIPT, loaded, *map(str, arguments)],
                    cwd=folder,
                    env=self._environment() | (variables or {}),
                    stdin=subprocess.PIPE,
                    stdout=stdout,
                    stderr=stderr,
                )
            try:
                yield Running(process, output, log)
                process.terminate()
                process.wait(TIMEOUT_S)
            finally:
                process.kill()
                process.wait()
                with suppress(BrokenPipeError):
                    process.stdin.close()
            assert loaded.exists(), log.read_text()
            files = [Path(file) for file in json.loads(loaded.read_text())]
            foreign = [file for file in files if not self._owns(file)]
            assert files and not foreign, f"another version's code ran: {foreign}"

    def _owns(self, file):
        return file.is_relative_to(self.site) if self.site else not file.is_relative_to(_cache())

    def _environment(self):
        kept = {key: value for key, value in os.environ.items() if not key.startswith("RRVQ_")}
        return kept | {"PYTHONUTF8": "1"} | ({"PYTHONPATH": str(self.site)} if self.site else {})


TODAY = Version()


@cache
def released():
    """The release. Without its commit the test is skipped, except in CI, where it fails."""
    command = ["git", "-C", CHECKOUT, "archive", "--format=tar", COMMIT]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"").decode(errors="replace").strip() or error
        reason = f"the release {COMMIT[:7]} needs git and the whole history: {cause}"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    site = _private(_cache()) / COMMIT
    with (_cache() / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for name, data in _installed_files(archive).items():
            # A file that is right is left alone, since Numba stamps its kernels with its time.
            if not (site / name).is_file() or (site / name).read_bytes() != data:
                (site / name).parent.mkdir(parents=True, exist_ok=True)
                (site / name).write_bytes(data)
    return Version(site)


def _cache():
    return Path(tempfile.gettempdir(), f"rrvq-releases-{os.getuid()}")


def _private(folder):
    # It holds code, so one that someone else prepared or can write to is not used.
    folder.mkdir(0o700, exist_ok=True)
    found = folder.lstat()
    ours = found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode)
    assert ours and not found.st_mode & 0o077, f"{folder} is not private to this user: remove it"
    return folder


def _installed_files(archive):
    """What pip would install. The first distribution of a name on the path hides the others."""
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        sources = {Path(each.name): tar.extractfile(each).read() for each in tar if each.isfile()}
    settings = tomllib.loads(sources[Path("pyproject.toml")].decode())
    packages = settings["tool"]["hatch"]["build"]["targets"]["wheel"]["packages"]
    files = {
        path.relative_to(package.parent): data
        for package in map(Path, packages)
        for path, data in sources.items()
        if path.is_relative_to(package)
    }
    project = settings["project"]
    groups = {"console_scripts": project["scripts"], **project["entry-points"]}
    entry_points = "".join(
        f"[{group}]\n" + "".join(f"{name} = {target}\n" for name, target in entries.items())
        for group, entries in groups.items()
    )
    metadata = f"Metadata-Version: 2.1\nName: rrvq\nVersion: {project['version']}\n"
    info = Path(f"rrvq-{project['version']}.dist-info")
    return files | {
        info / "METADATA": metadata.encode(),
        info / "entry_points.txt": entry_points.encode(),
    }
