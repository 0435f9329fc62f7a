from rrvq_common.storage.store import open_store
from rrvq_headend.reports.policy import Policy
from rrvq_headend.reports.reckoning.report import Selection, build_report
from rrvq_lab.benchmarks import fleet_month, ingest
from support.sample_seconds import T0


def test_the_generated_month_reads_back_as_it_was_made():
    with open_store("sqlite://") as store:
        measured_s, errored_s = fleet_month.fill(store, 15, T0, 24)
        rows = build_report(store, Policy(), Selection()).rows
    assert sum(row.figures.measured_s for row in rows) == measured_s
    assert sum(sum(row.figures.causes.values()) for row in rows) == errored_s
    assert all(row.shared_incidents for row in rows)


def test_the_ingest_benchmark_stores_every_upload_after_its_lead_in():
    with open_store("sqlite://") as store:
        ingest.measure_rate(store, 3, 10)
        rows = build_report(store, Policy(), Selection()).rows
    assert [(row.figures.measured_s, row.figures.errored_s) for row in rows] == [
        (2110, 2110),
        (2110, 0),
        (2110, 0),
    ]
