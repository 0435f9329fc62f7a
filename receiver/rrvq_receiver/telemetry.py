"""What a receiver tells Prometheus."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import grpc
import sqlalchemy as sa
from prometheus_client import CollectorRegistry, Counter, Gauge
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from rrvq_common.errors import RrvqError
from rrvq_common.results.metrics import METRICS
from rrvq_common.results.second import Cause, Second, Status
from rrvq_common.storage import schema
from rrvq_common.storage.store import Store
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import FrameResult
from rrvq_receiver.upload.disk_limit import DiskLimit

_PREFIX = "rrvq_receiver_"
_EVENTS = tuple(metric.name for metric in METRICS if metric.unit == "count")
# A second's metric, with its name here, the factor to Prometheus's unit, and its meaning.
_LEVELS = {
    "bit_rate_kbps": ("stream_bytes_per_second", 125, "The stream's rate"),
    "mdi_delay_factor_ms": ("delay_factor_seconds", 1e-3, "The delay factor (RFC 4445)"),
    "rtp_jitter_ms": ("jitter_seconds", 1e-3, "The highest RTP jitter"),
}


class Telemetry:
    """A receiver's Prometheus metrics, fed with each second's result."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._registry = registry
        usual = [status for status in Status if status is not Status.SIMILAR]
        self._frames = self._counter("frames", "Frames on screen.", "status", usual)
        self._seconds = self._counter("results", "Seconds, by cause.", "cause", list(Cause))
        self._events = self._counter("transport_events", "Transport faults.", "kind", _EVENTS)
        self._bytes = self._counter(
            "message_bytes", "Messages, without framing.", "direction", ("sent", "received")
        )
        self._score = self._latest("score", "The score, from 1 to 5,")
        self._mse = self._latest("mse", "The estimated luma MSE")
        self._levels = {key: self._latest(name, text) for key, (name, _, text) in _LEVELS.items()}

    def add(self, second: Second, frames: Sequence[FrameResult]) -> None:
        for frame in frames:
            self._frames.labels(frame.status).inc()
        self._seconds.labels(second.cause).inc()
        self._score.set(math.nan if second.score is None else second.score)
        self._mse.set(second.estimate.mse if second.estimate else math.nan)
        for key, gauge in self._levels.items():
            gauge.set(second.metrics.get(key, math.nan) * _LEVELS[key][1])
        for kind in _EVENTS:
            if (count := second.metrics.get(kind, 0)) > 0:
                self._events.labels(kind).inc(count)

    def counted(self, connection: grpc.Channel) -> grpc.Channel:
        return _CountedConnection(connection, self._bytes)

    def follow(self, link: Link | None, store: Store, disk: DiskLimit) -> None:
        self._registry.register(_State(link, store, disk))

    def _counter(self, name: str, meaning: str, label: str, values: Sequence[str]) -> Counter:
        counter = Counter(_PREFIX + name, meaning, [label], registry=self._registry)
        # A series that first appears at 1 would hide that first event from rate().
        for value in values:
            counter.labels(value)
        return counter

    def _latest(self, name: str, meaning: str) -> Gauge:
        gauge = Gauge(_PREFIX + name, f"{meaning} in the latest second.", registry=self._registry)
        gauge.set(math.nan)
        return gauge


class _State:
    def __init__(self, link: Link | None, store: Store, disk: DiskLimit) -> None:
        self._link, self._store, self._disk = link, store, disk

    def collect(self) -> Iterator[Metric]:
        trimmed = CounterMetricFamily(
            _PREFIX + "trimmed_results", "Waiting results hit by the disk limit.", labels=["loss"]
        )
        trimmed.add_metric(["detail"], self._disk.stripped)
        trimmed.add_metric(["whole"], self._disk.dropped)
        yield trimmed
        if self._link:
            up, shedding = self._link.scheme is not None, self._link.budget.shedding
            yield GaugeMetricFamily(_PREFIX + "headend_up", "1 while it gives a reference.", up)
            yield GaugeMetricFamily(_PREFIX + "shedding", "1 while maps are guessed.", shedding)
        waiting = math.nan
        with suppress(RrvqError), self._store.database.reading() as connection:
            query = sa.select(sa.func.count()).select_from(schema.outbox)
            waiting = connection.execute(query).scalar_one()
        yield GaugeMetricFamily(_PREFIX + "outbox_results", "Seconds not yet uploaded.", waiting)


class _CountedConnection:
    """A connection that counts its messages' bytes as they are serialised."""

    def __init__(self, connection: grpc.Channel, size: Counter) -> None:
        self._connection = connection
        self._sent, self._received = size.labels("sent"), size.labels("received")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def unary_unary(self, method: str, **options: Any) -> Any:
        return self._connection.unary_unary(method, **self._counting(**options))

    def stream_stream(self, method: str, **options: Any) -> Any:
        return self._connection.stream_stream(method, **self._counting(**options))

    def _counting(
        self, request_serializer: Callable, response_deserializer: Callable, **options: Any
    ) -> dict[str, Any]:
        def serialize(message: object) -> bytes:
            data = request_serializer(message)
            self._sent.inc(len(data))
            return data

        def deserialize(data: bytes) -> object:
            self._received.inc(len(data))
            return response_deserializer(data)

        return {"request_serializer": serialize, "response_deserializer": deserialize, **options}
