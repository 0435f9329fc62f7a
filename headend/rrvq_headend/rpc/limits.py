"""What a headend lets its receivers use, and the accounts that hold them to it."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """docs/guides/security.md explains each.

    The rates are for one receiver, over all of its calls.
    """

    calls: int = 4000
    calls_per_receiver: int = 32
    idle_s: float = 300
    unread_bytes: int = 256 << 20
    upload_s: float = 60
    requests_per_s: float = 400
    bytes_per_s: float = 4e6
    work_share: float = 0.25
    seconds_per_s: float = 1000
    burst_s: float = 4
    future_s: int = 86_400
    channels_per_receiver: int = 1000
    evidence_bytes: int = 2_000_000_000


class Allowance:
    """A token bucket that may be overdrawn, since a request's cost is known only afterwards."""

    def __init__(self, per_s: float, burst_s: float) -> None:
        self._per_s = per_s
        self._burst_s = burst_s
        self._full_at = -float("inf")

    @property
    def untouched(self) -> bool:
        return self._full_at <= time.monotonic()

    @property
    def debt_s(self) -> float:
        return self._full_at - self._burst_s - time.monotonic()

    def spend(self, amount: float) -> None:
        self._full_at = max(self._full_at, time.monotonic()) + amount / self._per_s


class Account:
    """One receiver's use of the headend. `name` is that of its token, if it needs one."""

    def __init__(self, limits: Limits, name: str | None = None) -> None:
        self.name = name
        self.calls = 0
        self.uploading = asyncio.Lock()
        self.sending_evidence = asyncio.Lock()
        self.requests = Allowance(limits.requests_per_s, limits.burst_s)
        self.bytes = Allowance(limits.bytes_per_s, limits.burst_s)
        self._work_s = Allowance(limits.work_share, limits.burst_s)
        self.seconds = Allowance(limits.seconds_per_s, limits.burst_s)
        self._shared = (self.requests, self.bytes, self._work_s)
        self._turn = asyncio.Lock()

    @property
    def unused(self) -> bool:
        return not self.calls and all(each.untouched for each in (*self._shared, self.seconds))

    @property
    def debt_s(self) -> float:
        return max(self.requests.debt_s, self.bytes.debt_s, self._work_s.debt_s)

    def worked_since(self, thread_time_s: float) -> None:
        """Charge the CPU time that this thread has used since then."""
        self._work_s.spend(time.thread_time() - thread_time_s)

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        """For work that does not wait. A receiver has one turn at a time, over all its calls."""
        async with self._turn:
            await asyncio.sleep(max(0, self.debt_s))
            started_s = time.thread_time()
            try:
                yield
            finally:
                self.worked_since(started_s)
