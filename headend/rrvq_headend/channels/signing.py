"""A channel's signatures, which are computed only while a receiver of a copy asks for them."""

from __future__ import annotations

import logging
import math
import threading
import time
from collections.abc import Callable

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, eight_bit_luma
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.announcement import SIGNATURE_BYTES, Announced
from rrvq_common.reference.signature import COARSE, SKETCH_SHAPE, sign
from rrvq_common.results.settlement import ChannelState
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.source_spec import parse_source
from rrvq_headend.channels.announcing import Extract, announce
from rrvq_headend.channels.archive import LIVE_WINDOW_S, Archive

# A home that has been out of touch for less than this finds its frames signed.
WANTED_FOR_S = 300
_REST_S = 0.1
_ROW = np.dtype(
    [
        ("signature", "u1", SIGNATURE_BYTES),
        ("coarse", "f4", COARSE),
        ("sketch", "<u2", math.prod(SKETCH_SHAPE)),
        ("cells", "u1"),
        ("interlaced", "?"),
    ]
)
log = logging.getLogger(__name__)


class Signatures:
    """The signatures of one run of consecutive frames: 330 bytes a frame, in memory.

    As it stands it signs the frames that it is offered, and a `live` one keeps only the latest.
    One thread offers, and others read.
    """

    def __init__(
        self, seed: int, *, live: bool, now_s: Callable[[], float] = time.monotonic
    ) -> None:
        self._seed = seed
        self._live = live
        self._now_s = now_s
        self._asked_s = -math.inf
        self._interlaced = False
        # Replaced as a whole, so that a reader needs no lock. Rows are never written twice.
        self._run = 0, np.zeros(0, _ROW)
        self._room = self._run[1]

    @property
    def run(self) -> tuple[int, np.ndarray]:
        """The first frame that is signed, and a row for each from there on."""
        return self._run

    @property
    def behind(self) -> bool:
        """Whether frames that the channel has already may yet be signed."""
        return False

    @property
    def wanted(self) -> bool:
        return self._now_s() < self._asked_s + WANTED_FOR_S

    def ask(self) -> None:
        self._asked_s = self._now_s()

    def offer(self, announced: Announced, picture: Picture) -> None:
        """Take the channel's next frame. A stream that cannot be read twice is signed at once."""
        if self.wanted or not self._live:
            self._add(announced, picture)
        elif len(self._room):
            self._room = np.zeros(0, _ROW)
            self._run = 0, self._room

    def close(self) -> None:
        """Nothing runs here."""

    def _add(self, announced: Announced, picture: Picture) -> None:
        # An encoder may code some frames of an interlaced programme as progressive ones.
        self._interlaced |= bool(picture.frame.interlaced_frame)
        luma = eight_bit_luma(picture.luma, picture.bit_depth)
        signed = sign(luma, self._seed, announced.frame, interlaced=self._interlaced)
        rows = self._run[1]
        if len(rows) == len(self._room):
            if self._live:
                rows = rows[-(LIVE_WINDOW_S * CLOCK_HZ // announced.duration + 1) :]
            self._room = np.concatenate([rows, np.zeros(len(rows) // 2 + 64, _ROW)])
        cells = signed.sketch.size
        sketch = np.pad(signed.sketch.ravel(), (0, math.prod(SKETCH_SHAPE) - cells))
        signature = np.frombuffer(signed.signature, np.uint8)
        self._room[len(rows)] = signature, signed.coarse, sketch, cells, self._interlaced
        self._run = announced.frame - len(rows), self._room[: len(rows) + 1]


class FileSignatures(Signatures):
    """Those of a file, which is read a second time once a receiver asks.

    They are kept, since the next receiver may want any of them.
    """

    def __init__(self, seed: int, source: str, archive: Archive) -> None:
        super().__init__(seed, live=False)
        self._source = source
        self._archive = archive
        self._stopping = threading.Event()
        self._reader = threading.Thread(target=self._read, name="signatures", daemon=True)

    @property
    def behind(self) -> bool:
        return self._reader.is_alive()

    def ask(self) -> None:
        super().ask()
        if self._reader.ident is None:
            self._reader.start()

    def offer(self, announced: Announced, picture: Picture) -> None:
        """The first reading signs nothing."""

    def close(self) -> None:
        self._stopping.set()
        if self._reader.ident is not None:
            self._reader.join()

    def _read(self) -> None:
        try:
            with open_video(self._source) as video:
                for _ in announce(video.events(), self._extract):
                    while not (self.wanted or self._stopping.wait(_REST_S)):
                        pass
                    if self._stopping.is_set():
                        break
        except (RrvqError, OSError) as error:
            log.error("no more signatures for copies after %d frames: %s", len(self.run[1]), error)

    def _extract(self, announced: Announced, picture: Picture) -> Extract:
        for first_read in self._archive.announced(announced.frame, 1):
            if first_read.digest != announced.digest:
                raise RrvqError("the file has changed since the headend read it")
        self._add(announced, picture)
        return Extract(0, np.zeros(0, np.uint16), ChannelState.WHOLE)


def signatures_of(source: str, seed: int, archive: Archive, *, live: bool) -> Signatures:
    if live or parse_source(source).is_standard_input:
        return Signatures(seed, live=live)
    return FileSignatures(seed, source, archive)
