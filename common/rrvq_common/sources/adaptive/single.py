"""One rendition of a presentation as a plain source of video, with no choice by throughput."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Generator, Iterator
from functools import partial

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Fault, Segment, Unplayable
from rrvq_common.sources.adaptive.pacing import CueDecoder, follow
from rrvq_common.sources.adaptive.presentation import Presentation, open_presentation
from rrvq_common.sources.files import finite_video
from rrvq_common.sources.live import live_video
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.trust import Untrusted
from rrvq_common.sources.video import Video
from rrvq_common.sources.web_client import WebError

_MOST_WARNINGS = 10
# A server that has gone would otherwise be asked for each of thousands of segments.
_MOST_FAILURES_IN_A_ROW = 30
log = logging.getLogger(__name__)


def open_on_disk(source: Source, *, motion: bool) -> Video | None:
    """The video of a playlist or manifest on a disk, or None if the file is neither."""
    try:
        presentation = open_presentation(source)
    except (Unplayable, Untrusted, WebError) as error:
        raise RrvqError(f"cannot open {source.name}: {error}") from None
    if presentation is None:
        return None
    if not source.live:
        return finite_video(read_finite(presentation, source, motion=motion), source)
    decoder = partial(CueDecoder, motion=motion, program=source.program)
    video = live_video(source.name, partial(follow, presentation), decoder, ticks=True)
    video.on_close(presentation.close)
    return video


def read_finite(presentation: Presentation, source: Source, *, motion: bool) -> Generator[Picture]:
    """The pictures of the first listed rendition, as fast as they can be had."""
    decoder = SegmentDecoder(motion=motion, program=source.program)
    problems: list[str] = []
    told = in_a_row = 0
    try:
        for segment in _all_segments(presentation):
            fetched = presentation.fetch(segment)
            if fetched.fault and fetched.fault is not Fault.GAP:
                problems.append(f"segment {segment.number}: {fetched.problem}")
            in_a_row = 0 if fetched.data else in_a_row + (not segment.gap)
            yield from (each.picture for each in decoder.push(fetched))
            if decoder.coded_pictures:
                for problem in problems[told:_MOST_WARNINGS]:
                    log.warning("%s: %s", source.name, problem)
                told = len(problems)
            if in_a_row == _MOST_FAILURES_IN_A_ROW:
                break
        yield from (each.picture for each in decoder.flush())
    except (Unplayable, Untrusted, WebError) as error:
        raise RrvqError(f"cannot read {source.name}: {error}") from None
    finally:
        presentation.close()
    if not decoder.coded_pictures:
        cause = decoder.diagnosis() or next(iter(problems), "it lists no segments")
        raise RrvqError(f"{source.name} has no picture: {cause}")
    if in_a_row == _MOST_FAILURES_IN_A_ROW:
        log.warning("%s is read only in part: %d segments in a row fail", source.name, in_a_row)
    elif len(problems) > _MOST_WARNINGS:
        log.warning("%s: %d segments in all did not arrive whole", source.name, len(problems))


def _all_segments(presentation: Presentation) -> Iterator[Segment]:
    """Each segment from the first. A playlist without an end is followed while it grows."""
    listing, edge_s = presentation.listing(presentation.default), -math.inf
    grown_s = time.monotonic()
    while True:
        if fresh := [each for each in listing.segments if each.middle_s > edge_s]:
            yield from fresh
            edge_s, grown_s = listing.edge_s, time.monotonic()
        elif time.monotonic() - grown_s > 1.5 * listing.target_s:
            return
        if listing.ended:
            return
        time.sleep(0 if fresh else listing.refresh_s)
        listing = presentation.listing(presentation.default)
