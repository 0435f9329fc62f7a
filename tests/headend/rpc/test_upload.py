"""The outbox and the results service, over a real socket and with real databases."""

import socket
from contextlib import contextmanager
from dataclasses import replace

import grpc
import pytest

from rrvq_common.results.codec import encode_second, fingerprint
from rrvq_common.v1.results_pb2 import SecondResult, UploadRequest
from rrvq_common.v1.results_pb2_grpc import ResultsStub
from rrvq_common.wire import channel_metadata
from rrvq_headend.server import serve
from rrvq_receiver.upload.outbox import Outbox
from support.guarded import eventually
from support.sample_seconds import clean, damaged, unmeasured

pytestmark = pytest.mark.usefixtures("brisk")


@pytest.fixture
def connection(central):
    with (
        serve({}, "127.0.0.1:0", central) as port,
        grpc.insecure_channel(f"127.0.0.1:{port}") as channel,
    ):
        yield channel


@contextmanager
def dead_connection(stalled):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        if stalled:
            listener.listen()
        with grpc.insecure_channel(f"127.0.0.1:{listener.getsockname()[1]}") as channel:
            yield channel


def test_a_backlog_of_several_channels_arrives_whole(local, central, connection):
    seconds = [damaged(0), unmeasured(1), *map(clean, range(2, 600))]
    with Outbox(local, "home", "Télé 1/HD", None) as outbox:
        outbox.add(seconds)
    with Outbox(local, "home", "two", connection) as outbox:
        outbox.add([clean(0), unmeasured(0)])
    assert list(map(fingerprint, central.load("home", "Télé 1/HD"))) == list(
        map(fingerprint, seconds)
    )
    assert central.load("home", "two") == [clean(0)]
    assert central.load_set_aside("home", "two") == [unmeasured(0)]
    assert local.pending("home", 1) == []


def test_large_maps_are_split_over_calls(local, central, connection):
    large = damaged(0, shape=(2, 30_000))
    with Outbox(local, "home", "one", connection) as outbox:
        outbox.add([replace(large, start=start) for start in range(70)])
    assert len(central.load("home", "one")) == 70


def test_uploads_happen_while_measuring(local, central, connection):
    with Outbox(local, "home", "one", connection, interval_s=0.02) as outbox:
        outbox.add([clean(0)])
        eventually(lambda: central.load("home", "one"))
        assert central.load("home", "one") == [clean(0)]


@pytest.mark.parametrize("stalled", [False, True])
def test_results_wait_for_the_next_run(local, central, connection, caplog, stalled):
    with dead_connection(stalled) as dead:
        outbox = Outbox(local, "home", "one", dead)
        outbox.add([clean(0)])
        outbox.close(timeout_s=0.03)
    assert "not uploaded" in caplog.text
    Outbox(local, "home", "one", connection).close()
    assert central.load("home", "one") == [clean(0)]


def test_nothing_is_acknowledged_without_a_commit(local, central, connection, caplog):
    with central.database.writing() as database:
        database.exec_driver_sql("DROP TABLE details")
    with Outbox(local, "home", "one", connection) as outbox:
        outbox.add([clean(0)])
    assert "cannot be written" in caplog.text
    assert len(local.pending("home", 10)) == 1


def test_a_refused_batch_is_kept_and_holds_nothing_up(local, central, connection, caplog):
    local.save("home", "one", [clean(0)], for_upload=True)
    with local.database.writing() as database:
        unknown = SecondResult(cause=99).SerializeToString()
        database.exec_driver_sql("UPDATE outbox SET message = ?", (unknown,))
    with Outbox(local, "home", "two", connection) as outbox:
        outbox.add([clean(0)])
    assert "unknown cause" in caplog.text
    assert [entry.channel for entry in local.pending("home", 10)] == ["one"]
    assert central.load("home", "two") == [clean(0)]


@pytest.mark.parametrize(
    ("receiver", "channel", "extra", "cause"),
    [
        ("", "one", [], "receiver's name"),
        ("a\nb", "one", [], "control character"),
        ("home", "", [], "channel's name"),
        ("home", "one", [SecondResult(frames=1, missing_frames=2)], "frames"),
        ("home", "one", [SecondResult()] * 1000, "1000 seconds"),
        ("home", "one", [SecondResult(worst_map={"rows": 9999, "columns": 9999})], "blocks"),
    ],
)
def test_bad_uploads_are_refused_whole(central, connection, receiver, channel, extra, cause):
    request = UploadRequest(receiver=receiver, seconds=[encode_second(clean(0)), *extra])
    with pytest.raises(grpc.RpcError) as raised:
        ResultsStub(connection).Upload(request, metadata=channel_metadata(channel), timeout=60)
    assert raised.value.code() == grpc.StatusCode.INVALID_ARGUMENT
    assert cause in raised.value.details()
    assert central.load(receiver, channel) == []
