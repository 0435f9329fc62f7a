import math
import subprocess
from dataclasses import replace
from types import SimpleNamespace
from urllib.error import HTTPError

import grpc
import pytest
from prometheus_client import CollectorRegistry, generate_latest

from rrvq_common.errors import RrvqError
from rrvq_common.results.second import Status
from rrvq_common.runtime.metrics_endpoint import MAX_CONNECTIONS, serve_metrics
from rrvq_common.storage.store import open_store
from rrvq_headend.server import serve
from rrvq_receiver.client.link import Link
from rrvq_receiver.telemetry import Telemetry
from rrvq_receiver.upload.disk_limit import DiskLimit
from support.guarded import SCHEME, eventually, upload
from support.listening import free_port
from support.programs import require_program
from support.sample_seconds import clean, damaged, unmeasured
from support.scraping import Scrape, scrape


def now(registry):
    return Scrape(generate_latest(registry).decode())


def test_both_ends_run_from_one_file_and_log_json(operated):
    assert operated.exit_statuses == [0, 0]
    assert operated.headend_log[0]["message"].startswith("metrics at http://127.0.0.1:")
    assert {record["level"] for record in operated.receiver_log} <= {"info", "warning"}


def test_a_real_headend_counts_what_it_did(operated):
    found = operated.headend
    assert found["rrvq_headend_frames_total", 'o"ne'] == 60
    assert found["rrvq_headend_stored_results_total"] == len(operated.stored) > 0
    assert found["rrvq_headend_database_up"] == 1
    for kind in ("describe", "locate", "announce", "ladder", "upload"):
        assert found["rrvq_headend_reply_seconds_count", kind] > 0
    assert found["rrvq_headend_reply_seconds_count", "other"] == 0


def test_a_real_receiver_counts_what_it_saw(operated):
    found = operated.receiver
    assert found["rrvq_receiver_headend_up"] == 1
    assert found["rrvq_receiver_results_total", "transmission"] > 0
    assert found["rrvq_receiver_transport_events_total", "ts_continuity_errors"] > 0
    for here, there in (("sent", "received"), ("received", "sent")):
        in_all = operated.headend["rrvq_headend_message_bytes_total", there]
        assert 0 < found["rrvq_receiver_message_bytes_total", here] <= in_all


def test_promtool_finds_no_fault_in_a_scrape(operated):
    for found in (operated.headend, operated.receiver):
        command = [require_program("promtool"), "check", "metrics"]
        done = subprocess.run(command, input=found.text, text=True, capture_output=True)
        assert done.returncode == 0, done.stderr


def test_refusals_add_no_series_and_a_silent_channel_ages(tmp_path):
    registry = CollectorRegistry()
    sources = {"one": (f"udp://127.0.0.1:{free_port()}", SCHEME)}
    with (
        open_store(f"sqlite:///{tmp_path}/h.db") as store,
        serve(sources, "127.0.0.1:0", store, metrics=registry) as port,
        grpc.insecure_channel(f"127.0.0.1:{port}") as connection,
    ):
        before = now(registry)
        assert upload(connection, "", [clean(0)]).code() == grpc.StatusCode.INVALID_ARGUMENT
        upload(connection, "home", [clean(0), clean(1)], "any").result()
        with pytest.raises(RrvqError, match="no channel"):
            Link(connection, "other")
        link = Link(connection, "one")
        eventually(lambda: now(registry)["rrvq_headend_open_calls"] == 1)
        after = now(registry)
        link.close()
    assert set(after) == set(before)
    assert after["rrvq_headend_refusals_total", "INVALID_ARGUMENT", "Results"] == 1
    assert after["rrvq_headend_refusals_total", "NOT_FOUND", "Reference"] == 1
    assert after["rrvq_headend_stored_results_total"] == 2
    age = "rrvq_headend_input_age_seconds", "one"
    assert 0 < before[age] < after[age] < math.inf


def test_counters_add_up_and_gauges_forget(tmp_path):
    registry = CollectorRegistry()
    telemetry, link = Telemetry(registry), Link(None, "one")
    frames = [SimpleNamespace(status=status) for status in (Status.DAMAGED, Status.MISSING) * 2]
    second = replace(damaged(0), score=2.5, metrics={"rtp_lost": 3, "bit_rate_kbps": 8})
    with open_store(f"sqlite:///{tmp_path}/r.db") as store, telemetry.watching("one", link):
        telemetry.follow(store, DiskLimit(store, None))
        store.save("home", "one", [clean(0), clean(1)], for_upload=True)
        telemetry.add(second, frames)
        first = now(registry)
        telemetry.add(replace(unmeasured(1), metrics={"rtp_lost": 1}), [])
        link.budget.shedding = True
        last = now(registry)
    assert first["rrvq_receiver_score"] == 2.5 and math.isnan(last["rrvq_receiver_score"])
    assert first["rrvq_receiver_stream_bytes_per_second"] == 1000
    assert (first["rrvq_receiver_shedding"], last["rrvq_receiver_shedding"]) == (0, 1)
    assert last["rrvq_receiver_frames_total", "missing"] == 2
    assert last["rrvq_receiver_transport_events_total", "rtp_lost"] == 4
    assert (last["rrvq_receiver_outbox_results"], last["rrvq_receiver_headend_up"]) == (2, 0)


def test_the_endpoint_and_its_refusals(caplog):
    caplog.set_level("INFO")
    with pytest.raises(RrvqError, match="--expose-metrics"), serve_metrics("[::]:0", exposed=False):
        pass
    with serve_metrics("127.0.0.1:0", exposed=False):
        url = caplog.messages[-1].removeprefix("metrics at ")
        for _ in range(2 * MAX_CONNECTIONS):
            assert scrape(url)["process_resident_memory_bytes"] > 0
        with pytest.raises(HTTPError, match="404"):
            scrape(url + "/more")
        with pytest.raises(RrvqError, match="in use"), serve_metrics(url[7:-8], exposed=False):
            pass
