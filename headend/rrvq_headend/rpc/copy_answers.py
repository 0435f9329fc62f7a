"""The answers that only a receiver of a copy asks for."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable

import numpy as np

from rrvq_common import wire
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference import announcement
from rrvq_common.reference.seeking import MOST_OFFSET_FRAMES, MOST_PICTURES, Place, seek
from rrvq_common.reference.signature import COARSE, SIXTEENTHS
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_headend.channels.channel import Reference
from rrvq_headend.channels.signing import Signatures
from rrvq_headend.rpc.limits import Account

_POLL_S = 0.05
# In a file that is still being signed, a better place may lie this many frames further on.
_READ_BEYOND_FRAMES = 300


def asked_for(channel: Reference) -> Signatures:
    if channel.signatures is None:
        raise ValueError("the channel has no signatures")
    channel.signatures.ask()
    return channel.signatures


async def signed(channel: Reference, query: pb.AnnounceQuery, progress: pb.Progress) -> pb.Answer:
    """An announcement with signatures. Live frames from before anyone asked have none."""
    signatures, count = asked_for(channel), min(query.at_most, wire.MAX_ANNOUNCED_FRAMES)
    await _until(
        lambda: not signatures.behind or len(signatures.run[1]) >= query.first + count,
        query.wait_ms,
    )
    behind, (first, rows) = signatures.behind, signatures.run
    if behind:
        progress, count = pb.PROGRESS_READING, min(count, len(rows) - query.first)
    frames = [
        frame._replace(signature=rows["signature"][frame.frame - first].tobytes())
        if 0 <= frame.frame - first < len(rows)
        else frame
        for frame in channel.archive.announced(query.first, max(0, count))
    ]
    packed = announcement.pack(frames) if frames else pb.Announcement(first=query.first)
    packed.absent = bool(not frames and channel.recorder and channel.recorder.absent)
    packed.progress = progress
    return pb.Answer(announce=packed)


async def sought(channel: Reference, query: pb.SeekQuery, account: Account) -> pb.Sought:
    pictures, offsets = _run_of(query)
    signatures, live = asked_for(channel), channel.recorder is not None

    def reading() -> bool:
        return signatures.behind or channel.progress == pb.PROGRESS_READING

    if query.wait_ms:
        # Each look costs a search, so it waits for a good many new frames.
        goal = _end(channel, signatures) + (_READ_BEYOND_FRAMES if len(offsets) and not live else 1)
        await _until(
            lambda: _end(channel, signatures) >= goal or not (live or reading()), query.wait_ms
        )
    found = pb.Sought(progress=pb.PROGRESS_READING if reading() else channel.progress)
    first, rows = signatures.run
    rows = rows[: max(0, channel.archive.end - first)]
    found.end, found.age_ms = first + len(rows), round(min(1000 * channel.age_s, 2**31))
    near = query.near if query.HasField("near") else found.end * live
    near = min(max(near - first, 0), len(rows) - 1)
    for frame in channel.archive.announced(first + near, 1) if len(rows) else ():
        found.width, found.height, found.duration = frame.width, frame.height, frame.duration
        found.interlaced = bool(rows["interlaced"][near])
        found.signed_ms = min(1000 * len(rows) * frame.duration // CLOCK_HZ, 2**31)
    if len(offsets):
        async with account.turn():
            place, took_s = await asyncio.to_thread(_timed_seek, rows, pictures, offsets, near)
        account.worked_since(time.thread_time() - took_s)
        if place and _is_final(place, first, len(rows) - int(offsets[-1]), found.progress):
            found.frame, found.ambiguous = first + place.frame, place.ambiguous
    return found


def sketched(channel: Reference, query: pb.SketchQuery) -> pb.Sketch:
    first, rows = asked_for(channel).run
    if not 0 <= query.frame - first < len(rows):
        return pb.Sketch()
    row = rows[query.frame - first]
    cells = row["sketch"][: row["cells"]].tobytes()
    return pb.Sketch(cells=cells, interlaced=bool(row["interlaced"]))


def _run_of(query: pb.SeekQuery) -> tuple[np.ndarray, np.ndarray]:
    count = len(query.offsets)
    if count > MOST_PICTURES or len(query.coarse) != 2 * COARSE * count:
        raise ValueError(f"a search has up to {MOST_PICTURES} pictures, of {COARSE} values each")
    offsets = np.array(query.offsets, np.int64)
    if count and (offsets[0] or offsets[-1] > MOST_OFFSET_FRAMES or (np.diff(offsets) < 0).any()):
        raise ValueError(f"a search's offsets rise from 0 to at most {MOST_OFFSET_FRAMES}")
    values = np.frombuffer(query.coarse, "<i2").reshape(count, COARSE)
    return values.astype(np.float32) / SIXTEENTHS, offsets


def _timed_seek(
    rows: np.ndarray, pictures: np.ndarray, offsets: np.ndarray, near: int
) -> tuple[Place | None, float]:
    started_s = time.thread_time()
    place = seek(np.ascontiguousarray(rows["coarse"]), pictures, offsets, near)
    return place, time.thread_time() - started_s


def _is_final(place: Place, first: int, places: int, progress: pb.Progress) -> bool:
    """The best place at an end of the signed frames may only be the nearest to the true one."""
    if progress == pb.PROGRESS_READING:
        return place.frame < places - _READ_BEYOND_FRAMES
    at_edge = progress == pb.PROGRESS_LIVE and place.frame == places - 1
    return place.ambiguous or not (at_edge or (first > 0 and place.frame == 0))


def _end(channel: Reference, signatures: Signatures) -> int:
    first, rows = signatures.run
    return min(channel.archive.end, first + len(rows))


async def _until(ready: Callable[[], bool], wait_ms: int) -> None:
    due_s = time.monotonic() + min(wait_ms, wire.MAX_WAIT_MS) / 1000
    while not ready() and time.monotonic() < due_s:
        await asyncio.sleep(_POLL_S)
