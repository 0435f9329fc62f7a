"""A throwaway PostgreSQL server, run from the programs that the system has installed."""

from __future__ import annotations

import itertools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rrvq_common.errors import RrvqError

# Debian keeps the server's programs off the PATH, in a folder for each version.
_DEBIAN = Path("/usr/lib/postgresql")
_SETTINGS = "listen_addresses = ''\nunix_socket_directories = '{folder}'\n"
_TIMEOUT_S = 120


def find_programs() -> Path:
    """The folder with `initdb` and `pg_ctl`."""
    if found := shutil.which("initdb"):
        return Path(found).resolve().parent
    if versions := list(_DEBIAN.glob("*/bin/initdb")):
        return max(versions, key=lambda path: float(path.parts[-3])).parent
    raise RrvqError("PostgreSQL's server is not installed: Debian's package is postgresql")


class LocalPostgres:
    """A PostgreSQL server that listens on a Unix socket alone. `close` deletes its files."""

    def __init__(self) -> None:
        self._programs = find_programs()
        self._folder = Path(tempfile.mkdtemp(prefix="rrvq-postgres-"))
        # The server refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        self._numbers = itertools.count()
        try:
            if self._user:
                shutil.chown(self._folder, self._user)
            self._run("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "-N")
            with (self._folder / "postgresql.conf").open("a") as settings:
                settings.write(_SETTINGS.format(folder=self._folder))
            self.start()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> LocalPostgres:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def new_database(self) -> str:
        """Make an empty database, and return its URL."""
        name = f"rrvq_{next(self._numbers)}"
        self._execute(f"CREATE DATABASE {name}")
        return self._url(name)

    def skip_flushing(self) -> None:
        """Stop flushing to disk, which is much quicker. Only a power cut could tell."""
        self._execute("ALTER SYSTEM SET fsync = off", "SELECT pg_reload_conf()")

    def stop(self) -> None:
        if self._running:
            self._run("pg_ctl", "stop", "--wait", "--mode", "fast")

    def start(self) -> None:
        """Start it again after `stop`, with the same data and URLs."""
        if not self._running:
            self._run("pg_ctl", "start", "--wait", "--log", str(self._folder / "log"))

    def close(self) -> None:
        self.stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    @property
    def _running(self) -> bool:
        return (self._folder / "postmaster.pid").exists()

    def _url(self, database: str) -> str:
        return f"postgresql://postgres@/{database}?host={self._folder}"

    def _run(self, program: str, *arguments: str) -> None:
        done = subprocess.run(
            [self._programs / program, *arguments, "-D", self._folder],
            user=self._user,
            cwd=self._folder,
            capture_output=True,
            text=True,
            timeout=_TIMEOUT_S,
        )
        if done.returncode:
            raise RrvqError(f"{program} failed: {' '.join(done.stderr.split())}")

    def _execute(self, *statements: str) -> None:
        import psycopg

        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            for statement in statements:
                connection.execute(statement)


@contextmanager
def scratch_database(kind: str) -> Iterator[str]:
    """The URL of an empty "sqlite" or "postgresql" database, which is deleted afterwards."""
    if kind == "sqlite":
        with tempfile.TemporaryDirectory() as folder:
            yield f"sqlite:///{folder}/results.db"
    else:
        with LocalPostgres() as server:
            yield server.new_database()
