"""Fixtures for both databases. Import those that a test file needs, with `# noqa: F401`."""

import atexit
from functools import cache

import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.storage.store import open_store
from rrvq_lab.rig.postgres import LocalPostgres, find_programs
from support.programs import unusable

KINDS = ("sqlite", "postgresql")


def require_postgres():
    try:
        find_programs()
    except RrvqError as error:
        unusable(str(error))


@cache
def postgres():
    """This process's server. A test that calls its `stop` must call `start` again."""
    require_postgres()
    server = LocalPostgres()
    atexit.register(server.close)
    server.skip_flushing()
    return server


def new_url(kind, folder):
    return postgres().new_database() if kind == "postgresql" else f"sqlite:///{folder}/results.db"


@pytest.fixture(params=KINDS)
def database_url(request, tmp_path):
    """An empty database of each kind."""
    return new_url(request.param, tmp_path)


@pytest.fixture(params=KINDS)
def store(request, tmp_path):
    with open_store(new_url(request.param, tmp_path)) as opened:
        yield opened


@pytest.fixture(params=KINDS, scope="module")
def shared_store(request, tmp_path_factory):
    """One store for a whole file, whose tests keep apart by the names of their feeds."""
    with open_store(new_url(request.param, tmp_path_factory.mktemp("store"))) as opened:
        yield opened
