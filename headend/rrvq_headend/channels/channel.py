"""One channel at the headend: reads the reference, and keeps what receivers will ask for."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import Video, open_video
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.announcing import announce
from rrvq_headend.channels.archive import Archive
from rrvq_headend.channels.extraction import PixelExtractor
from rrvq_headend.channels.recorder import Recorder
from rrvq_headend.channels.signing import Signatures, signatures_of
from rrvq_headend.channels.thumbnails import Thumbnails

if TYPE_CHECKING:
    from rrvq_headend.channels.adaptive.served import ServedRendition

RETRY_S = 0.5
WARN_EVERY_S = 600
log = logging.getLogger(__name__)


class Reference:
    """The frames of one stream, as receivers ask for them. A live one has a `recorder`.

    Once it is `stopping`, it waits no longer for room on the disk.
    """

    def __init__(
        self, name: str, scheme: Scheme, recorder: Recorder | None, stopping: threading.Event
    ) -> None:
        self.name = name
        self.scheme = scheme
        self.archive = Archive(live=recorder is not None)
        self.signatures: Signatures | None = None
        self.thumbnails = Thumbnails(name, live=recorder is not None)
        self.recorder = recorder
        self.progress = pb.PROGRESS_LIVE if recorder else pb.PROGRESS_READING
        self._fed_at = self._shortened_at = -math.inf
        self._stopping = stopping

    @property
    def renditions(self) -> Sequence[ServedRendition] | None:
        """A channel's renditions, if it has any. None while its playlist is yet to be read."""
        return ()

    @property
    def age_s(self) -> float:
        """How long ago a live source gave its last frame; 0 for a file."""
        return time.monotonic() - self._fed_at if self.recorder else 0

    def release(self) -> None:
        if self.signatures:
            self.signatures.close()
        self.archive.close()

    def _keep(self, announced: Announced, projections: np.ndarray) -> None:
        """On a full disk a live channel first shortens its window, since that may be what fills it.

        Then any channel waits for room. What a live one misses meanwhile is in doubt.
        """
        waiting = False
        while True:
            try:
                self.archive.append(announced, projections)
                break
            except OSError as error:
                if self.archive.give_up_oldest():
                    if time.monotonic() > self._shortened_at + WARN_EVERY_S:
                        self._shortened_at = time.monotonic()
                        log.warning("channel %s gives up its oldest frames: %s", self.name, error)
                    continue
                if self._stopping.wait(RETRY_S):
                    raise
                if not waiting:
                    waiting = True
                    log.error("channel %s waits, as it cannot keep frames: %s", self.name, error)
        if waiting:
            log.info("channel %s goes on", self.name)
        self._fed_at = time.monotonic()


class Channel(Reference):
    """A channel of one stream, which a thread reads into the archive. Its `video` may be open."""

    def __init__(self, name: str, source: str, scheme: Scheme, video: Video | None = None) -> None:
        self._video = video or open_video(source)
        live = self._video.live
        super().__init__(name, scheme, Recorder(name) if live else None, threading.Event())
        self.signatures = signatures_of(source, scheme.seed, self.archive, live=live)
        self._reader = threading.Thread(target=self._read, name=f"channel {name}", daemon=True)
        self._reader.start()

    def close(self) -> None:
        self._stopping.set()
        self._video.stop()
        self._reader.join()
        self.release()

    def _read(self) -> None:
        try:
            with self._video as video:
                extractor = PixelExtractor(self.scheme, self.thumbnails.offer, self.signatures)
                for announced, projections in announce(video.events(), extractor, self.recorder):
                    self._keep(announced, projections)
            log.debug("channel %s: %d frames were read", self.name, self.archive.end)
        except (RrvqError, OSError) as error:
            log.error("channel %s stops after %d frames: %s", self.name, self.archive.end, error)
        finally:
            self.progress = pb.PROGRESS_ENDED
