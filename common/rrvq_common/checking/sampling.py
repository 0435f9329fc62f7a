"""Tries sources: whether pictures come, and why not."""

from __future__ import annotations

import logging
import os
import stat
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TypeVar

from rrvq_common.checking.findings import Finding, Grade, failed
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Health, Picture
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.digest import digest
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.video import Video

# Longer than any broadcast's wait for a picture that decoding can start from.
PATIENCE_S = 12.0
SAMPLE_S = 2.0
AT_ONCE = 4
_PACKAGES = ("rrvq_common", "rrvq_receiver", "rrvq_headend")
_NO_PICTURE = "no picture: "
Item = TypeVar("Item")


@dataclass
class Sample:
    """A source's first pictures. `digests` are those of the whole ones."""

    pictures: int = 0
    damaged: int = 0
    length_s: float = 0
    form: str = ""
    digests: list[int] = field(default_factory=list)

    def add(self, picture: Picture) -> None:
        health, frame = picture.ancestry.health, picture.frame
        if health is Health.UNSEEN:
            return
        self.pictures += 1
        self.length_s += picture.duration / CLOCK_HZ
        codec = f"{picture.coded.codec}, " if picture.coded else ""
        rate = CLOCK_HZ / picture.usual_duration
        self.form = f"{codec}{frame.width}x{frame.height}, {rate:.4g} frames a second"
        if health is Health.DAMAGED:
            self.damaged += 1
        else:
            self.digests.append(digest(picture.planes))


class _Complaints(logging.Handler):
    """Keeps warnings by thread. A live source never fails, and says why it is dark only there."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.of_thread: dict[int | None, list[str]] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.of_thread.setdefault(record.thread, []).append(record.getMessage())


_COMPLAINTS = _Complaints()


@contextmanager
def complaints_kept() -> Iterator[None]:
    """Within the block, the log gives way to the findings."""
    loggers = [logging.getLogger(name) for name in _PACKAGES]
    levels = [each.level for each in loggers]
    for each in loggers:
        each.addHandler(_COMPLAINTS)
        each.setLevel(logging.WARNING)
        each.propagate = False
    try:
        yield
    finally:
        for each, level in zip(loggers, levels, strict=True):
            each.removeHandler(_COMPLAINTS)
            each.setLevel(level)
            each.propagate = True


def complaints() -> list[str]:
    """This thread's warnings since it last asked."""
    return _COMPLAINTS.of_thread.pop(threading.get_ident(), [])


def side_by_side(
    check: Callable[[Item], Iterable[Finding]], items: Iterable[Item], at_once: int = AT_ONCE
) -> Iterator[Finding]:
    pool = ThreadPoolExecutor(min(at_once, AT_ONCE))
    try:
        for findings in pool.map(lambda item: list(check(item)), items):
            yield from findings
    finally:
        pool.shutdown(cancel_futures=True)


def try_source(subject: str, source: Source, opener: Callable[[], Video]) -> tuple[Finding, Sample]:
    sample, path = Sample(), source.location
    if source.is_standard_input or (os.path.exists(path) and stat.S_ISFIFO(os.stat(path).st_mode)):
        text = f"{source.name} was not tried, since that would take its pictures from the run"
        return Finding(Grade.NOTE, subject, text), sample
    complaints()
    try:
        with opener() as video:
            _take(video, sample)
    except (RrvqError, OSError) as error:
        return failed(subject, error), sample
    if not sample.pictures:
        causes = [each.partition(_NO_PICTURE)[2] for each in complaints() if _NO_PICTURE in each]
        text = f"{source.name} gives no picture: {_advised(causes[-1] if causes else '', source)}"
        return Finding(Grade.MEND, subject, text), sample
    text = f"{source.name} gives {sample.form}"
    if sample.damaged:
        text += f", but losses have damaged {sample.damaged} of its first {sample.pictures}"
    return Finding(Grade.NOTE if sample.damaged else Grade.OK, subject, text), sample


def _take(video: Video, sample: Sample) -> None:
    until_s = time.monotonic() + PATIENCE_S
    for event in video.events():
        if isinstance(event, Picture):
            sample.add(event)
        if sample.length_s >= SAMPLE_S or (video.live and time.monotonic() > until_s):
            return


def _advised(cause: str, source: Source) -> str:
    if cause != "nothing arrives":
        return cause or "nothing of it decodes"
    multicast = ", and for multicast the interface (#interface=NAME) and IGMP"
    advice = "look at the sender, the address and the firewall"
    return f"nothing arrived in {PATIENCE_S:g} s: {advice}" + multicast * (
        source.scheme in ("udp", "rtp")
    )
