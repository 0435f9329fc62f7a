import os
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tests start programs while gRPC runs, and its handlers for a fork can crash the child.
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
pytest.register_assert_rewrite("support")

settings.register_profile(
    "quick",
    max_examples=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def stream():
    """`stream(name)` is the path of a small real stream: h264, h264_single, mpeg2 or hevc."""
    from support.streams import small_stream

    return cache(small_stream)


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the optional test material beside the checkout is absent")
    return folder


@pytest.fixture
def brisk(monkeypatch):
    """A headend that notices tokens, and stops, without the waits of a real one."""
    from rrvq_headend import server
    from rrvq_headend.auth import roster

    monkeypatch.setattr(roster, "REFRESH_S", 0.05)
    monkeypatch.setattr(server, "STOP_GRACE_S", 0.05)


@pytest.fixture
def central(tmp_path):
    """A headend's database."""
    from rrvq_common.storage.store import open_store

    with open_store(f"sqlite:///{tmp_path}/central.db") as store:
        yield store


@pytest.fixture
def local(tmp_path):
    """A receiver's database."""
    from rrvq_common.storage.store import open_store

    with open_store(f"sqlite:///{tmp_path}/local.db") as store:
        yield store
