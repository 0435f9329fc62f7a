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
    """Ends that neither wait as long as real ones, nor give up on a slow machine as they do."""
    from rrvq_headend import server
    from rrvq_headend.auth import roster
    from rrvq_receiver.client import link
    from rrvq_receiver.upload import outbox
    from support.clocks import SLOW_CLOCK
    from support.processes import TIMEOUT_S

    monkeypatch.setattr(roster, "REFRESH_S", 0.05)
    monkeypatch.setattr(server, "STOP_GRACE_S", 0.05)
    monkeypatch.setattr(roster, "PATIENCE_S", TIMEOUT_S)
    monkeypatch.setattr(link, "ANSWER_TIMEOUT_S", TIMEOUT_S)
    monkeypatch.setattr(outbox, "time", SLOW_CLOCK)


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
