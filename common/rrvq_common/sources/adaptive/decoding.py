"""Decodes successive segments, across lost ones, discontinuities and switches of rendition."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rrvq_common.decode.unit_decoder import UnitDecoder
from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.sources.adaptive.model import Decoded, Fetched, Segment
from rrvq_common.sources.adaptive.unpacking import (
    LOST_BYTES,
    Cut,
    Format,
    TransportRun,
    Unpacked,
    ended_by_loss,
    is_transport_segment,
    unpack_container,
)
from rrvq_common.transport.figures import BYTES, Figures, merged
from rrvq_common.transport.tap import show_unit

_UNITS_KEPT = 128
# B pictures put a picture up to so many frames from where it is decoded, in the usual structures.
_REORDERED_FRAMES = 8
_STEADY_SHARE = 0.8
# Old playlists give durations in whole seconds.
_ROUNDING_S = 0.5


@dataclass(frozen=True)
class _Origin:
    """A segment, and the earliest timestamp in it."""

    segment: Segment
    pts: int | None


class SegmentDecoder:
    """The whole way from fetched segments to pictures.

    What is lost is marked on the pictures as a lost datagram is. Pictures are decoded as they are
    taken, so exhaust each iterator before the next call.
    """

    def __init__(self, *, motion: bool = False, program: int | None = None) -> None:
        self._program = program
        self._units = UnitDecoder(motion=motion)
        self._format: Format | None = None
        self._run: TransportRun | None = None
        self._last: _Origin | None = None
        self._origins: deque[_Origin] = deque(maxlen=_UNITS_KEPT)
        self._stamps: deque[int | None] = deque(maxlen=_UNITS_KEPT)
        self._figures: Figures = {}
        self._zeros: Figures = {}
        self._order = 0
        self._next_s = 0.0
        self._lost = False
        self._problem: str | None = None

    @property
    def coded_pictures(self) -> int:
        return self._units.count

    @property
    def lost_since_s(self) -> float | None:
        """Where the pictures end on the timeline, if what follows them is known to be lost."""
        return self._next_s if self._lost and self._last else None

    def push(self, fetched: Fetched) -> Iterator[Decoded]:
        """The pictures that this segment completes. Its last few come with the next, or a pause."""
        segment, last = fetched.segment, self._last.segment if self._last else None
        if not fetched.data:
            self._lost = True
            return
        step_s = segment.start_s - last.end_s if last else 0
        slack_s = min(segment.duration_s, (last or segment).duration_s) / 2
        self._lost |= step_s > slack_s
        switched = last is not None and (segment.rendition != last.rendition or step_s < -slack_s)
        spliced = last is not None and (segment.epoch, segment.initialisation is None) != (
            last.epoch,
            last.initialisation is None,
        )
        is_transport = is_transport_segment(fetched.initialisation or fetched.data)
        if switched or spliced or not is_transport:
            yield from self._end_run()
        yield from self._take(
            fetched, is_transport=is_transport, switched=switched, spliced=spliced
        )

    def pause(self) -> Iterator[Decoded]:
        """The pictures that can be put out although no segment follows for now."""
        if self._run and (self._lost or self._run.demultiplexer.at_pes_end):
            yield from self._decode(self._run.release(), self._last)
        # After a loss no later picture can use the decoder's references, so it may be emptied.
        yield from self._drain() if self._lost else self._placed(self._units.pause())

    def flush(self) -> Iterator[Decoded]:
        yield from self._end_run()
        self._units.position = self._units.read_bytes
        yield from self._drain()

    def take_figures(self) -> Figures:
        """The figures that no picture has carried yet."""
        self._units.position = self._units.read_bytes
        return self._take_figures() if self._last else {}

    def diagnosis(self) -> str | None:
        """Why no picture comes, as far as the segments tell."""
        return self._problem or self._units.diagnosis()

    def _take(
        self, fetched: Fetched, *, is_transport: bool, switched: bool, spliced: bool
    ) -> Iterator[Decoded]:
        run = self._run
        held, held_whole = bool(run and run.holds_unit), bool(run and run.demultiplexer.at_pes_end)
        unpacked = self._unpack(fetched, is_transport=is_transport)
        cuts, short = unpacked.cuts, unpacked.short or fetched.fault is not None
        if short and self._run:
            whole = self._run.demultiplexer.at_pes_end and not unpacked.short
            cuts += [ended_by_loss(cut, whole=whole) for cut in self._run.release()]
        earlier, cuts = cuts[:held], cuts[held:]
        if not (earlier or cuts or (self._run and self._run.holds_unit and not held)):
            self._lost = True
            return
        stamps = [cut.unit.packet.pts for cut in cuts]
        before = [*self._stamps, *(cut.unit.packet.pts for cut in earlier)]
        jumped = not (switched or spliced) and self._has_jumped(fetched.segment, stamps)
        lost = self._lost or (not (switched or spliced or jumped) and _lacks_frames(before, stamps))
        if jumped:
            # Either a discontinuity lacks its tag, or a cache has sent another segment's bytes.
            cuts = [cut._replace(unit=replace(cut.unit, seam=True)) for cut in cuts]
        if lost and not held_whole and not self._lost:
            earlier = [ended_by_loss(cut, whole=False) for cut in earlier]
        yield from self._decode(earlier, self._last)
        # An advert's cue may stand in the midst of one encoding, whose pictures refer across it.
        if switched or (spliced and not _runs_on(before, stamps)):
            yield from self._drain()
        if lost and cuts and self._last:
            cuts[0] = _begun_by_loss(cuts[0])
        self._lost = short or (lost and not cuts)
        self._last = _Origin(fetched.segment, _earliest(stamps))
        yield from self._decode(cuts, self._last)

    def _has_jumped(self, segment: Segment, stamps: Sequence[int | None]) -> bool:
        """Whether a segment's clock is not where the playlist's times put it."""
        last, first = self._last, _earliest(stamps)
        if last is None or last.pts is None or first is None:
            return False
        stamped_s = ticks_between(last.pts, first) / CLOCK_HZ
        return stamped_s <= 0 or stamped_s > segment.start_s - last.segment.start_s + _ROUNDING_S

    def _unpack(self, fetched: Fetched, *, is_transport: bool) -> Unpacked:
        start_bytes, data = self._units.read_bytes, fetched.data
        if not is_transport:
            unpacked = unpack_container(fetched.initialisation, data, start_bytes)
            self._problem = None if unpacked.cuts else "its segments hold no video that can be read"
            for form, unit in unpacked.cuts:
                show_unit(*form, unit.packet)
        else:
            if self._run is None:
                self._run, data = (
                    TransportRun(self._program, start_bytes),
                    (fetched.initialisation + data),
                )
            unpacked = self._run.push(data)
            self._problem = self._run.demultiplexer.diagnosis()
        self._units.read_bytes += len(data)
        return unpacked

    def _end_run(self) -> Iterator[Decoded]:
        if run := self._run:
            yield from self._decode(run.finish(), self._last)
            self._figures, self._run = merged(self._figures, run.take_figures(math.inf)), None
            # The pictures that the decoder still holds came by MPEG-TS too.
            self._zeros = dict.fromkeys(self._figures, 0.0)

    def _drain(self) -> Iterator[Decoded]:
        if self._format:
            yield from self._placed(self._units.flush())
        self._format, self._zeros = None, {}
        self._stamps.clear()

    def _decode(self, cuts: Iterable[Cut], origin: _Origin | None) -> Iterator[Decoded]:
        if origin is None:
            return
        for form, unit in cuts:
            if form != self._format:
                yield from self._drain()
                self._units.begin(*form)
                self._format, self._order = form, 0
            self._order += 1
            self._origins.append(origin)
            self._stamps.append(unit.packet.pts)
            yield from self._placed(self._units.push([unit]))

    def _placed(self, pictures: Iterable[Picture]) -> Iterator[Decoded]:
        for picture in pictures:
            back = self._order - picture.coded.order if picture.coded else 1
            origin = self._origins[-min(back, len(self._origins))]
            segment = origin.segment
            time_s = min(max(self._next_s, segment.start_s), segment.end_s)
            if picture.pts is not None and origin.pts is not None:
                offset_s = ticks_between(origin.pts, picture.pts) / CLOCK_HZ
                # A clock may jump without a tag, and a duration may be declared wrongly.
                if -1 < offset_s < segment.duration_s + 1:
                    time_s = segment.start_s + offset_s
            self._next_s = time_s + picture.duration / CLOCK_HZ
            yield Decoded(replace(picture, transport=self._take_figures()), segment, time_s)

    def _take_figures(self) -> Figures:
        figures, self._figures = self._figures, self._zeros
        if self._run:
            figures = merged(figures, self._run.take_figures(self._units.position))
        return {**figures, BYTES: self._units.take_bytes()}


def _begun_by_loss(cut: Cut) -> Cut:
    gaps = cut.unit.gaps or ()
    if gaps and gaps[0][0] == 0:
        return cut
    return cut._replace(unit=replace(cut.unit, gaps=((0, LOST_BYTES), *gaps)))


def _earliest(stamps: Sequence[int | None]) -> int | None:
    known = [each for each in stamps[: 2 * _REORDERED_FRAMES] if each is not None]
    return min(known, key=lambda each: ticks_between(known[0], each), default=None)


def _runs_on(before: Sequence[int | None], after: Sequence[int | None]) -> bool:
    """Whether the clock of one segment goes on in the next."""
    last, first = _earliest(before[-1:]), _earliest(after)
    return last is not None and first is not None and 0 < ticks_between(last, first) < CLOCK_HZ / 2


def _lacks_frames(before: Sequence[int | None], after: Sequence[int | None]) -> bool:
    """Whether video at a steady rate has a hole where two segments meet.

    Packet counters cannot show that: many packagers begin them anew in each segment.
    """
    after = after[: 2 * _REORDERED_FRAMES]
    known = [each for each in (*before, *after) if each is not None]
    if len(before) < _REORDERED_FRAMES or not after or len(known) < len(before) + len(after):
        return False
    times = np.array([ticks_between(known[0], each) for each in known])
    old, new = times[: len(before)], times[len(before) :]
    steps = np.diff(np.sort(old))
    usual = np.median(steps)
    if usual <= 0 or np.mean(abs(steps - usual) < usual / 10) < _STEADY_SHARE:
        return False
    # Only up to the new segment's first picture, as later ones may still be to come.
    joint = np.sort(times[(times >= old[-1] - usual) & (times <= new.min())])
    return bool(np.diff(joint).max(initial=0) > 1.5 * usual)
