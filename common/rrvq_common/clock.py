"""A live run's time: steady whatever is done to the local clock, and tied to the headend's."""

from __future__ import annotations

import logging
import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

TOLERANCE_S = 2
_LEAST_STEP_S = 0.5
_KEPT_STEPS = 8
# Unlike the monotonic clock, this one goes on while the machine sleeps.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
log = logging.getLogger(__name__)


def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()[:8]
    except OSError:
        return secrets.token_hex(4)


class Clock:
    """The clock of a live run, at either end.

    Steady time is `base_s` plus the time since `boot`, and at first equals the local clock's.
    Sources stamp their input with it. Run time is steady time plus `trim_s`.

    A second is measured in run time and stored `shift_s` later. Whole seconds of the offset to the
    headend go into that shift. The rest, and drift, go into run time, which the timeline creeps
    after: so no second is skipped or repeated.
    """

    def __init__(
        self,
        local_s: Callable[[], float] = time.time,
        steady_s: Callable[[], float] = lambda: time.clock_gettime(_STEADY),
        boot: str | None = None,
    ) -> None:
        self.steady_s = steady_s
        self.boot = boot or _boot_id()
        self.base_s = local_s() - steady_s()
        self._local_s = local_s
        # For each setting of the local clock: the earliest steady time of it, and its lead on that.
        self._settings = deque([(-math.inf, self.base_s)], _KEPT_STEPS)
        self._seen_s = steady_s()
        self._shift_s: int | None = None
        self.trim_s = 0.0
        self._warned = False
        self._lock = threading.Lock()

    @property
    def checked(self) -> bool:
        return self._shift_s is not None

    @property
    def shift_s(self) -> int:
        """Until the headend has told its time, the local clock's steps are taken for right."""
        if self._shift_s is not None:
            return self._shift_s
        return round(self._look()[-1][1] - self.base_s)

    def now_s(self) -> float:
        """The steady time."""
        return self.base_s + self.steady_s()

    def run_s(self) -> float:
        """The run time."""
        return self.now_s() + self.trim_s

    def steady_time(self, stamp_s: float) -> float:
        """The steady time at which the local clock showed `stamp_s`, perhaps before a step."""
        settings = self._look()
        leads = (
            lead_s
            for since_s, lead_s in reversed(settings)
            if since_s <= stamp_s - lead_s <= self._seen_s + _LEAST_STEP_S
        )
        return stamp_s + (self.base_s - next(leads, settings[-1][1]))

    def learn(self, headend_s: float, sent_s: float, received_s: float) -> None:
        """The headend's clock showed `headend_s` at some moment between two steady times."""
        offset_s = self.shift_s + self.trim_s
        least_s = headend_s - received_s - self.base_s
        round_trip_s = received_s - sent_s
        if not least_s <= offset_s <= least_s + round_trip_s:
            # A long call spends its time before the reply: on connecting, sending and committing.
            offset_s = least_s + min(round_trip_s, 1) / 2
        shift_s = self._shift_s
        if shift_s is None:
            shift_s = round(offset_s)
        elif abs(change_s := offset_s - shift_s - self.trim_s) > TOLERANCE_S:
            shift_s += round(change_s)
        self._shift_s, self.trim_s = shift_s, offset_s - shift_s
        error_s = self._look()[-1][1] - self.base_s - offset_s
        if abs(error_s) > TOLERANCE_S and not self._warned:
            log.warning(
                "this machine's clock is %.0f s %s the headend's: results take the headend's time",
                abs(error_s),
                "ahead of" if error_s > 0 else "behind",
            )
        self._warned = abs(error_s) > (TOLERANCE_S / 2 if self._warned else TOLERANCE_S)

    def _look(self) -> list[tuple[float, float]]:
        with self._lock:
            now_s = self.steady_s()
            lead_s = self._local_s() - now_s
            # A thread that was held up between the two readings would see a step that is none.
            if self.steady_s() - now_s < _LEAST_STEP_S / 10:
                if abs(lead_s - self._settings[-1][1]) > _LEAST_STEP_S:
                    self._settings.append((self._seen_s, lead_s))
                self._seen_s = now_s
            return list(self._settings)


CLOCK = Clock()
