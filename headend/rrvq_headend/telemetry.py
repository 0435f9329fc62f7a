"""What a headend tells Prometheus. No label takes a value that a receiver chose."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from prometheus_client import CollectorRegistry, Counter, Histogram
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from rrvq_common.v1.reference_pb2 import Query
from rrvq_common.v1.results_pb2 import UploadRequest
from rrvq_headend.channels.channel import Reference
from rrvq_headend.rpc.gate import Gate
from rrvq_headend.rpc.health import DatabaseWatch

Services = dict[str, dict[str, grpc.RpcMethodHandler]]
_PREFIX = "rrvq_headend_"
_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
# A query is one field, so its first byte tells its kind without a second parse.
_KINDS = {bytes([field.number << 3 | 2]): field.name for field in Query.DESCRIPTOR.fields}
_REFUSALS = (
    *("ABORTED", "DEADLINE_EXCEEDED", "INVALID_ARGUMENT", "NOT_FOUND", "PERMISSION_DENIED"),
    *("RESOURCE_EXHAUSTED", "UNAUTHENTICATED"),
)


class Gauges:
    """The headend's present state, which Prometheus reads at each scrape."""

    def __init__(
        self,
        channels: Mapping[str, Reference],
        gate: Gate,
        max_calls: int,
        database: DatabaseWatch | None,
    ) -> None:
        self._channels, self._gate, self._database = channels, gate, database
        self._max_calls = max_calls
        self._began_at = time.monotonic()

    def collect(self) -> Iterator[Metric]:
        age = GaugeMetricFamily(
            _PREFIX + "input_age_seconds",
            "Time since a live channel's last frame, or since the start.",
            labels=["channel"],
        )
        frames = CounterMetricFamily(_PREFIX + "frames", "Frames read.", labels=["channel"])
        for name, channel in self._channels.items():
            age.add_metric([name], min(channel.age_s, time.monotonic() - self._began_at))
            frames.add_metric([name], channel.archive.end)
        yield from (age, frames)
        yield GaugeMetricFamily(_PREFIX + "open_calls", "Receivers' calls.", self._gate.open_calls)
        yield GaugeMetricFamily(_PREFIX + "max_calls", "The limit on open calls.", self._max_calls)
        if self._database:
            up = self._database.up
            yield GaugeMetricFamily(_PREFIX + "database_up", "1 if the database answers.", up)


class Traffic:
    """The counters of calls, bytes and reply times.

    They count at gRPC's side of the gate, so a reply's time includes every wait.
    """

    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(_PREFIX + name, meaning, labels, registry=registry)

        reply_s = Histogram(
            _PREFIX + "reply_seconds",
            "From reading a request to its reply.",
            ["kind"],
            buckets=_BUCKETS_S,
            registry=registry,
        )
        size = counter("message_bytes", "Messages, without framing.", "direction")
        self.reply_s = {
            kind: reply_s.labels(kind) for kind in (*_KINDS.values(), "upload", "other")
        }
        self.received, self.sent = size.labels("received"), size.labels("sent")
        self.stored = counter("stored_results", "Uploaded seconds that were acknowledged.")
        self.refused = counter("refusals", "Calls ended with an error.", "service", "code")

    def counted(self, services: Services) -> Services:
        return {
            service: {name: self._counted(service, handler) for name, handler in methods.items()}
            for service, methods in services.items()
        }

    def _counted(self, service: str, handler: grpc.RpcMethodHandler) -> grpc.RpcMethodHandler:
        # A series that first appears at 1 would hide that first refusal from rate().
        for code in _REFUSALS:
            self.refused.labels(service, code)

        async def handle(requests: object, context: grpc.aio.ServicerContext) -> None:
            await handler.stream_stream(requests, _CountedContext(context, service, self))

        return grpc.stream_stream_rpc_method_handler(handle)


class _CountedContext:
    def __init__(self, context: grpc.aio.ServicerContext, service: str, traffic: Traffic) -> None:
        self._context, self._service, self._traffic = context, service, traffic
        self._kind, self._read_at, self._results = "other", time.perf_counter(), 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    async def read(self) -> Any:
        data = await self._context.read()
        if data is not grpc.aio.EOF:
            self._read_at = time.perf_counter()
            self._traffic.received.inc(len(data))
            if self._service == "Results":
                self._kind = "upload"
                with suppress(DecodeError):
                    self._results = len(UploadRequest.FromString(data).seconds)
            else:
                self._kind = _KINDS.get(data[:1], "other")
        return data

    async def write(self, data: bytes) -> None:
        self._traffic.reply_s[self._kind].observe(time.perf_counter() - self._read_at)
        self._traffic.sent.inc(len(data))
        if self._results:
            self._traffic.stored.inc(self._results)
        await self._context.write(data)

    async def abort(self, code: grpc.StatusCode, *details: Any, **more: Any) -> None:
        self._traffic.refused.labels(self._service, code.name).inc()
        await self._context.abort(code, *details, **more)
