"""What a receiver's channels share for their evidence: a folder, its writer and its uploader."""

from __future__ import annotations

import hashlib
import logging
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import grpc

from rrvq_common.clock import Clock
from rrvq_common.errors import RrvqError
from rrvq_common.storage.evidence import MAX_BYTES, Item, Kind
from rrvq_receiver.evidence.courier import Courier
from rrvq_receiver.evidence.folder import Folder, Note, Upload
from rrvq_receiver.evidence.keeper import Keeper, Stretch
from rrvq_receiver.evidence.muxing import as_transport_stream
from rrvq_receiver.evidence.options import EvidenceSettings

UPLOADED = {
    "none": frozenset[Kind](),
    "pictures": frozenset({Kind.PICTURE}),
    "all": frozenset(Kind),
}
# So many stretches of a channel may wait for the disk. A live channel loses those beyond.
MOST_UNWRITTEN = 2
log = logging.getLogger(__name__)


class Archive:
    """A process's evidence. Its keepers can tap their sources at once, and keep after `open`."""

    def __init__(self, settings: EvidenceSettings, receiver: str) -> None:
        self._settings, self._receiver = settings, receiver
        self._uploaded = UPLOADED[settings.upload]
        self._clock: Clock | None = None
        self._problem = ""

    def open(
        self,
        stack: ExitStack,
        connection: grpc.Channel | None,
        clock: Clock | None,
        hurried: Callable[[], bool],
    ) -> None:
        """With a `clock` the run is live, and stretches come in its run time."""
        settings, self._clock = self._settings, clock
        folder = Folder(settings.folder, settings.max_mb * 1_000_000)
        self._folder = stack.enter_context(closing(folder))
        if connection and self._uploaded:
            wanted = self._receiver, self._uploaded, settings.max_kbps
            stack.enter_context(closing(Courier(folder, connection, *wanted, clock, hurried)))
        self._writer = stack.enter_context(ThreadPoolExecutor(1, "evidence"))

    def keeper(self, channel: str) -> Keeper:
        room = threading.Semaphore(MOST_UNWRITTEN)

        def keep(stretch: Stretch) -> None:
            # A file can wait for the disk, and a live channel's results must not.
            if room.acquire(blocking=self._clock is None):
                written = self._writer.submit(self._write, channel, stretch)
                written.add_done_callback(lambda _: room.release())
            else:
                self._lose(RrvqError("the disk is too slow for it"))

        # The folder has room for a few clips, however small it is.
        clip_bytes = min(MAX_BYTES[Kind.CLIP], self._settings.max_mb * 1_000_000 // 4)
        return Keeper(channel, keep, self._settings.margin_s, clip_bytes, self._now_s)

    def _now_s(self) -> float | None:
        return self._clock.run_s() if self._clock else None

    def _write(self, channel: str, stretch: Stretch) -> None:
        try:
            if still := stretch.still:
                span = still.second, still.second + 1
                self._add(channel, Kind.PICTURE, span, still.jpeg, frame=still.frame)
            if stretch.pieces:
                data = as_transport_stream(stretch.pieces, stretch.frame_ticks)
                span = stretch.start, stretch.end
                self._add(channel, Kind.CLIP, span, data, continues=not stretch.telling)
            self._problem = ""
        except Exception as error:
            self._lose(error)

    def _add(
        self,
        channel: str,
        kind: Kind,
        span: tuple[int, int],
        data: bytes,
        *,
        frame: int | None = None,
        continues: bool = False,
    ) -> None:
        clock = self._clock
        # Asked first: were the clock checked in between, a true shift is still put right.
        checked = clock is None or clock.checked
        shift_s = clock.shift_s if clock else 0
        unchecked = None if checked or not clock else (clock.boot, clock.base_s + shift_s)
        start, end = (each + shift_s for each in span)
        checksum = hashlib.sha256(data).hexdigest()
        item = Item(self._receiver, channel, kind, start, end, len(data), checksum, frame)
        upload = Upload.WAITING if kind in self._uploaded and not continues else Upload.UNWANTED
        self._folder.add(Note(item, upload, continues, unchecked), data)

    def _lose(self, error: Exception) -> None:
        if str(error) != self._problem:
            unexpected = None if isinstance(error, RrvqError) else error
            log.warning("some evidence is lost: %s", error, exc_info=unexpected)
        self._problem = str(error)
