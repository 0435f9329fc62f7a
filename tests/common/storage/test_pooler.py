"""PostgreSQL behind PgBouncer in transaction mode, with PgBouncer's own defaults otherwise."""

import os
import re
import socket
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psycopg
import pytest
import sqlalchemy as sa
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.storage import tokens
from rrvq_common.storage.database import split_options
from rrvq_common.storage.store import open_store
from support.databases import postgres
from support.guarded import eventually
from support.programs import require_program
from support.sample_seconds import clean

SETTINGS = ("statement_timeout", "idle_in_transaction_session_timeout", "jit")


@contextmanager
def pooler(sessions):
    """The URL of an empty database, all of whose clients share so many sessions."""
    program, direct = require_program("pgbouncer"), sa.make_url(postgres().new_database())
    # It refuses to run as root. It becomes the owner of the server's socket instead.
    user = Path(direct.query["host"]).owner() if os.geteuid() == 0 else None
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        Path(folder, "pgbouncer.ini").write_text(
            f"[databases]\n* = host={direct.query['host']} user={direct.username}\n"
            f"[pgbouncer]\nunix_socket_dir = {folder}\nlisten_port = 5432\nauth_type = any\n"
            f"pool_mode = transaction\ndefault_pool_size = {sessions}\nserver_round_robin = 1\n"
        )

        def listens():
            assert process.poll() is None
            with socket.socket(socket.AF_UNIX) as probe:
                return probe.connect_ex(f"{folder}/.s.PGSQL.5432") == 0

        with subprocess.Popen([program, "-q", f"{folder}/pgbouncer.ini"], user=user) as process:
            try:
                eventually(listens)
                yield f"postgresql://{direct.username}@/{direct.database}?host={folder}"
            finally:
                process.kill()


def shown(transaction, *names):
    with transaction as connection:
        return [connection.scalar(sa.text(f"SHOW {name}")) for name in names]


@pytest.mark.parametrize("sessions", [1, 2])
def test_headends_migrate_and_write_through_shared_sessions(sessions):
    def run(home):
        with open_store(url) as store:
            tokens.issue(store, home)
            # The driver would prepare a statement at its sixth use.
            for n in range(12):
                store.save(home, "one", [clean(n)])
            return store.load(home, "one")

    with pooler(sessions) as url, ThreadPoolExecutor() as threads:
        assert list(threads.map(run, "abc")) == [[clean(n) for n in range(12)]] * 3


def test_each_transaction_has_its_settings_and_leaves_none_behind(monkeypatch):
    monkeypatch.setenv("PGOPTIONS", "-c jit=on")
    with pooler(1) as url, psycopg.connect(url, autocommit=True, options="") as stranger:

        def state():
            queries = [f"SHOW {name}" for name in (*SETTINGS, "default_transaction_isolation")]
            queries.append("SELECT count(*) FROM pg_prepared_statements")
            queries.append("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'")
            return [stranger.execute(query, prepare=False).fetchone() for query in queries]

        stranger.execute("SET default_transaction_isolation = serializable")
        before, names = state(), (*SETTINGS, "transaction_isolation")
        with open_store(url) as store:
            for _ in range(7):
                reading, writing = store.database.reading(), store.database.writing()
                assert shown(reading, *names) == ["30s", "1min", "off", "repeatable read"]
                assert shown(writing, *names) == ["30s", "1min", "off", "read committed"]
            assert state() == before


def test_the_settings_of_the_url_pass_the_pooler():
    options = "-c%20statement_timeout%3D77s%20--search-path%3D%25it's,%5C%20public"
    with pooler(1) as url:
        with open_store(f"{url}&options={options}") as store:
            found = shown(store.database.writing(), "statement_timeout", "search_path")
            assert found == ["77s", "%it's, public"]
        with (
            open_store(f"{url}&options=-cdefault_transaction_read_only%3Don") as store,
            pytest.raises(RrvqError, match="read-only"),
        ):
            store.save("home", "one", [clean(0)])


@given(
    st.dictionaries(st.from_regex(r"[a-z][a-z_.]{0,9}", fullmatch=True), st.text()),
    st.sampled_from(["-c ", "-c", "--"]),
)
def test_options_are_split_as_the_server_splits_them(settings, prefix):
    escaped = {name: re.sub(r"([\s\\])", r"\\\1", value) for name, value in settings.items()}
    words = [f"{prefix}{name}={value}" for name, value in escaped.items()]
    assert split_options(" ".join([*words, "endpoint=a"])) == (settings, "endpoint=a")
