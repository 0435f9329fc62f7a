import grpc
import pytest
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_health.v1.health_pb2_grpc import HealthStub

from rrvq_common.storage.store import open_store
from rrvq_headend import server
from rrvq_headend.rpc import health
from rrvq_headend.server import serve
from support.clocks import StillClock
from support.databases import postgres
from support.guarded import eventually

SERVING, NOT_SERVING = HealthCheckResponse.SERVING, HealthCheckResponse.NOT_SERVING
RESULTS = "rrvq.v1.Results"
WAITING = """SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'feeds'::regclass
    AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"""


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    monkeypatch.setattr(health, "PROBE_EVERY_S", 0.05)
    monkeypatch.setattr(health, "_REQUEST_S", 60)
    return StillClock(monkeypatch, health)


def check(connection, service=""):
    return HealthStub(connection).Check(HealthCheckRequest(service=service), timeout=60).status


def watch(connection, service=""):
    return HealthStub(connection).Watch(HealthCheckRequest(service=service), timeout=60)


def test_results_follow_the_database_and_no_token_is_needed():
    with (
        open_store(postgres().new_database()) as store,
        serve({}, "127.0.0.1:0", store, require_tokens=True) as port,
        grpc.insecure_channel(f"127.0.0.1:{port}") as connection,
    ):
        changes = watch(connection, RESULTS)
        assert next(changes).status == check(connection, RESULTS) == SERVING
        postgres().stop()
        try:
            assert next(changes).status == check(connection, RESULTS) == NOT_SERVING
            assert check(connection) == check(connection, "rrvq.v1.Reference") == SERVING
        finally:
            postgres().start()
        assert next(changes).status == SERVING


def test_a_database_that_never_answers_is_down(clock):
    """A lock holds the headend's question, which gets neither an answer nor an error."""
    with (
        open_store(postgres().new_database() + "&options=-c%20statement_timeout%3D0") as store,
        serve({}, "127.0.0.1:0", store) as port,
        grpc.insecure_channel(f"127.0.0.1:{port}") as connection,
    ):
        with store.database.writing() as holder:
            holder.exec_driver_sql("LOCK TABLE feeds IN ACCESS EXCLUSIVE MODE")
            eventually(lambda: holder.exec_driver_sql(WAITING).scalar())
            clock.now_s += health.FROZEN_AFTER_S - 1
            assert check(connection, RESULTS) == SERVING
            clock.now_s += 1
            assert check(connection, RESULTS) == NOT_SERVING
            assert check(connection, "rrvq.v1.Reference") == SERVING
            assert holder.exec_driver_sql(WAITING).scalar() == 1
        eventually(lambda: check(connection, RESULTS) == SERVING)


def test_watchers_are_limited_and_hear_of_the_stop(monkeypatch):
    monkeypatch.setattr(health, "MAX_CALLS", 1)
    monkeypatch.setattr(server, "STOP_GRACE_S", 60)
    with serve({}, "127.0.0.1:0", None) as port:
        connection = grpc.insecure_channel(f"127.0.0.1:{port}")
        with pytest.raises(grpc.RpcError, match="NOT_FOUND"):
            check(connection, RESULTS)
        unknown = watch(connection, "other")
        assert next(unknown).status == HealthCheckResponse.SERVICE_UNKNOWN
        with pytest.raises(grpc.RpcError, match="RESOURCE_EXHAUSTED"):
            next(watch(connection))
        unknown.cancel()
        calls = []

        def admitted():
            calls.append(watch(connection))
            try:
                return next(calls[-1]).status == SERVING
            except grpc.RpcError:
                return False

        eventually(admitted)
    assert [answer.status for answer in calls[-1]] == [NOT_SERVING]
    connection.close()
