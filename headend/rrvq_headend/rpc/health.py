"""The standard gRPC health service, and the watch on the database that it rests on."""

from __future__ import annotations

import asyncio
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import grpc
from google.protobuf.message import DecodeError
from grpc import StatusCode
from grpc_health.v1.health_pb2 import (  # type: ignore[import-untyped]
    HealthCheckRequest,
    HealthCheckResponse,
)

from rrvq_common.storage.store import Store

SERVICE = "grpc.health.v1.Health"
PROBE_EVERY_S = 1
FROZEN_AFTER_S = 10
MAX_CALLS = 64
_REQUEST_S = 2
_LOOK_EVERY_S = 0.25


class DatabaseWatch:
    """Health checks and scrapes read `up`, so they neither wait for the database nor load it."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._up_until = time.monotonic() + FROZEN_AFTER_S

    @property
    def up(self) -> bool:
        return time.monotonic() < self._up_until

    def probe(self) -> None:
        try:
            with self._store.database.reading() as connection:
                connection.exec_driver_sql("SELECT 1 FROM feeds LIMIT 1").all()
        except Exception:
            self._up_until = 0
            raise
        self._up_until = time.monotonic() + FROZEN_AFTER_S


class Health:
    """It needs no token. gRPC's own servicer would let strangers hold any number of calls."""

    def __init__(self, database: DatabaseWatch | None) -> None:
        self._database = database
        self._stopping = asyncio.Event()
        self._calls: Counter[str] = Counter()

    @property
    def methods(self) -> dict[str, grpc.RpcMethodHandler]:
        return {
            name: grpc.stream_stream_rpc_method_handler(method)
            for name, method in (("Check", self._check), ("Watch", self._watch))
        }

    async def stop(self) -> None:
        self._stopping.set()

    def _status(self, service: str) -> HealthCheckResponse:
        serving = {"": True, "rrvq.v1.Reference": True}
        if self._database:
            serving["rrvq.v1.Results"] = self._database.up
        if service not in serving:
            return HealthCheckResponse(status="SERVICE_UNKNOWN")
        well = serving[service] and not self._stopping.is_set()
        return HealthCheckResponse(status="SERVING" if well else "NOT_SERVING")

    async def _check(self, _requests: object, context: grpc.aio.ServicerContext) -> None:
        async with self._asked("Check", context) as service:
            answer = self._status(service)
            if answer.status == HealthCheckResponse.SERVICE_UNKNOWN:
                await context.abort(StatusCode.NOT_FOUND, "there is no such service")
            await context.write(answer.SerializeToString())

    async def _watch(self, _requests: object, context: grpc.aio.ServicerContext) -> None:
        async with self._asked("Watch", context) as service:
            told = None
            while True:
                last = self._stopping.is_set()
                if (answer := self._status(service)) != told:
                    told = answer
                    await context.write(answer.SerializeToString())
                if last:
                    return
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), _LOOK_EVERY_S)

    @asynccontextmanager
    async def _asked(self, method: str, context: grpc.aio.ServicerContext) -> AsyncIterator[str]:
        if self._calls[method] >= MAX_CALLS:
            await context.abort(StatusCode.RESOURCE_EXHAUSTED, "too many health checks at once")
        self._calls[method] += 1
        try:
            try:
                data = await asyncio.wait_for(context.read(), _REQUEST_S)
                service = HealthCheckRequest.FromString(data or b"").service
            except (TimeoutError, DecodeError):
                await context.abort(StatusCode.INVALID_ARGUMENT, "no valid request came")
            # A write fails only if the caller has gone.
            with suppress(grpc.aio.InternalError):
                yield service
        finally:
            self._calls[method] -= 1
