"""What a headend tells Prometheus of its alarms."""

from __future__ import annotations

from collections.abc import Iterator

from prometheus_client.core import GaugeMetricFamily, Metric

from rrvq_common.results.alarm import Kind
from rrvq_headend.alarms.watch import Watch


class AlarmGauges:
    """The open alarms as of the last round, so that a scrape never waits for the database."""

    def __init__(self, watch: Watch) -> None:
        self._watch = watch

    def collect(self) -> Iterator[Metric]:
        alarms = GaugeMetricFamily(
            "rrvq_headend_open_alarms",
            "Open alarms in the database, of all its headends.",
            labels=["kind", "acknowledged"],
        )
        counts = self._watch.counts
        for kind in Kind:
            for seen in (False, True):
                alarms.add_metric([kind, str(seen).lower()], counts.get((kind, seen), 0))
        yield alarms
        yield GaugeMetricFamily(
            "rrvq_headend_failing_destinations",
            "Webhooks and Alertmanagers for which alarms wait after a failure.",
            sum(courier.failures > 0 for courier in self._watch.couriers),
        )
