"""One rendition of a presentation as a plain source of video, with no choice by throughput."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.media.timeline import DARK_S
from rrvq_common.sources.adaptive.decoding import SegmentDecoder
from rrvq_common.sources.adaptive.model import Fault, Fetched, Rendition, Segment, Unplayable
from rrvq_common.sources.adaptive.pacing import CueDecoder, follow
from rrvq_common.sources.adaptive.presentation import Presentation, open_presentation
from rrvq_common.sources.adaptive.presented import Presented
from rrvq_common.sources.files import finite_video
from rrvq_common.sources.live import live_video
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.trust import Untrusted
from rrvq_common.sources.video import Video
from rrvq_common.sources.web_client import WebError

_MOST_WARNINGS = 10
# A server that has gone would otherwise be asked for each of thousands of segments.
_MOST_FAILURES_IN_A_ROW = 30
# Sound often outlasts video by a moment, for which a template then names one segment too many.
_LEAST_LOST_ENDING_S = 0.25
log = logging.getLogger(__name__)


def open_on_disk(source: Source, *, motion: bool, whole: bool = False) -> Video | Presented | None:
    """The video of a playlist or manifest on a disk, or None if the file is neither."""
    try:
        presentation = open_presentation(source)
    except (Unplayable, Untrusted, WebError) as error:
        raise RrvqError(f"cannot open {source.name}: {error}") from None
    if presentation is None:
        return None
    if whole:
        return Presented(source, presentation, live=source.live)
    if not source.live:
        return finite_video(read_finite(presentation, source, motion=motion), source)
    decoder = partial(CueDecoder, motion=motion, program=source.program)
    video = live_video(source.name, partial(follow, presentation), decoder, ticks=True)
    video.on_close(presentation.close)
    return video


def read_finite(
    presentation: Presentation, source: Source, *, motion: bool
) -> Generator[Picture | SignalLoss]:
    """The pictures of the default rendition, as fast as they can be had."""
    decoder = SegmentDecoder(motion=motion, program=source.program)
    whole = WholeRendition(presentation, presentation.default, source.name, decoder)
    with closing(presentation):
        for fetched in whole:
            yield from (each.picture for each in decoder.push(fetched))
        yield from (each.picture for each in decoder.flush())
    whole.conclude()
    yield from whole.lost_ending()


class WholeRendition:
    """All the segments of a finished rendition, which the caller gives to the `decoder`."""

    def __init__(
        self, presentation: Presentation, rendition: Rendition, name: str, decoder: SegmentDecoder
    ) -> None:
        self._presentation, self._rendition = presentation, rendition
        self._name = name
        self._decoder = decoder
        self._problems: list[str] = []
        self._told = self._in_a_row = 0
        self._end_s = 0.0

    def __iter__(self) -> Iterator[Fetched]:
        try:
            for segment in _all_segments(self._presentation, self._rendition):
                fetched = self._presentation.fetch(segment)
                if fetched.fault and fetched.fault is not Fault.GAP:
                    self._problems.append(f"segment {segment.number}: {fetched.problem}")
                self._in_a_row = 0 if fetched.data else self._in_a_row + (not segment.gap)
                self._end_s = self._end_s if segment.gap else segment.end_s
                yield fetched
                self._warn()
                if self._in_a_row == _MOST_FAILURES_IN_A_ROW:
                    break
        except (Unplayable, Untrusted, WebError) as error:
            raise RrvqError(f"cannot read {self._name}: {error}") from None

    def conclude(self) -> None:
        """Once all is decoded: raise if there was no picture, and otherwise tell of what failed."""
        name, problems = self._name, self._problems
        if not self._decoder.coded_pictures:
            cause = next(iter(problems), self._decoder.diagnosis() or "it lists no segments")
            raise RrvqError(f"{name} has no picture: {cause}")
        self._warn()
        if self._in_a_row == _MOST_FAILURES_IN_A_ROW:
            log.warning("%s is read only in part: %d segments in a row fail", name, self._in_a_row)
        elif len(problems) > _MOST_WARNINGS:
            log.warning("%s: %d segments in all did not arrive whole", name, len(problems))

    def lost_ending(self) -> Iterator[SignalLoss]:
        """Once all is decoded: the loss of the last segments, which no later picture can show."""
        since_s = self._decoder.lost_since_s
        given_up = self._in_a_row == _MOST_FAILURES_IN_A_ROW
        if since_s is not None and self._end_s - since_s > _LEAST_LOST_ENDING_S and not given_up:
            # A receiver leaves a loss's last moments to the picture that ends it, and none will.
            yield SignalLoss(since_s, self._end_s + DARK_S - 0.001)

    def _warn(self) -> None:
        if self._decoder.coded_pictures:
            for problem in self._problems[self._told : _MOST_WARNINGS]:
                log.warning("%s: %s", self._name, problem)
            self._told = len(self._problems)


def _all_segments(presentation: Presentation, rendition: Rendition) -> Iterator[Segment]:
    """Each segment from the first. A playlist without an end is followed while it grows."""
    listing, edge_s = presentation.listing(rendition), -math.inf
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
        listing = presentation.listing(rendition)
