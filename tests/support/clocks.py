"""Clocks that stand in for a module's own, so that the machine's speed decides nothing."""

import asyncio
import time
from types import SimpleNamespace

from support.processes import SLOWER

# A power of two, so that sums of it are exact.
WORK_S = 2**-10


class StillClock:
    """Time that passes only when a test adds to `now_s`. Any piece of work costs WORK_S of CPU.

    `sleepers` holds the times at which those who wait in `asyncio.sleep` will wake.
    """

    def __init__(self, monkeypatch, *modules):
        self.now_s = 1000.0
        self.sleepers = []
        self._worked_s = 0.0
        self._epoch_s = time.time() - self.now_s
        sleeping = SimpleNamespace(**vars(asyncio) | {"sleep": self._sleep})
        for module in modules:
            monkeypatch.setattr(module, "time", self)
            if hasattr(module, "asyncio"):
                monkeypatch.setattr(module, "asyncio", sleeping)

    def monotonic(self):
        return self.now_s

    perf_counter = monotonic

    def time(self):
        return self._epoch_s + self.now_s

    def thread_time(self):
        self._worked_s += WORK_S
        return self._worked_s

    def holds_somebody(self):
        return any(due_s > self.now_s for due_s in self.sleepers.copy())

    async def _sleep(self, delay_s):
        self.sleepers.append(due_s := self.now_s + delay_s)
        try:
            await asyncio.sleep(0)
            while self.now_s < due_s:
                await asyncio.sleep(0.005)
        finally:
            self.sleepers.remove(due_s)


SLOW_CLOCK = SimpleNamespace(monotonic=lambda: time.monotonic() / SLOWER)
