"""The receiver's partial copies of syndrome streams, and the rounds in which they grow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rrvq_common import wire
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.ldpca import WORD_BYTES
from rrvq_common.reference.syndrome_stream import CHECKSUM_BYTES, Codeword, checksum
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.client.link import Link, Pending


class SyndromeStream:
    """What has arrived of one syndrome stream. `gone` says that the rest never will."""

    def __init__(self, announced: Announced, word: Codeword) -> None:
        self.announced = announced
        self.word = word
        self.gone = False
        self._head = bytearray()
        self._plain = bytearray()

    @property
    def syndrome_bytes(self) -> int:
        return max(0, len(self._head) - CHECKSUM_BYTES)

    @property
    def fetched_bytes(self) -> int:
        return len(self._head) + len(self._plain)

    @property
    def syndromes(self) -> np.ndarray:
        return np.frombuffer(bytes(self._head[CHECKSUM_BYTES:]), "<u2")

    @property
    def has_plain(self) -> bool:
        return bool(self._plain)

    def plain_values(self) -> np.ndarray | None:
        values = self.word.from_plain(bytes(self._plain))
        return values if self.confirms(values) else None

    def confirms(self, values: np.ndarray) -> bool:
        expected = checksum(self.word.to_plain(values), self.announced.digest)
        return self._head[:CHECKSUM_BYTES] == expected

    def up_to(self, syndrome_bytes: int) -> list[Range]:
        """The ranges to fetch for so many bytes of syndromes.

        If the stream has fewer than that, they fetch its plain values instead.
        """
        have = len(self._head)
        # Half a syndrome word is of no use.
        syndrome_bytes += syndrome_bytes % WORD_BYTES
        if syndrome_bytes <= self.word.syndrome_bytes:
            return [Range(self, have, CHECKSUM_BYTES + syndrome_bytes - have)]
        plain = Range(self, CHECKSUM_BYTES + self.word.syndrome_bytes, self.word.plain_bytes)
        return [plain] if have else [*self.up_to(0), plain]

    def receive(self, start: int, data: bytes) -> None:
        is_plain = start >= CHECKSUM_BYTES + self.word.syndrome_bytes
        (self._plain if is_plain else self._head).extend(data)


@dataclass(frozen=True)
class Range:
    """A run of bytes of one syndrome stream, to be fetched."""

    stream: SyndromeStream
    start: int
    length: int

    @property
    def rendition(self) -> int | None:
        return self.stream.announced.rendition


class Fetcher:
    """The sender of rounds of ranges. The receiver works on while a round is under way."""

    def __init__(self, link: Link) -> None:
        self._link = link
        self._under_way: list[tuple[list[Range], Pending]] = []

    def send(self, ranges: list[Range]) -> None:
        batch: list[Range] = []
        size = 0
        for wanted in ranges:
            size += wanted.length
            # The headend refuses a query beyond either limit.
            full = len(batch) == wire.MAX_SYNDROME_RANGES or size > wire.MAX_SYNDROME_BYTES
            if full or (batch and batch[0].rendition != wanted.rendition):
                self._post(batch)
                batch, size = [], wanted.length
            batch.append(wanted)
        if batch:
            self._post(batch)

    def collect(self) -> None:
        """Wait for the round under way, and hand its bytes to their syndrome streams."""
        for ranges, pending in self._under_way:
            answer = self._link.wait(pending)
            gone = set(answer.ladder.gone if answer else range(len(ranges)))
            data = answer.ladder.data if answer else b""
            offset = 0
            for index, wanted in enumerate(ranges):
                if index in gone:
                    wanted.stream.gone = True
                else:
                    wanted.stream.receive(wanted.start, data[offset : offset + wanted.length])
                    offset += wanted.length
        self._under_way.clear()

    def _post(self, ranges: list[Range]) -> None:
        # "Ladder" is the wire's name for a syndrome stream. Frames go as differences, which take
        # fewer bytes.
        query = pb.LadderQuery(
            frames=np.diff([r.stream.announced.frame for r in ranges], prepend=0).tolist(),
            parts=[r.stream.word.part for r in ranges],
            starts=[r.start for r in ranges],
            lengths=[r.length for r in ranges],
        )
        pending = self._link.post(pb.Query(ladder=query, rendition=ranges[0].rendition))
        self._under_way.append((ranges, pending))
