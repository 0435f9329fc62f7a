import shutil
import time
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import pytest

from rrvq_common.storage.store import open_store
from rrvq_headend.reports.policy import load_policy
from rrvq_headend.web import site
from rrvq_headend.web.serving import open_page
from support import troubled_homes
from support.checkout import ROOT

POLICY = ROOT / "docs" / "policy.toml"
# A Thursday, clear of the policy's maintenance, and long ago for any test.
END = 1_700_136_000


@contextmanager
def _served(url, listen="127.0.0.1:0", **options):
    with (
        open_store(url) as store,
        open_page(store, listen, load_policy(POLICY), **options) as page,
        httpx.Client(base_url=page.url, trust_env=False, timeout=60) as client,
    ):
        yield SimpleNamespace(
            db=url, store=store, page=page, url=page.url, client=client, get=client.get
        )


@pytest.fixture(autouse=True)
def fresh_fleet(monkeypatch):
    monkeypatch.setattr(site, "FLEET_STALE_S", 0)


@pytest.fixture(scope="session")
def served():
    """`with served(database_url, **options)` gives a real server's store, URL and client."""
    return _served


@pytest.fixture(scope="session")
def stored(tmp_path_factory):
    """The troubled homes in a database file, which no test may change."""
    path = tmp_path_factory.mktemp("web") / "results.db"
    with open_store(f"sqlite:///{path}") as store:
        troubled_homes.fill(store, END)
    start = END - troubled_homes.LENGTH_S
    return SimpleNamespace(path=path, db=f"sqlite:///{path}", policy=POLICY, start=start, end=END)


@pytest.fixture
def own_db(stored, tmp_path):
    return f"sqlite:///{shutil.copy(stored.path, tmp_path)}"


@pytest.fixture(scope="session")
def old(stored):
    with _served(stored.db) as server:
        yield server


@pytest.fixture(scope="session")
def upstream(tmp_path_factory):
    """A server for the homes with upstream trouble, which no test may change."""
    with _served(f"sqlite:///{tmp_path_factory.mktemp('upstream')}/results.db") as server:
        troubled_homes.fill_upstream(server.store, END)
        yield server


@pytest.fixture
def room(own_db):
    """A server for the troubled homes with labels, alarms and evidence, as their results end."""
    with _served(own_db, clock=lambda: END) as server:
        troubled_homes.add_operations(server.store, END)
        yield server


@pytest.fixture
def still_clock(monkeypatch, stored):
    """The fleet is read as if the stored results had just come. Set `now_s` to move on."""
    clock = SimpleNamespace(now_s=stored.end, monotonic=time.monotonic)
    clock.time = lambda: clock.now_s
    monkeypatch.setattr(site, "time", clock)
    return clock
