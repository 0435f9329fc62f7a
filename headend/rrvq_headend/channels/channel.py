"""One channel at the headend: reads the reference, and keeps what receivers will ask for."""

from __future__ import annotations

import logging
import math
import threading
import time

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.announcing import announce
from rrvq_headend.channels.archive import Archive
from rrvq_headend.channels.extraction import PixelExtractor
from rrvq_headend.channels.recorder import Recorder
from rrvq_headend.channels.signing import Signatures, signatures_of
from rrvq_headend.channels.thumbnails import Thumbnails

RETRY_S = 0.5
WARN_EVERY_S = 600
log = logging.getLogger(__name__)


class Channel:
    """A reference stream, which a thread reads into the archive. A live one has a `recorder`."""

    def __init__(self, name: str, source: str, scheme: Scheme) -> None:
        self.name = name
        self.scheme = scheme
        self._video = open_video(source)
        self.archive = Archive(live=self._video.live)
        self.signatures: Signatures | None = signatures_of(
            source, scheme.seed, self.archive, live=self._video.live
        )
        self.thumbnails = Thumbnails(name, live=self._video.live)
        self.recorder = Recorder(name) if self._video.live else None
        self.progress = pb.PROGRESS_LIVE if self._video.live else pb.PROGRESS_READING
        self._fed_at = self._shortened_at = -math.inf
        self._stopping = threading.Event()
        self._reader = threading.Thread(target=self._read, name=f"channel {name}", daemon=True)
        self._reader.start()

    @property
    def age_s(self) -> float:
        """How long ago a live source gave its last frame; 0 for a file."""
        return time.monotonic() - self._fed_at if self._video.live else 0

    def close(self) -> None:
        self._stopping.set()
        self._video.stop()
        self._reader.join()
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

    def _read(self) -> None:
        try:
            with self._video as video:
                extractor = PixelExtractor(self.scheme, self.thumbnails.offer, self.signatures)
                for announced, projections in announce(video.events(), extractor, self.recorder):
                    self._keep(announced, projections)
                    self._fed_at = time.monotonic()
            log.debug("channel %s: %d frames were read", self.name, self.archive.end)
        except (RrvqError, OSError) as error:
            log.error("channel %s stops after %d frames: %s", self.name, self.archive.end, error)
        finally:
            self.progress = pb.PROGRESS_ENDED
