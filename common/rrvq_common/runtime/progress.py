"""Progress of long work, on standard error."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from rrvq_common.runtime import logs

LOG_INTERVAL_S = 10
Item = TypeVar("Item")
log = logging.getLogger(__name__)


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items, showing a bar on a terminal and a line now and then elsewhere."""
    console = Console(stderr=True)
    if console.is_terminal and logs.is_for_a_terminal():
        columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            yield from bar.track(items, total, description=label.replace("[", r"\["))
        return
    logged_at = time.monotonic()
    for done, item in enumerate(items):
        if time.monotonic() - logged_at >= LOG_INTERVAL_S:
            log.info("%s: %d%s", label, done, f" of {total}" if total else "")
            logged_at = time.monotonic()
        yield item
