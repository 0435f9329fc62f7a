"""Work that repeats in the background, and outlives a database that is down."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rrvq_common.errors import RrvqError

RETRY_S = 60
_STOP_S = 1
log = logging.getLogger(__name__)


@contextmanager
def repeating(task: str, work: Callable[[], object], interval_s: float) -> Iterator[None]:
    """Do `work` at once and after each interval. A run of failures is logged once."""
    stopping = threading.Event()

    def run() -> None:
        failing, wait_s = False, 0.0
        while not stopping.wait(wait_s):
            try:
                work()
            except Exception as error:
                if not failing and not stopping.is_set():
                    unexpected = not isinstance(error, RrvqError)
                    log.warning("%s fails for now: %s", task, error, exc_info=unexpected)
                failing, wait_s = True, min(interval_s, RETRY_S)
            else:
                if failing:
                    log.info("%s works again", task)
                failing, wait_s = False, interval_s

    thread = threading.Thread(target=run, name=task, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopping.set()
        # A database that has frozen must not hold up the exit. Its transaction is rolled back.
        thread.join(_STOP_S)
