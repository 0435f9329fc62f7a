"""What the headend tells every receiver about a frame, and its form on the wire."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, takewhile

from rrvq_common.media.timestamps import PTS_MODULUS, ticks_between
from rrvq_common.v1 import reference_pb2 as pb


@dataclass(frozen=True, slots=True)
class Announced:
    frame: int
    digest: int
    pts: int
    duration: int
    width: int
    height: int
    motion: int = 0
    doubtful: bool = False
    pause_s: float = 0


def pack(frames: Sequence[Announced]) -> pb.Announcement:
    """As many of the leading frames as fit one message."""
    head = frames[0]
    frames = [head, *takewhile(lambda f: _form(f) == _form(head) and not f.pause_s, frames[1:])]
    offsets = [ticks_between(a.pts, b.pts) - head.duration for a, b in pairwise(frames)]
    return pb.Announcement(
        first=head.frame,
        width=head.width,
        height=head.height,
        duration=head.duration,
        first_pts=head.pts,
        pts_offsets=offsets if any(offsets) else (),
        digests=[frame.digest for frame in frames],
        motion=bytes(frame.motion for frame in frames),
        doubtful=head.doubtful,
        pause_ms=min(round(1000 * head.pause_s), 2**32 - 1),
    )


def _form(frame: Announced) -> tuple[int, ...]:
    return frame.width, frame.height, frame.duration, frame.doubtful


def unpack(message: pb.Announcement) -> list[Announced]:
    if not message.digests:
        return []
    offsets = message.pts_offsets or [0] * (len(message.digests) - 1)
    times = accumulate((message.duration + o for o in offsets), initial=message.first_pts)
    return [
        Announced(
            message.first + index,
            digest,
            pts % PTS_MODULUS,
            message.duration,
            message.width,
            message.height,
            motion,
            message.doubtful,
            0 if index else message.pause_ms / 1000,
        )
        for index, (digest, pts, motion) in enumerate(
            zip(message.digests, times, message.motion, strict=True)
        )
    ]
