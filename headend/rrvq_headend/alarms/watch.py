"""The threads that keep a headend's alarms: one signs in, one judges, and the others send."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress

from rrvq_common.errors import RrvqError
from rrvq_common.results.alarm import Kind
from rrvq_common.runtime.periodic import repeating
from rrvq_common.storage import alarms
from rrvq_common.storage.database import Database
from rrvq_headend.alarms.courier import Courier
from rrvq_headend.alarms.destinations import Destination
from rrvq_headend.alarms.judge import Judge

ROUND_S = 1
# A message that is on its way when the headend stops would be sent again after its restart.
FINISH_S = 3


class _Worker:
    """Work that is done each round or when woken, and at once again if it returns True."""

    def __init__(self, task: str, work: Callable[[], bool | None]) -> None:
        self._work = work
        self._woken = threading.Event()
        self._busy = threading.Lock()
        self._stopped = False
        self._stack = ExitStack()
        self.wake()
        self._stack.enter_context(repeating(task, self._step, 0))

    def wake(self) -> None:
        self._woken.set()

    def stop(self, patience_s: float) -> None:
        """Give the work in hand some time to finish."""
        self._stopped = True
        if self._busy.acquire(timeout=patience_s):
            self._busy.release()
        self.wake()
        self._stack.close()

    def _step(self) -> None:
        self._woken.wait(ROUND_S)
        with self._busy:
            if not self._stopped:
                self._woken.clear()
                if self._work():
                    self.wake()


class Watch:
    """A headend's running alarms. `couriers` and `counts` are replaced and never altered."""

    def __init__(self, database: Database, judge: Judge, holder: str) -> None:
        self.couriers: dict[Courier, _Worker] = {}
        self.counts: dict[tuple[Kind, bool], int] = {}
        self._database = database
        self._judge = judge
        self._holder = holder
        self._judging = _Worker("judging alarms", self._judge_now)
        # In a thread of its own, so that a long judgement does not look like a break.
        self._signing = _Worker("noting the live homes", self._sign_in)

    def send_to(self, destinations: Sequence[Destination]) -> None:
        """Send to these from now on. Those that were there before are not disturbed."""
        before = {it.destination.digest: (it, worker) for it, worker in self.couriers.items()}
        self.couriers = dict(
            before.pop(each.digest) if each.digest in before else self._start(each)
            for each in destinations
        )
        until_s = time.monotonic() + FINISH_S
        for _, worker in before.values():
            worker.stop(max(0, until_s - time.monotonic()))

    def close(self) -> None:
        self._judging.stop(0)
        self.send_to(())
        self._signing.stop(0)

    def sign_off(self) -> None:
        """Call it once no more calls are taken: a receiver may have taken leave in the last."""
        # A database that has frozen must not hold up the exit.
        last = threading.Thread(target=self._sign_off, daemon=True)
        last.start()
        last.join(ROUND_S)

    def _start(self, destination: Destination) -> tuple[Courier, _Worker]:
        courier = Courier(self._database, destination, self._holder)
        return courier, _Worker(f"sending to {destination.name}", courier.deliver)

    def _sign_in(self) -> None:
        self._judge.sign_in({it.destination.digest: it.destination.name for it in self.couriers})
        self._judging.wake()

    def _sign_off(self) -> None:
        with suppress(RrvqError):
            self._judge.sign_off()

    def _judge_now(self) -> None:
        if self._judge.judge(time.time()):
            for worker in self.couriers.values():
                worker.wake()
        with self._database.reading() as connection:
            self.counts = alarms.count_open(connection)
