"""Checks a headend's answer against its query, before anything is built on it."""

from __future__ import annotations

from rrvq_common.media.synopsis import SYNOPSIS_BYTES
from rrvq_common.media.timestamps import CLOCK_HZ, PTS_MODULUS
from rrvq_common.reference.announcement import SIGNATURE_BYTES
from rrvq_common.reference.projections import SAMPLED_BLOCKS, SAMPLED_PROJECTIONS
from rrvq_common.results.codec import START_RANGE
from rrvq_common.v1 import reference_pb2 as pb

MAX_FRAME = 1 << 48
SIDES = range(2, 8193)
MAX_PIXELS = 8192 * 4352
# The range that a decoder gives its frames, so a sound headend announces no other.
DURATIONS = range(CLOCK_HZ // 300, 10 * CLOCK_HZ + 1)
_PROGRESS = (pb.PROGRESS_LIVE, pb.PROGRESS_READING, pb.PROGRESS_ENDED)


def fault(query: pb.Query, answer: pb.Answer) -> str | None:
    """What is wrong with the answer, if anything. `Scheme` checks a description."""
    kind = query.WhichOneof("kind")
    if answer.WhichOneof("kind") != kind:
        return "it answered what was not asked"
    if kind == "locate":
        return _location_fault(answer.locate)
    if kind == "announce":
        return _announcement_fault(query.announce, answer.announce)
    if kind == "record" and len(answer.record.states) > query.record.seconds:
        return "it sent more of its record than was asked for"
    if kind == "segments":
        return _segments_fault(answer.segments)
    if kind == "seek":
        return _sought_fault(answer.seek)
    if kind == "ladder":
        return _syndrome_fault(query.ladder, answer.ladder)
    return None


def stalled_at(answer: pb.Answer) -> int | None:
    """How far the headend has read its file, if the answer only says to ask again."""
    if answer.locate.progress == pb.PROGRESS_READING and not answer.locate.HasField("frame"):
        return answer.locate.end
    if answer.announce.progress == pb.PROGRESS_READING and not answer.announce.digests:
        return answer.announce.first
    if answer.seek.progress == pb.PROGRESS_READING and not answer.seek.HasField("frame"):
        return answer.seek.end
    return None


def _location_fault(found: pb.Location) -> str | None:
    beyond = found.end > MAX_FRAME or (found.HasField("frame") and found.frame >= found.end)
    if beyond or found.progress not in _PROGRESS:
        return "it located a frame that it cannot have"
    if len(found.sample) > 2 * SAMPLED_BLOCKS * SAMPLED_PROJECTIONS:
        return "it sent too long a sample"
    return None


def _sought_fault(found: pb.Sought) -> str | None:
    if found.end > MAX_FRAME or found.frame > found.end or found.progress not in _PROGRESS:
        return "it located a frame that it cannot have"
    return _form_fault(found) if found.width else None


def _form_fault(sent: pb.Announcement | pb.Sought) -> str | None:
    if sent.width not in SIDES or sent.height not in SIDES or sent.width * sent.height > MAX_PIXELS:
        return f"it announced pictures of {sent.width}x{sent.height}"
    if sent.duration not in DURATIONS:
        return f"it announced frames that last {sent.duration / CLOCK_HZ:g} s"
    return None


def _announcement_fault(query: pb.AnnounceQuery, sent: pb.Announcement) -> str | None:
    count = len(sent.digests)
    if count > query.at_most or sent.first < query.first or sent.progress not in _PROGRESS:
        return "it announced other frames than were asked for"
    if not count:
        return None
    if len(sent.motion) != count or len(sent.pts_offsets) not in (0, count - 1):
        return "it announced lists of unequal lengths"
    if len(sent.lineages) not in (0, count) or not 0 <= sent.time_ms < 500 * START_RANGE[1]:
        return "it announced impossible lineages or times"
    if len(sent.synopses) not in (0, count * SYNOPSIS_BYTES):
        return "it announced lists of unequal lengths"
    if len(sent.signatures) not in (0, count * SIGNATURE_BYTES):
        return "it announced lists of unequal lengths"
    if found := _form_fault(sent):
        return found
    longer = sent.duration_offsets
    if len(longer) not in (0, count) or any(sent.duration + n not in DURATIONS for n in longer):
        return "it announced impossible durations"
    if any(abs(offset) > PTS_MODULUS for offset in sent.pts_offsets):
        return "it announced impossible timestamps"
    return None


def _segments_fault(sent: pb.Segments) -> str | None:
    for segment in sent.segments:
        for frames in segment.frames:
            if found := _announcement_fault(pb.AnnounceQuery(at_most=len(frames.digests)), frames):
                return found
        count = sum(len(frames.digests) for frames in segment.frames)
        if len(segment.psnr) > count or not 0 <= segment.vmaf <= 100:
            return "it sent an impossible quality for a rendition"
    return None


def _syndrome_fault(query: pb.LadderQuery, sent: pb.LadderBytes) -> str | None:
    gone, lengths = set(sent.gone), query.lengths
    size = sum(length for index, length in enumerate(lengths) if index not in gone)
    if len(sent.data) != size or any(index >= len(lengths) for index in gone):
        return "it sent other bytes than were asked for"
    return None
