"""What a receiver tells Prometheus."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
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
    """A receiver's Prometheus metrics, fed with each second's result.

    If `by_channel`, those about a channel have its name in the label `channel`.
    """

    def __init__(self, registry: CollectorRegistry, *, by_channel: bool = False) -> None:
        self._registry = registry
        self._labels = ["channel"] * by_channel
        self._links: dict[str, Link] = {}
        self._frames = self._counter("frames", "Frames on screen.", "status")
        self._seconds = self._counter("results", "Seconds, by cause.", "cause")
        self._events = self._counter("transport_events", "Transport faults.", "kind")
        meaning = "Messages, without framing."
        self._bytes = Counter(_PREFIX + "message_bytes", meaning, ["direction"], registry=registry)
        for direction in ("sent", "received"):
            self._bytes.labels(direction)
        self._score = self._latest("score", "The score, from 1 to 5,")
        self._mse = self._latest("mse", "The estimated luma MSE")
        self._levels = {key: self._latest(name, text) for key, (name, _, text) in _LEVELS.items()}
        if not by_channel:
            self._begin("")

    def add(self, second: Second, frames: Sequence[FrameResult], channel: str = "") -> None:
        own = self._values(channel)
        for frame in frames:
            self._frames.labels(*own, frame.status).inc()
        self._seconds.labels(*own, second.cause).inc()
        self._set(self._score, channel, math.nan if second.score is None else second.score)
        self._set(self._mse, channel, second.estimate.mse if second.estimate else math.nan)
        for key, gauge in self._levels.items():
            self._set(gauge, channel, second.metrics.get(key, math.nan) * _LEVELS[key][1])
        for kind in _EVENTS:
            if (count := second.metrics.get(kind, 0)) > 0:
                self._events.labels(*own, kind).inc(count)

    def counted(self, connection: grpc.Channel) -> grpc.Channel:
        return _CountedConnection(connection, self._bytes)

    def follow(self, store: Store, disk: DiskLimit) -> None:
        self._registry.register(_State(self._links, self._labels, store, disk))

    @contextmanager
    def watching(self, channel: str, link: Link | None) -> Iterator[None]:
        """Afterwards the channel has no latest second, and no link that could be down."""
        self._begin(channel)
        if link:
            self._links[channel] = link
        try:
            yield
        finally:
            if self._labels:
                self._links.pop(channel, None)
                for gauge in self._gauges():
                    gauge.remove(channel)

    def _begin(self, channel: str) -> None:
        usual = [status for status in Status if status is not Status.SIMILAR]
        kinds = ((self._frames, usual), (self._seconds, list(Cause)), (self._events, _EVENTS))
        # A series that first appears at 1 would hide that first event from rate().
        for counter, values in kinds:
            for value in values:
                counter.labels(*self._values(channel), value)
        for gauge in self._gauges():
            self._set(gauge, channel, math.nan)

    def _values(self, channel: str) -> list[str]:
        return [channel for _ in self._labels]

    def _gauges(self) -> list[Gauge]:
        return [self._score, self._mse, *self._levels.values()]

    def _set(self, gauge: Gauge, channel: str, value: float) -> None:
        (gauge.labels(channel) if self._labels else gauge).set(value)

    def _counter(self, name: str, meaning: str, label: str) -> Counter:
        return Counter(_PREFIX + name, meaning, [*self._labels, label], registry=self._registry)

    def _latest(self, name: str, meaning: str) -> Gauge:
        meaning = f"{meaning} in the latest second."
        return Gauge(_PREFIX + name, meaning, self._labels, registry=self._registry)


class _State:
    def __init__(
        self, links: dict[str, Link], labels: list[str], store: Store, disk: DiskLimit
    ) -> None:
        self._links, self._labels, self._store, self._disk = links, labels, store, disk

    def collect(self) -> Iterator[Metric]:
        trimmed = CounterMetricFamily(
            _PREFIX + "trimmed_results", "Waiting results hit by the disk limit.", labels=["loss"]
        )
        trimmed.add_metric(["detail"], self._disk.stripped)
        trimmed.add_metric(["whole"], self._disk.dropped)
        yield trimmed
        if links := self._links.copy():
            up = self._gauge("headend_up", "1 while it gives a reference.")
            shedding = self._gauge("shedding", "1 while maps are guessed.")
            for channel, link in links.items():
                up.add_metric([channel], link.scheme is not None)
                shedding.add_metric([channel], link.budget.shedding)
            yield from (up, shedding)
        waiting = math.nan
        with suppress(RrvqError), self._store.database.reading() as connection:
            query = sa.select(sa.func.count()).select_from(schema.outbox)
            waiting = connection.execute(query).scalar_one()
        yield GaugeMetricFamily(_PREFIX + "outbox_results", "Seconds not yet uploaded.", waiting)

    def _gauge(self, name: str, meaning: str) -> GaugeMetricFamily:
        return GaugeMetricFamily(_PREFIX + name, meaning, labels=self._labels)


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
