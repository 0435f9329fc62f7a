"""Takes up changed settings on SIGHUP, either all of them or none."""

from __future__ import annotations

import logging
import os
import queue
import signal
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import click

from rrvq_common.errors import RrvqError
from rrvq_common.runtime import logs
from rrvq_common.runtime.settings import ARGUMENTS, key_of

Options = Mapping[str, Any]
log = logging.getLogger(__name__)


class Reloader:
    """The running command's options, which SIGHUP reads again from their files.

    Only the `reloadable` ones, named as the command's parameters, may change without a restart.
    """

    def __init__(self, ctx: click.Context, reloadable: Collection[str]) -> None:
        self._ctx = ctx
        self._reloadable = reloadable
        # A signal handler may take no lock, and this queue is made for that.
        self._calls: queue.SimpleQueue[None] = queue.SimpleQueue()
        self._asked = self.ended = False
        self._had_terminal = os.isatty(2)

    @contextmanager
    def listening(self) -> Iterator[Reloader]:
        """Enter it before the slow parts of a start, which SIGHUP would otherwise end."""
        # Python lets only the main thread set a handler.
        if threading.current_thread() is not threading.main_thread():
            yield self
            return
        before = signal.signal(signal.SIGHUP, self._ask)
        try:
            yield self
        finally:
            signal.signal(signal.SIGHUP, before)

    def end_on_signals(self) -> None:
        """From now on SIGINT and SIGTERM set `ended`."""
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, self.end)

    def end(self, *_: object) -> None:
        self.ended = True
        self.wake()

    def wake(self) -> None:
        """End the `wait`. Safe in any thread, and in a signal handler."""
        self._calls.put(None)

    def wait(self, take_up: Callable[[Options], None], timeout_s: float | None = None) -> None:
        """Sleep until woken, and reload if SIGHUP has come.

        If `take_up` raises, it must have changed nothing.
        """
        with suppress(queue.Empty):
            self._calls.get(timeout=timeout_s)
        if self._asked:
            self._asked = False
            self._reload(take_up)

    def _ask(self, *_: object) -> None:
        if self._had_terminal and not os.isatty(2):
            # This one has its first meaning: the terminal has hung up. The shell may repeat it.
            signal.signal(signal.SIGHUP, signal.SIG_IGN)
            signal.raise_signal(signal.SIGTERM)
            return
        self._asked = True
        self.wake()

    def _reload(self, take_up: Callable[[Options], None]) -> None:
        ctx = self._ctx
        try:
            with logs.restored_on_failure():
                arguments = list(ctx.meta[ARGUMENTS])
                read = ctx.command.make_context(ctx.info_name, arguments, ctx.parent).params
                take_up({**ctx.params, **{name: read[name] for name in self._reloadable}})
        except Exception as error:
            # Whatever is wrong with the new settings, the old ones are still being served.
            expected = isinstance(error, click.ClickException | RrvqError | OSError)
            log.error("the old settings stay: %s", cause_of(error), exc_info=not expected)
            return
        for param in ctx.command.params:
            name = param.name or ""
            if name not in self._reloadable and read.get(name) != ctx.params.get(name):
                log.warning("%s has changed, which takes a restart", key_of(param))
        log.info("settings reloaded")


def cause_of(error: Exception) -> str:
    """A failure in one line."""
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    text = error.format_message() if isinstance(error, click.ClickException) else str(error)
    return " ".join(text.split())
