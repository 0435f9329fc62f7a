"""A player's events in, slots out: its pictures, its stalls, and the frames that it lacks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

from rrvq_common.media.ordering import Ordering
from rrvq_common.media.picture import Health
from rrvq_common.media.timeline import DARK_S, JITTER_S, second_of
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Comparison, Condition, Reception
from rrvq_receiver.alignment.adaptive.anchoring import Anchor
from rrvq_receiver.alignment.adaptive.placing import Placer
from rrvq_receiver.alignment.comparing import Comparer, Finding
from rrvq_receiver.alignment.inquiry import USUAL_LEAD_S
from rrvq_receiver.alignment.matches import Basis, Match, Miss, Outlook
from rrvq_receiver.alignment.partial_match import sight
from rrvq_receiver.alignment.questions import Sighting
from rrvq_receiver.alignment.screen import Screen
from rrvq_receiver.client.link import Link
from rrvq_receiver.client.segments import Expected, SegmentInquiry
from rrvq_receiver.frames import Slot
from rrvq_receiver.playing.buffer import Cue
from rrvq_receiver.playing.showing import Quality, Shown, Stall

_MOST_HELD = 8


class SegmentAligner:
    """Accounts for each moment of a player's time once, on the home's `screen`."""

    def __init__(self, link: Link, inquiry: SegmentInquiry, screen: Screen) -> None:
        self._link = link
        self._screen = screen
        self._inquiry = inquiry
        self._anchor = Anchor(link, self._inquiry)
        self._ordering, self._comparer = Ordering(), Comparer()
        self._epoch = link.epoch
        self._cue: Cue | None = None
        self._placer: Placer | None = None
        self._offset = 0
        self._deadline_s = -math.inf
        self._unsearched = self._tuning = True
        self._has_shown = self._any_unmatched = False
        # How far the player's time is accounted for, and the length of a frame.
        self._at_s: float | None = None
        self._frame_s = 1 / 25
        # The latest verified timestamp with its time in the presentation, and the latest verdict.
        self._pace: tuple[int, float] | None = None
        self._verdict = -1, Condition.UNKNOWN

    def run(self, events: Iterable[Shown | Stall]) -> Iterator[Slot]:
        ordering, cue = self._ordering, None
        for event in events:
            if isinstance(event, Stall) or event.cue is not cue:
                yield from self._take_all(ordering.flush())
            if isinstance(event, Stall):
                yield from self._hole(event, event.hole) if event.hole else self._stall(event)
            else:
                cue = event.cue
                yield from self._take_all(ordering.push(event))
        yield from self._take_all(ordering.flush())

    def _take_all(self, pictures: Iterable[object]) -> Iterator[Slot]:
        for picture in cast(Iterable[Shown], pictures):
            self._follow_link()
            if picture.cue is not self._cue:
                yield from self._close(lossy=picture.shows_loss)
                self._open(picture.cue, picture.arrival_s)
            yield from self._take(picture)

    def _open(self, cue: Cue, arrival_s: float | None) -> None:
        segment, before = cue.segment, self._cue
        # Pictures that need earlier ones are wrong after a switch, by the player's own choice.
        self._tuning |= before is None or (before.rendition, before.returns) != (
            cue.rendition,
            cue.returns,
        )
        self._cue, self._at_s, self._unsearched = cue, cue.at_s, True
        self._any_unmatched = False
        # The headend has a segment's last frames only once it has the next segment.
        wait_s = USUAL_LEAD_S + segment.duration_s
        self._deadline_s = -math.inf if arrival_s is None else arrival_s + wait_s
        self._expect(self._anchor.open(segment, self._deadline_s))

    def _expect(self, expected: Expected | None) -> None:
        self._offset = self._placer.offset if self._placer else self._offset
        self._placer = Placer(expected, self._offset) if expected else None

    def _close(self, *, lossy: bool) -> Iterator[Slot]:
        """What the segment on screen has left unshown."""
        if (cue := self._cue) is None or self._at_s is None or not self._screen.timeline.begun:
            return
        if self._placer and self._anchor.verified:
            yield from self._lacking(iter(self._placer.pop, None), Reception.DAMAGED, cue.end_s)
        known = self._placer is not None and self._anchor.verified
        # With no reference, a segment that is much shorter than declared cannot be called whole.
        sure = known or cue.end_s - self._at_s < JITTER_S
        yield from self._pass(cue.end_s, lossy=lossy, sure=sure)
        self._expect(None)

    def _take(self, picture: Shown) -> Iterator[Slot]:
        health, anchor = picture.ancestry.health, self._anchor
        self._tuning &= health is Health.UNSEEN or not (self._placer and self._placer.begun)
        home = Reception.WHOLE if health <= Health.SUSPECT else Reception.DAMAGED
        home = Reception.BUSY if health is Health.UNSEEN and self._tuning else home
        digest, textured = sight(picture)
        sighting = Sighting(picture, digest, home, textured)
        self._search(sighting, picture.cue)
        placer = self._placer
        index = placer.place(sighting) if placer else Miss.NO_REFERENCE
        if index is Miss.LATE:
            return
        if placer is None or isinstance(index, Miss):
            unannounced = placer is not None and anchor.verified
            channel = Condition.UNSURE if unannounced else Condition.UNKNOWN
            yield from self._show_unmatched(sighting, picture, channel)
            return
        first, due, skipped = not placer.begun, placer.expected.frames[index], placer.take(index)
        finding = self._compare(sighting, due)
        if finding.picture is not Comparison.DIFFERENT and sighting.textured:
            anchor.confirm(placer.expected)
            self._note_pace(picture)
        elif not anchor.verified and finding.picture is not Comparison.IDENTICAL:
            yield from self._show_unmatched(sighting, picture, Condition.UNKNOWN)
            return
        if self._screen.timeline.begun and anchor.verified:
            ours = first and self._tuning and not self._is_lossy(picture.shows_loss)
            lacking = Reception.BUSY if ours else Reception.DAMAGED
            yield from self._lacking(skipped, lacking, picture.due_s)
        yield from self._pass(picture.due_s, lossy=picture.shows_loss)
        quality = Quality(placer.expected.mse[index], placer.expected.vmaf)
        sighting = sighting._replace(picture=replace(picture, quality=quality))
        match = Match(due, Basis.RECOGNISED)
        slots = self._screen.show(sighting, match, finding, Reception.WHOLE, timed=True)
        yield from self._shown(slots, picture)

    def _search(self, sighting: Sighting, cue: Cue) -> None:
        """Ask by digest, once for a segment, if an intra picture is not where it should be."""
        picture, placer = sighting.picture, self._placer
        if self._unsearched and sighting.textured and picture.kind == "I" and not picture.corrupt:
            self._unsearched = False
            if not (placer and placer.has(sighting.digest)):
                expected = placer.expected if placer else None
                found = self._anchor.reconsider(
                    cue.segment, expected, sighting.digest, self._deadline_s
                )
                if found is not expected:
                    self._expect(found)

    def _compare(self, sighting: Sighting, due: Announced) -> Finding:
        if not self._link.without_grain and sighting.picture.grain:
            due = due._replace(condition=Condition.UNSURE)
        # The frame is known, so a lineage is all that comparing can ask for.
        step = self._comparer.compare(sighting, Match(due, Basis.RECOGNISED))
        try:
            next(step)
            while True:
                step.send(self._inquiry.lineage(due))
        except StopIteration as end:
            return end.value

    def _show_unmatched(
        self, sighting: Sighting, picture: Shown, channel: Condition
    ) -> Iterator[Slot]:
        home, self._any_unmatched = sighting.home, True
        if self._anchor.foreign or (home is Reception.WHOLE and not self._keeps_pace(picture)):
            home = Reception.UNVERIFIED
        yield from self._pass(picture.due_s, lossy=picture.shows_loss)
        # The time before it is accounted for, so the screen must not go by its timestamp.
        untimed = sighting._replace(picture=replace(picture, pts=None, quality=Quality()))
        yield from self._shown(self._screen.show_unmatched(untimed, home, channel, home), picture)

    def _shown(self, slots: Iterable[Slot], picture: Shown) -> Iterator[Slot]:
        """Only whole pictures are settled at their own time, which is known to a segment or so."""
        cue = picture.cue
        for slot in slots:
            timed = cue.aired_s is not None and slot.match.home is Reception.WHOLE
            delay_s = cue.at_s - (cue.aired_s or 0)
            yield slot._replace(channel_time_s=slot.time_s - delay_s if timed else None)
            self._frame_s = slot.duration_s
        self._at_s = max(self._at_s or -math.inf, picture.due_s) + self._frame_s
        self._has_shown = True

    def _lacking(
        self, frames: Iterable[Announced], home: Reception, until_s: float
    ) -> Iterator[Slot]:
        """Frames that no picture came for, unless pictures without a frame have had their time."""
        for frame in frames:
            if not self._any_unmatched or self._lasts_until(until_s):
                yield self._blank(home, frame)

    def _pass(self, until_s: float, *, lossy: bool, sure: bool = True) -> Iterator[Slot]:
        """Time within a segment that has neither a picture nor a frame of the reference."""
        timeline = self._screen.timeline
        if self._at_s is None or not timeline.begun or until_s - self._at_s < 0.75 * self._frame_s:
            return
        known = self._placer is not None and self._anchor.verified
        if self._is_lossy(lossy) and not self._anchor.foreign:
            home, channel = Reception.DAMAGED, Condition.DAMAGED if known else Condition.UNKNOWN
        elif sure and until_s - self._at_s < DARK_S - 2 * self._frame_s:
            timeline.skip(until_s - self._at_s)
            self._at_s = until_s
            return
        else:
            home = Reception.WHOLE if sure and known else Reception.UNVERIFIED
            channel = Condition.UNKNOWN
        while self._lasts_until(until_s):
            yield self._blank(home, None, channel)

    def _hole(self, stall: Stall, cue: Cue) -> Iterator[Slot]:
        timeline = self._screen.timeline
        self._follow_link()
        if cue is not self._cue:
            yield from self._close(lossy=False)
            self._open(cue, stall.since_s if timeline.live else None)
        timeline.begin(stall.since_s)
        placer = self._placer if self._anchor.verified else None
        while (timeline.live or timeline.begun) and self._lasts_until(stall.end_s):
            due = placer.pop() if placer else None
            channel = Condition.ABSENT if placer else Condition.UNKNOWN
            slot = self._blank(Reception.DARK, due, channel)
            yield slot._replace(match=slot.match._replace(stalled=self._has_shown))

    def _stall(self, stall: Stall) -> Iterator[Slot]:
        timeline = self._screen.timeline
        if self._is_held_back():
            self._expect(None)
        else:
            yield from self._close(lossy=False)
        timeline.begin(stall.since_s)
        self._at_s = stall.began_s if self._at_s is None else self._at_s
        while self._lasts_until(stall.end_s):
            if stall.overloaded:
                yield self._blank(Reception.BUSY, None)
                continue
            slot = self._blank(Reception.DARK, None, self._origin(stall))
            # A player can only be waiting for what the headend lacks at that very moment.
            at_s = slot.time_s if stall.after else None
            match = slot.match._replace(stalled=self._has_shown)
            yield slot._replace(match=match, channel_time_s=at_s)

    def _is_held_back(self) -> bool:
        """Whether the segment's last pictures may be in the decoder, and so part of a stall."""
        cue, live = self._cue, self._screen.timeline.live
        if cue is None or cue.fetched.fault or not live:
            return False
        return not self._lasts_until(cue.end_s - min(_MOST_HELD * self._frame_s, JITTER_S))

    def _origin(self, stall: Stall) -> Condition:
        """What the headend says of the stall's next moment. It is asked once in each second."""
        at_s = self._screen.timeline.next_s
        if self._verdict[0] != second_of(at_s):
            self._follow_link()
            place = (
                self._anchor.place(stall.after) if stall.after and self._anchor.verified else None
            )
            found = self._inquiry.origin_at(*place, stall.since_s, at_s) if place else None
            self._verdict = second_of(at_s), found or Condition.UNKNOWN
        return self._verdict[1]

    def _blank(
        self, home: Reception, due: Announced | None, channel: Condition = Condition.UNKNOWN
    ) -> Slot:
        """A slot with no new picture. `channel` is for one with no frame that is `due`."""
        slot = self._screen.dark(home, Outlook(due))
        self._frame_s = slot.duration_s
        self._at_s = (self._at_s or 0) + slot.duration_s
        match = slot.match if due else slot.match._replace(channel=channel)
        return slot._replace(match=match, channel_time_s=None)

    def _lasts_until(self, until_s: float) -> bool:
        return self._at_s is not None and self._at_s + self._frame_s / 2 < until_s

    def _is_lossy(self, shows_loss: bool) -> bool:  # noqa: FBT001
        fault = self._cue is not None and self._cue.fetched.fault is not None
        return shows_loss or fault

    def _keeps_pace(self, picture: Shown) -> bool:
        """Out of touch, stale bytes still give themselves away by their timestamps."""
        if not self._anchor.verified or self._pace is None or picture.pts is None:
            return False
        pts, time_s = self._pace
        stamped_s = ticks_between(pts, picture.pts) / CLOCK_HZ
        if keeps := abs(stamped_s - (_presented_s(picture) - time_s)) < JITTER_S:
            self._note_pace(picture)
        return keeps

    def _note_pace(self, picture: Shown) -> None:
        self._pace = None if picture.pts is None else (picture.pts, _presented_s(picture))

    def _follow_link(self) -> None:
        self._link.poll()
        if self._epoch != self._link.epoch:
            self._epoch = self._link.epoch
            self._inquiry.forget()
            self._expect(None)


def _presented_s(picture: Shown) -> float:
    return picture.cue.segment.start_s + picture.due_s - picture.cue.at_s
