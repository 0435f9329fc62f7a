"""Video from the bytes of a finite MPEG transport stream."""

from __future__ import annotations

import os
from collections.abc import Callable, Generator, Iterable
from typing import BinaryIO

import numpy as np

from rrvq_common.decode.payload_decoders import TransportDecoder
from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import PTS_MODULUS, unpack_pts
from rrvq_common.sources.container import SMALLEST_FRAME_BYTES
from rrvq_common.sources.source_spec import Source
from rrvq_common.transport.mpegts.packets import (
    PacketFramer,
    find_rhythm,
    read_headers,
    read_pids,
    whole_rhythm,
)

HEAD_BYTES = 1 << 14
READ_BYTES = 1 << 18
_PROBE_PACKETS = 10


def is_transport(head: bytes) -> bool:
    data = np.frombuffer(head[:HEAD_BYTES], np.uint8)
    rhythm = find_rhythm(data, _PROBE_PACKETS) or whole_rhythm(data)
    # Raw video of an even grey 0x47 has the rhythm too.
    return rhythm is not None and bool(np.mean(data == data[rhythm[0]]) < 0.25)


def read_transport(
    chunks: Iterable[bytes],
    source: Source,
    fallback: Callable[[], Iterable[Picture]] | None = None,
    *,
    motion: bool,
) -> Generator[Picture]:
    """The pictures of a transport stream. `fallback` reads one in which we find no video."""
    decoder = TransportDecoder(motion=motion, program=source.program)
    for data in chunks:
        yield from decoder.push(data)
    yield from decoder.flush()
    found = decoder.demultiplexer
    if found.video is None:
        if not fallback or source.program:
            raise RrvqError(f"{source.name} has no picture: {decoder.diagnosis()}")
        yield from fallback()
    elif not found.video_packets:
        raise RrvqError(f"{source.name} lists a video stream, but carries no packets of it")
    elif found.scrambled_packets > 0.9 * found.video_packets:
        raise RrvqError(f"the video in {source.name} is encrypted")


def count_frames(file: BinaryIO) -> int | None:
    """An estimate of a file's frames, from the time stamps near its two ends."""
    size = file.seek(0, os.SEEK_END)
    first, last = _stamps(file, 0), _stamps(file, max(size - 2 * READ_BYTES, 0))
    for pid in first.keys() & last.keys():
        steps = np.concatenate([np.diff(np.unique(stamps[pid])) for stamps in (first, last)])
        if len(steps):
            span = (max(last[pid]) - min(first[pid])) % PTS_MODULUS
            # Lost frames only lengthen a step, so a short one is the likelier duration.
            count = round(span / np.quantile(steps, 0.25, method="lower")) + 1
            return count if count <= size // SMALLEST_FRAME_BYTES else None
    return None


def _stamps(file: BinaryIO, at: int) -> dict[int, list[int]]:
    file.seek(at)
    packets = PacketFramer().push(file.read(2 * READ_BYTES))
    headers, pids = read_headers(packets), read_pids(packets)
    stamps: dict[int, list[int]] = {}
    for row in np.flatnonzero(headers.unit_start):
        pes = packets[row, headers.payload_at[row] :].tobytes()
        if len(pes) >= 14 and pes[:3] == b"\0\0\1" and pes[3] >> 4 == 0xE and pes[7] & 0x80:
            bits = int.from_bytes(pes[9:14])
            pts = unpack_pts(bits)
            stamps.setdefault(int(pids[row]), []).append(pts)
    return stamps
