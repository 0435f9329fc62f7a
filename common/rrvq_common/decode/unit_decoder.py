"""Decodes the access units of a stream that may pause, and knows how far into it a picture is."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from rrvq_common.decode.access_units import AccessUnit, packet_of
from rrvq_common.decode.codec import new_context
from rrvq_common.decode.decoder import Decoder
from rrvq_common.media.picture import Picture

# The units since the last key picture are kept, so that a pause can decode them again.
_UNITS_KEPT, _BYTES_KEPT = 300, 16 << 20
# Decoding again may cost this share of decoding, however often the stream pauses.
_REPLAY_SHARE = 0.1
_UNITS_WITHOUT_PICTURE = 25


class UnitDecoder:
    """A decoder of access units that can put out its held-back pictures when the input pauses.

    `position` is how many of the `read_bytes` of input it took to get the latest picture.
    `count` is the number of units so far.
    """

    def __init__(self, *, motion: bool) -> None:
        self.read_bytes = self.position = self.count = 0
        self._motion = motion
        self._format = "", b""
        self._decoder: Decoder | None = None
        self._counted = self._kept_bytes = self._barren_units = 0
        self._since_key: deque[tuple[int, int, AccessUnit]] = deque()
        self._last: Picture | None = None
        self._early: set[int] = set()
        self._replay_credit = float(_UNITS_KEPT)

    def begin(self, codec: str, extradata: bytes = b"") -> None:
        self._format = codec, extradata
        self._decoder = self._open()
        self._since_key.clear()
        self._early.clear()
        self._kept_bytes = 0

    def push(self, units: Iterable[AccessUnit]) -> Iterator[Picture]:
        if decoder := self._decoder:
            for unit in units:
                self._keep(decoder.order, unit)
                self.position = max(self.position, unit.position)
                yield from self._pass(decoder.push(unit))

    def flush(self) -> Iterator[Picture]:
        if self._decoder:
            yield from self._pass(self._decoder.flush())

    def pause(self) -> Iterator[Picture]:
        """The pictures held back for reordering, up to the first that an absent one must precede.

        Draining a decoder costs it its references, so a second one decodes again and is drained.
        """
        units, last = [unit for *_, unit in self._since_key], self._last
        if not (units and last and last.coded) or len(units) > self._replay_credit:
            return
        # After a loss, a second decoder need not conceal as the first one did.
        if any(unit.gaps for unit in units):
            return
        self._replay_credit -= len(units)
        caught_up = False
        for picture in self._replay(units):
            if picture.coded and last.coded and picture.coded.order == last.coded.order:
                # The second decoder is trusted only if it arrives at the first one's latest
                # picture.
                caught_up = np.array_equal(picture.luma, last.luma)
            elif caught_up:
                if not picture.coded or not _follows(last, picture):
                    return
                self._early.add(picture.coded.order)
                # The second decoder counts turns from another start.
                self._last = last = replace(picture, turn=None)
                yield last

    def take_bytes(self) -> int:
        """The bytes of input that pictures have used up since the last call."""
        count, self._counted = self.position - self._counted, self.position
        return count

    def diagnosis(self) -> str | None:
        if self._decoder and self._decoder.refusal:
            return self._decoder.refusal
        if self._barren_units > _UNITS_WITHOUT_PICTURE:
            return "it carries video, but no picture in it can be decoded"
        return None

    def _open(self) -> Decoder:
        return Decoder(new_context(*self._format), motion=self._motion)

    def _replay(self, units: list[AccessUnit]) -> Iterator[Picture]:
        decoder = self._open()
        decoder.order = self._since_key[0][0]
        for unit in units:
            yield from decoder.push(
                replace(unit, packet=packet_of(bytes(unit.packet), unit.packet.pts))
            )
        yield from decoder.flush()

    def _keep(self, order: int, unit: AccessUnit) -> None:
        self._since_key.append((order, self.position, unit))
        self._kept_bytes += unit.packet.size
        self.count += 1
        self._barren_units += 1
        self._replay_credit = min(self._replay_credit + _REPLAY_SHARE, _UNITS_KEPT)
        while len(self._since_key) > _UNITS_KEPT or self._kept_bytes > _BYTES_KEPT:
            self._kept_bytes -= self._since_key.popleft()[2].packet.size

    def _pass(self, pictures: list[Picture]) -> Iterator[Picture]:
        for picture in pictures:
            order = picture.coded.order if picture.coded else -1
            while picture.key and self._since_key and self._since_key[0][0] < order:
                self._kept_bytes -= self._since_key.popleft()[2].packet.size
            if self._last is None and self._since_key:
                # What came before the first picture would swell the first second's bit rate.
                self._counted = max(self._counted, self._since_key[0][1])
            self._barren_units = 0
            if order in self._early:
                self._early.remove(order)
            else:
                self._last = picture
                yield picture


def _follows(last: Picture, picture: Picture) -> bool:
    if last.pts is None or picture.pts is None:
        return False
    return (picture.pts - last.pts) % (1 << 33) < 1.5 * last.duration
