"""A database URL made into transactions, with failures as one line that holds no password.

For the sake of poolers in transaction mode, no statement is prepared and nothing is kept in a
session. Our own settings, and each `-c NAME=VALUE` in the URL's `options`, are set anew for each
transaction; other words there are sent at start-up. Writers lock feeds in one order, so they cannot
deadlock.
"""

from __future__ import annotations

import os
import re
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.notation import is_database_path

BUSY_TIMEOUT_S = 30
CONNECT_TIMEOUT_S = 10
STATEMENT_TIMEOUT_S = 30
_LOG_BYTES = 4 << 20
# Without these, a server that vanishes in mid-statement is waited for until TCP gives up.
_CONNECTION = {
    "connect_timeout": str(CONNECT_TIMEOUT_S),
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "4",
    "tcp_user_timeout": str(1000 * STATEMENT_TIMEOUT_S),
    "client_encoding": "utf8",
}
_SETTINGS = {
    "statement_timeout": f"{STATEMENT_TIMEOUT_S}s",
    # A headend that freezes in a transaction must not keep its feeds locked from the others.
    "idle_in_transaction_session_timeout": f"{2 * STATEMENT_TIMEOUT_S}s",
    "jit": "off",
}
# In libpq's `options`, a backslash makes the next character part of the word.
_OPTION = re.compile(r"(?:-c\s*|--)([\w.-]+)=((?:\\.|\S)*)|(?:\\.|\S)+", re.DOTALL)
_EXAMPLES = "a file's path, sqlite:///FILE or postgresql://USER@HOST/DATABASE"


class Database:
    """A SQLite or PostgreSQL database, as transactions for reading and for writing."""

    def __init__(self, url: str, *, create: bool = True) -> None:
        self._url = _parse(url)
        self.is_sqlite = self._url.get_backend_name() == "sqlite"
        # The query may hold a password too.
        shown = self._url.set(query={}).render_as_string(hide_password=True)
        self.name = (self._url.database or ":memory:") if self.is_sqlite else shown
        # How long a write waits for another process's lock on a SQLite file.
        self.patience_s: float = BUSY_TIMEOUT_S
        # SQLite has one writer. Our own threads queue here, which is fairer than its polling.
        self._writer: AbstractContextManager = threading.Lock() if self.is_sqlite else nullcontext()
        self._settings = ""
        try:
            self._engine = (
                self._sqlite_engine(create=create) if self.is_sqlite else self._server_engine()
            )
        except (ImportError, sa.exc.NoSuchModuleError) as error:
            advice = "" if self.is_sqlite else ': run pip install "rrvq[postgres]"'
            raise self._failure(f"its driver is not installed{advice} ({error})") from None
        except (sa.exc.ArgumentError, TypeError, ValueError) as error:
            raise self._failure(f"its URL is wrong ({error})") from None

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        """A transaction that sees one state of the database throughout."""
        with self._one_line_errors(), self._engine.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                self._configure(connection, "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ; ")
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction that is committed when the block ends without an error."""
        with self._writer, self._one_line_errors(), self._engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql(f"PRAGMA busy_timeout={round(1000 * self.patience_s)}")
                # A transaction that reads first and locks later fails at once if it meets another.
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                self._configure(connection)
            yield connection

    @contextmanager
    def alone(self) -> Iterator[sa.Connection]:
        """A transaction for reading a SQLite file, which nobody else may have open meanwhile."""
        self._engine.dispose()
        with self._one_line_errors(), self._engine.connect() as connection:
            # Only closing the connection gives the lock up.
            connection.detach()
            connection.exec_driver_sql("PRAGMA busy_timeout=0")
            connection.exec_driver_sql("PRAGMA locking_mode=EXCLUSIVE")
            try:
                connection.exec_driver_sql("BEGIN EXCLUSIVE")
            except sa.exc.OperationalError as error:
                if not _is_busy(error):
                    raise
                raise self._failure("it is in use. Stop the programs that have it open") from None
            yield connection

    def copy_to(self, empty_file: str) -> None:
        """Write a SQLite database as it is now, without its free pages. Writers need not wait."""
        with self._one_line_errors(), self._engine.connect() as connection:
            try:
                connection.exec_driver_sql("VACUUM INTO ?", (empty_file,))
            except sa.exc.DBAPIError as error:
                # The fault may be either file's, such as a full disk.
                raise RrvqError(f"cannot copy {self.name} to {empty_file}: {error.orig}") from None

    def use_write_ahead_log(self) -> None:
        """Let reports read a SQLite file while results are written to it."""
        if not self.is_sqlite:
            return
        deadline = time.monotonic() + BUSY_TIMEOUT_S
        with self._one_line_errors(), self._engine.connect() as connection:
            while True:
                try:
                    connection.exec_driver_sql("PRAGMA journal_mode=WAL").all()
                    return
                except sa.exc.OperationalError as error:
                    # This statement does not always wait for a lock by itself.
                    if not _is_busy(error) or time.monotonic() > deadline:
                        raise
                    time.sleep(0.02)

    def allow_shrinking(self) -> None:
        """Let a SQLite file give pages back later. It must be told so before its first table."""
        if self.is_sqlite:
            self._run_script("PRAGMA auto_vacuum=INCREMENTAL")

    def shrink_to(self, max_bytes: int) -> None:
        """Give a SQLite file's free pages back to the disk, if it is larger than this."""
        with self.reading() as connection:
            size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            if connection.exec_driver_sql(size).scalar_one() <= max_bytes:
                return
        self._run_script("PRAGMA incremental_vacuum; PRAGMA wal_checkpoint(PASSIVE)")

    def close(self) -> None:
        self._engine.dispose()

    def _configure(self, connection: sa.Connection, first: str = "") -> None:
        """Give one transaction its settings. Behind a pooler, the next may have another session."""
        connection.exec_driver_sql(
            first + self._settings, execution_options={"no_parameters": True}
        )

    def _run_script(self, script: str) -> None:
        with self._writer, self._one_line_errors(), self._engine.connect() as connection:
            connection.connection.executescript(script)

    def _sqlite_engine(self, *, create: bool) -> sa.Engine:
        in_memory = self.name == ":memory:"
        if not in_memory and "uri" not in self._url.query:
            path = Path(self.name)
            if path.is_dir():
                raise self._failure("it is a folder")
            if not create and not path.exists():
                raise self._failure("there is no such file")
            if not path.parent.is_dir():
                raise self._failure(f"there is no folder {path.parent}")
        engine = sa.create_engine(
            self._url,
            poolclass=sa.QueuePool,
            # A database in memory lives and dies with its one connection.
            pool_size=1 if in_memory else 5,
            max_overflow=0 if in_memory else 10,
            connect_args={
                "timeout": BUSY_TIMEOUT_S,
                "check_same_thread": False,
                # The driver must not begin transactions: `reading` and `writing` do.
                "isolation_level": None,
            },
        )
        sa.event.listen(engine, "connect", _configure_sqlite)
        return engine

    def _server_engine(self) -> sa.Engine:
        from psycopg import sql

        chosen, others = split_options(" ".join(self._url.normalized_query.get("options", ())))
        calls = (
            sql.SQL("set_config({}, {}, true)").format(name, value)
            for name, value in (_SETTINGS | chosen).items()
        )
        self._settings = f"SELECT {sql.SQL(', ').join(calls).as_string()}"
        return sa.create_engine(
            self._url.set(query=_CONNECTION | self._url.query),
            # A pooler refuses start-up options, and would hand our prepared statements to others.
            connect_args={"options": others, "prepare_threshold": None},
            # The ping lets the next transaction connect again after a restart of the server.
            pool_pre_ping=True,
            isolation_level="READ COMMITTED",
        )

    @contextmanager
    def _one_line_errors(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.SQLAlchemyError, self._engine.dialect.loaded_dbapi.Error) as error:
            raise self._failure(str(getattr(error, "orig", None) or error)) from None

    def _failure(self, reason: str) -> RrvqError:
        reason = reason.strip().partition("\n")[0]
        # A driver's message may repeat the URL.
        for password in (self._url.password, *self._url.normalized_query.get("password", ())):
            if password:
                reason = reason.replace(password, "***")
        return RrvqError(f"cannot use the database {self.name}: {reason}")


