"""Standard error: the log as text or JSON, one line for each record, and the progress of work."""

from __future__ import annotations

import json
import logging
import re
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import TypeVar

_PACKAGES = ("rrvq_common", "rrvq_headend", "rrvq_receiver", "rrvq_lab")
# Our own messages hold no secrets. This is for those of libraries, and for misplaced arguments.
_SECRETS = re.compile(
    r"(passphrase=|[#&,]header=).+|(://[^\s/:@\[]*:)(?![^\s/]*passphrase=)[^\s/]+(?=@)"
    r"|(\brrvq\.\S+\.)[\w-]{43,}"
)

LOG_INTERVAL_S = 10
Item = TypeVar("Item")

log = logging.getLogger(__name__)
# Where a process has several channels, the one that this thread works on.
CHANNEL: ContextVar[str | None] = ContextVar("channel", default=None)


def without_secrets(text: str) -> str:
    return _SECRETS.sub(r"\1\2\3***", text)


class _Handler(logging.Handler):
    as_json = False

    def emit(self, record: logging.LogRecord) -> None:
        # Standard error is looked up for each line, as a progress bar replaces it while it shows.
        try:
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()
        except OSError:
            pass  # A log on a full disk must not stop the measuring.
        except Exception:
            self.handleError(record)

    def format(self, record: logging.LogRecord) -> str:
        message = without_secrets(super().format(record))
        level, channel = record.levelname.lower(), CHANNEL.get()
        if self.as_json:
            time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
            fields = {"time": time, "level": level, "logger": record.name, "message": message}
            return json.dumps(fields | ({"channel": channel} if channel else {}))
        message = f"{channel}: {message}" if channel else message
        # A name from the network must not break the line, or steer the terminal.
        line = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in message)
        return f"rrvq: {line}" if record.levelno <= logging.INFO else f"rrvq: {level}: {line}"


_handler = _Handler()


def start() -> None:
    logging.basicConfig(handlers=[_handler], format="%(message)s")
    set_level("info")


def set_level(name: str) -> None:
    """Set the level of our own loggers.

    Libraries stay at warnings, since their debug lines hold statements and headers.
    """
    level = logging.getLevelNamesMapping()[name.upper()]
    logging.getLogger().setLevel(max(level, logging.WARNING))
    for package in _PACKAGES:
        logging.getLogger(package).setLevel(level)


def set_format(name: str) -> None:
    _handler.as_json = name == "json"
    if _handler.as_json:
        # Otherwise warnings and crashes would be plain text amid the JSON.
        logging.captureWarnings(capture=True)
        sys.excepthook = lambda *failure: log.critical("unexpected failure", exc_info=failure)
        threading.excepthook = lambda failure: log.critical(
            "unexpected failure in a thread", exc_info=failure.exc_value
        )


@contextmanager
def restored_on_failure() -> Iterator[None]:
    """Parsing the options sets the level and the format at once, even if others are refused."""
    as_json, level = _handler.as_json, logging.getLogger(_PACKAGES[0]).getEffectiveLevel()
    try:
        yield
    except Exception:
        _handler.as_json = as_json
        set_level(logging.getLevelName(level))
        raise


def is_for_a_terminal() -> bool:
    return not _handler.as_json and sys.stderr.isatty()


def progress(items: Iterable[Item], label: str, total: int | None = None) -> Iterator[Item]:
    """Yield the items, showing a bar on a terminal and a line now and then elsewhere."""
    # A terminal has room for one bar.
    if is_for_a_terminal() and not CHANNEL.get():
        # Rich is slow to import, and a service has no terminal.
        from rich.console import Console
        from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

        console = Console(stderr=True)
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
