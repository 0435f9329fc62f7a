"""What the headend tells every receiver about a frame, and its form on the wire."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise, takewhile
from typing import NamedTuple

from rrvq_common.media.synopsis import SYNOPSIS_BYTES
from rrvq_common.media.timestamps import CLOCK_HZ, PTS_MODULUS, ticks_between
from rrvq_common.results.origin import Condition
from rrvq_common.v1 import reference_pb2 as pb

SIGNATURE_BYTES = 16
# Any other condition is sent as `doubtful` alone, which is all that the first release knows.
_NUMBERS = {Condition.SUSPECT: pb.CONDITION_SUSPECT, Condition.DAMAGED: pb.CONDITION_DAMAGED}
_CONDITIONS = {number: condition for condition, number in _NUMBERS.items()}
_CONDITIONS[pb.CONDITION_GRAIN] = Condition.WHOLE


class Announced(NamedTuple):
    """One frame of the reference.

    `pause_s` is for how long before it the headend had no frame. `time_s` is when a live headend
    had it, in Unix time. `lineage` and `coded_digest` are those of its `Ancestry`: a receiver asks
    for the first only when it needs one, and the second never leaves the headend. Nor does `grain`,
    which is the picture's.
    """

    frame: int
    digest: int
    pts: int
    duration: int
    width: int
    height: int
    motion: int = 0
    condition: Condition = Condition.WHOLE
    pause_s: float = 0
    time_s: float | None = None
    lineage: int | None = None
    coded_digest: int | None = None
    grain: bool = False
    # Its rendition's place in the channel's description, at a receiver that names one.
    rendition: int | None = None
    # For a receiver of a copy, if the headend has signed the frame.
    signature: bytes = b""
    # For a light receiver: a `Synopsis`, if the frame has a trail.
    synopsis: bytes = b""


def pack(
    frames: Sequence[Announced], *, with_lineages: bool = False, with_synopses: bool = False
) -> pb.Announcement:
    """As many of the leading frames as fit one message."""
    head = frames[0]
    form = _form(head)
    frames = [head, *takewhile(lambda f: _form(f) == form and not f.pause_s, frames[1:])]
    duration = round(sum(frame.duration for frame in frames) / len(frames))
    offsets = [ticks_between(a.pts, b.pts) - duration for a, b in pairwise(frames)]
    longer = [frame.duration - duration for frame in frames]
    condition = _NUMBERS.get(head.condition)
    if head.condition is Condition.WHOLE and any(frame.grain for frame in frames):
        condition = pb.CONDITION_GRAIN
    return pb.Announcement(
        first=head.frame,
        width=head.width,
        height=head.height,
        duration=duration,
        duration_offsets=longer if any(longer) else (),
        first_pts=head.pts,
        pts_offsets=offsets if any(offsets) else (),
        digests=[frame.digest for frame in frames],
        motion=bytes(frame.motion for frame in frames),
        doubtful=head.condition is not Condition.WHOLE or condition is not None,
        pause_ms=min(round(1000 * head.pause_s), 2**32 - 1),
        condition=condition,
        time_ms=None if head.time_s is None else round(1000 * head.time_s),
        lineages=[frame.lineage or 0 for frame in frames] if with_lineages else (),
        signatures=b"".join(frame.signature for frame in frames),
        synopses=b"".join(frame.synopsis for frame in frames) if with_synopses else b"",
    )


def _form(frame: Announced) -> tuple[object, ...]:
    return frame.width, frame.height, frame.condition, len(frame.signature), len(frame.synopsis)


def unpack(message: pb.Announcement) -> list[Announced]:
    count, duration = len(message.digests), message.duration
    if not count:
        return []
    steps = [duration + offset for offset in message.pts_offsets or [0] * (count - 1)]
    stamps = accumulate(steps, initial=message.first_pts)
    times: Sequence[float | None] = [None] * count
    if message.HasField("time_ms"):
        # No time passes in a splice.
        passed_s = ((step if 0 < step < CLOCK_HZ else duration) / CLOCK_HZ for step in steps)
        times = list(accumulate(passed_s, initial=message.time_ms / 1000))
    doubt = _CONDITIONS.get(message.condition, Condition.UNSURE)
    first, size = message.first, (message.width, message.height)
    condition, pause_s = doubt if message.doubtful else Condition.WHOLE, message.pause_ms / 1000
    columns = message.digests, stamps, message.motion, times, message.lineages or [0] * count
    longer = message.duration_offsets or [0] * count
    signatures, synopses = message.signatures, message.synopses
    return [
        Announced(
            first + index,
            digest,
            pts % PTS_MODULUS,
            duration + longer[index],
            *size,
            motion,
            condition,
            0 if index else pause_s,
            time_s,
            lineage or None,
            signature=signatures[index * SIGNATURE_BYTES : (index + 1) * SIGNATURE_BYTES],
            synopsis=synopses[index * SYNOPSIS_BYTES : (index + 1) * SYNOPSIS_BYTES],
        )
        for index, (digest, pts, motion, time_s, lineage) in enumerate(zip(*columns, strict=True))
    ]