def split_options(options: str) -> tuple[dict[str, str], str]:
    """The settings among libpq's `options`, and its other words, by which some hosts route."""
    settings, others = {}, []
    for found in _OPTION.finditer(options):
        if found[1]:
            name = found[1].lower().replace("-", "_")
            settings[name] = re.sub(r"\\(.)", r"\1", found[2], flags=re.DOTALL)
        else:
            others.append(found[0])
    # A default comes too late for the transaction that sets it.
    if "default_transaction_read_only" in settings:
        settings["transaction_read_only"] = settings.pop("default_transaction_read_only")
    return settings, " ".join(others)


def _is_busy(error: sa.exc.OperationalError) -> bool:
    return getattr(error.orig, "sqlite_errorcode", 0) & 0xFF == sqlite3.SQLITE_BUSY


def _configure_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    # SQLite enforces them only on a connection that asks for it.
    connection.execute("PRAGMA foreign_keys=ON")
    # An acknowledged upload has to survive a power cut.
    connection.execute("PRAGMA synchronous=FULL")
    connection.execute(f"PRAGMA journal_size_limit={_LOG_BYTES}")


def _parse(text: str) -> sa.URL:
    if is_database_path(text):
        return sa.URL.create("sqlite", database=os.path.expanduser(text))
    # No message repeats the text: in a broken URL there is no telling which part is the password.
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        raise RrvqError(f"the database URL is not valid: write {_EXAMPLES}") from None
    if url.drivername in ("sqlite", "sqlite+pysqlite"):
        if url.host or url.username or url.password or url.port:
            raise RrvqError("a SQLite database URL has three slashes and no host: sqlite:///FILE")
        return url
    if url.drivername not in ("postgres", "postgresql", "postgresql+psycopg"):
        raise RrvqError(f"the database driver {url.drivername} is not supported: write {_EXAMPLES}")
    if text.count("@") > 1:
        raise RrvqError("the database URL has more than one @: write %40 in a name or password")
    return url.set(drivername="postgresql+psycopg")
