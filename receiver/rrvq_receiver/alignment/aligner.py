"""Joins matching, comparing and the screen: the events of a source in, slots out."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.decode.healing import OwnDrops
from rrvq_common.media.ordering import Ordering
from rrvq_common.media.picture import Health, Picture, SignalLoss
from rrvq_common.media.timeline import DARK_S
from rrvq_common.media.timestamps import CLOCK_HZ, ticks_between
from rrvq_common.reference.announcement import Announced
from rrvq_common.results.origin import Comparison, Condition, Reception
from rrvq_common.results.settlement import LONGEST_LEAD_S
from rrvq_receiver.alignment.comparing import Comparer, Finding, Identity
from rrvq_receiver.alignment.inquiry import Inquiry
from rrvq_receiver.alignment.late_join import frames_before
from rrvq_receiver.alignment.matches import Basis, Lock, Match, Miss, Outlook
from rrvq_receiver.alignment.matching import Matcher
from rrvq_receiver.alignment.partial_match import sight
from rrvq_receiver.alignment.questions import Sighting
from rrvq_receiver.alignment.screen import Screen
from rrvq_receiver.alignment.vouching import Vouching
from rrvq_receiver.client.link import Link
from rrvq_receiver.frames import Slot

# For this long, pictures that are wrong or do not decode are put down to tuning in.
TUNING_S = 30
# Joining a multicast group or connecting to a server may take this long.
CONNECTING_S = 3
# Pictures that may be another stream's are held back for this long, or up to so many pixels, to
# see whether the reference's come again.
PROBATION_S, PROBATION_PIXELS = 10, 200_000_000
# Out of touch, a stream is still the one that was verified while its timestamps keep pace.
_SAME_PACE_S = 3
# A line that has hidden a loss this lately does not show by its counters that all is well.
_HIDING_S = 10
log = logging.getLogger(__name__)


class _Seen(NamedTuple):
    """A picture and all that has been found out about it."""

    sighting: Sighting
    gap: Reception
    match: Match | Miss
    finding: Finding | None = None


def _too_many(held: list[_Seen]) -> bool:
    picture = held[-1].sighting.picture
    too_long = len(held) * picture.duration >= PROBATION_S * CLOCK_HZ
    return too_long or len(held) * math.prod(picture.shape) > PROBATION_PIXELS


def _identical_frame(seen: _Seen) -> Announced | None:
    identical = seen.finding is not None and seen.finding.picture is Comparison.IDENTICAL
    return seen.match.announced if identical and isinstance(seen.match, Match) else None


class Aligner:
    """Gives every frame of the reference the picture that was on screen in its time.

    A file's first frame is at `start_s`. Without one the source is live. A `light` one has a
    `witness` for the source's decoder.
    """

    foreign = "another channel, a transcoded or deinterlaced copy, or too far from it in time"

    def __init__(
        self, link: Link, inquiry: Inquiry, start_s: float | None, *, light: bool = False
    ) -> None:
        self.witness = Vouching(self._peek) if light else None
        inquiry.with_synopses = light
        self._link = link
        self._inquiry = inquiry
        self._screen = Screen(start_s)
        self._live = start_s is None
        self._ordering = Ordering()
        self._drops = OwnDrops()
        self._epoch: int | None = None
        self._matcher, self._comparer = Matcher(live=self._live), Comparer()
        self._probation: list[_Seen] = []
        self._unjoined: list[_Seen] | None = []
        self._tuning_s: float | None = 0.0
        self._busy_until_s = self._hiding_until_s = -math.inf
        self._verified: tuple[int, float] | None = None
        self._warned = False

    def run(self, events: Iterable[Picture | SignalLoss]) -> Iterator[Slot]:
        ordering = self._ordering
        for event in events:
            for picture in (
                ordering.flush() if isinstance(event, SignalLoss) else ordering.push(event)
            ):
                yield from self._take(picture)
            if isinstance(event, SignalLoss):
                yield from self._give_up_joining()
                yield from self._disown()
                yield from self._go_dark(event)
        for picture in ordering.flush():
            yield from self._take(picture)
        yield from self._give_up_joining()
        yield from self._disown()

    def _take(self, picture: Picture) -> Iterator[Slot]:
        yield from self._follow_link()
        latest = self._examine(picture)
        if self.witness:
            self.witness.note(picture, _identical_frame(latest))
        for seen in self._joining(latest):
            yield from self._judge(seen)

    def _peek(self, frame: int, moment_s: float | None) -> Announced | None:
        if self._link.scheme is None:
            return None
        return self._inquiry.run(self._matcher.peek(frame), moment_s if self._live else None)

    def _joining(self, seen: _Seen) -> list[_Seen]:
        """Hold a box's first pictures back until one of them is found: see late_join.py."""
        picture, found = seen.sighting.picture, seen.match
        if self._unjoined is None or has_slices(picture) or self._link.scheme is None:
            return [*self._unplaced(), seen]
        if isinstance(found, Miss):
            self._unjoined.append(seen)
            return self._unplaced() if _too_many(self._unjoined) else []
        held = self._unplaced()
        step = frames_before([each.sighting for each in held], found.announced.frame)
        frames = self._inquiry.run(step, picture.arrival_s if self._live else None)
        for index, frame in enumerate(frames, len(held) - len(frames)):
            match = Match(frame, Basis.RECOGNISED, anew=frame is frames[0])
            finding = self._inquiry.run(self._comparer.compare(held[index].sighting, match), None)
            held[index] = held[index]._replace(match=match, finding=finding)
        return [*held, seen]

    def _unplaced(self) -> list[_Seen]:
        held, self._unjoined = self._unjoined or [], None
        return held

    def _give_up_joining(self) -> Iterator[Slot]:
        for seen in self._unplaced() if self._unjoined else ():
            yield from self._judge(seen)

    def _judge(self, seen: _Seen) -> Iterator[Slot]:
        identity = seen.finding.identity if seen.finding else Identity.NEUTRAL
        if seen.match is Miss.LATE or self._is_tuning(seen):
            return
        if isinstance(seen.match, Match) and seen.match.anew:
            yield from self._void_probation()
        if identity is Identity.CONFIRMED or (identity is Identity.NEUTRAL and not self._probation):
            held, self._probation = self._probation, []
            for each in (*held, seen):
                yield from self._show(each)
        else:
            self._probation.append(seen)
            if identity is Identity.DISPROVED or _too_many(self._probation):
                yield from self._disown()
            elif seen.match is Miss.NO_REFERENCE:
                yield from self._void_probation()
        self._tell_of_foreign()

    @property
    def screen(self) -> Screen:
        return self._screen

    @property
    def is_foreign(self) -> bool:
        return self._matcher.lock is Lock.FOREIGN

    def _reception(self, picture: Picture) -> tuple[Reception, Reception]:
        """What the home's input says of a picture, and of frames that are lacking before it."""
        health, ours = picture.ancestry.health, self._drops.reach(picture)
        if health <= Health.SUSPECT:
            home = Reception.WHOLE
        else:
            # Once we have tuned in, a decoder that starts anew is the stream's doing.
            tuning = health is Health.UNSEEN and self._tuning_s is not None
            home = Reception.BUSY if ours or tuning else Reception.DAMAGED
        gap = Reception.DAMAGED if self._ordering.near_loss else home
        return home, Reception.BUSY if self._drops.recent or home is Reception.BUSY else gap

    def _examine(self, picture: Picture) -> _Seen:
        home, gap = self._reception(picture)
        if self._link.scheme is None:
            return _Seen(Sighting(picture, 0, home, textured=True), gap, Miss.NO_REFERENCE)
        timing = self._screen.channel_time_s(picture), tuple(self._screen.latest_pts)
        digest, textured = sight(picture)
        sighting = Sighting(picture, digest, home, textured, *timing)
        moment_s = picture.arrival_s if self._live else None
        match = self._inquiry.run(self._matcher.match(sighting), moment_s)
        if isinstance(match, Miss):
            return _Seen(sighting, gap, match)
        if not self._link.without_grain and picture.grain:
            # This headend's digest is of the picture with its grain.
            match = match._replace(announced=match.announced._replace(condition=Condition.UNSURE))
        finding = self._inquiry.run(self._comparer.compare(sighting, match), moment_s)
        return _Seen(sighting, gap, match, finding)

    def _is_tuning(self, seen: _Seen) -> bool:
        """Nothing is counted before the first picture that could have been right."""
        if self._tuning_s is None:
            return False
        picture = seen.sighting.picture
        self._tuning_s += picture.duration / CLOCK_HZ
        if picture.ancestry.health is not Health.UNSEEN or self._tuning_s > TUNING_S:
            self._tuning_s = None
            return False
        identical = seen.finding is not None and seen.finding.picture is Comparison.IDENTICAL
        # A headend that has just tuned in too cannot tell that both have the same damage, and a
        # B picture comes before the one that would show it.
        right = identical and not (self._ordering.near_loss or picture.kind == "B")
        return not (right or self._screen.timeline.begun)

    def _show(self, seen: _Seen) -> Iterator[Slot]:
        sighting, gap, match, finding = seen
        picture, lock = sighting.picture, self._matcher.lock
        if isinstance(match, Match) and finding:
            # With a record to settle them against, frames need not be judged at a guessed time.
            timed = lock is not Lock.AMBIGUOUS or not (self._live and self._link.recorded)
            if self._matcher.known_offset is None and not timed:
                # What was only presumed has not held.
                self._screen.delay_s = None
            yield from self._screen.show(sighting, match, finding, gap, timed=timed)
            self._inquiry.delay_s = self._screen.delay_s
            if self._comparer.proven and picture.pts is not None and picture.arrival_s is not None:
                self._verified = picture.pts, picture.arrival_s
                unexplained = finding.home is Reception.WHOLE and match.announced.condition.sound
                if unexplained and finding.picture is Comparison.DIFFERENT:
                    self._hiding_until_s = picture.arrival_s + _HIDING_S
            return
        home = sighting.home
        if lock is Lock.FOREIGN:
            home = gap = Reception.UNVERIFIED
        elif not self._keeps_pace(picture):
            home, gap = (
                Reception.UNVERIFIED if each is Reception.WHOLE else each for each in (home, gap)
            )
        channel = Condition.UNSURE if match is Miss.UNANNOUNCED else Condition.UNKNOWN
        yield from self._screen.show_unmatched(sighting, home, channel, gap)

    def _keeps_pace(self, picture: Picture) -> bool:
        if self._verified is None or picture.pts is None or picture.arrival_s is None:
            return False
        if picture.arrival_s < self._hiding_until_s:
            self._verified = None
            return False
        pts, arrival_s = self._verified
        stamped_s = ticks_between(pts, picture.pts) / CLOCK_HZ
        if keeps := abs(stamped_s - (picture.arrival_s - arrival_s)) < _SAME_PACE_S:
            self._verified = picture.pts, picture.arrival_s
        return keeps

    def _go_dark(self, loss: SignalLoss) -> Iterator[Slot]:
        screen, timeline = self._screen, self._screen.timeline
        if loss.overloaded:
            self._drops.note()
            self._busy_until_s = loss.until_s if self._live else math.inf
        home, lasted_s = Reception.DARK, loss.until_s - loss.since_s
        tuning = loss.receiving and self._tuning_s is not None and lasted_s < TUNING_S
        if loss.overloaded or tuning or (loss.receiving and self._drops.recent):
            home = Reception.BUSY
        if not timeline.begun:
            if tuning or lasted_s < CONNECTING_S or not self._live:
                return
            timeline.begin(loss.since_s)
        screen.note_loss(loss, home)
        horizon_s = screen.horizon_s(loss)
        while timeline.next_s < horizon_s:
            yield from self._follow_link()
            # The news of a drop comes when it is over, and is no excuse for what follows it.
            excused = timeline.next_s < self._busy_until_s
            yield screen.dark(Reception.BUSY if excused else home, self._look_ahead())
        if not self._live:
            self._busy_until_s = -math.inf

    def _look_ahead(self) -> Outlook:
        if self._link.scheme is None:
            return Outlook()
        known = self._screen.delay_s is not None
        moment_s = self._screen.timeline.next_s if self._live else None
        guessing = not self._matcher.lock.holds and not known
        step = self._matcher.look_ahead(delay_known=known)
        outlook = self._inquiry.run(step, moment_s, LONGEST_LEAD_S if guessing else DARK_S)
        if outlook.due is None:
            return outlook
        if not self._screen.pause_is_over(outlook.due):
            return Outlook(absent=outlook.absent)
        if self._screen.is_early_for(outlook.due):
            return Outlook()
        self._matcher.give_up()
        return outlook

    def _follow_link(self) -> Iterator[Slot]:
        """Each call to the headend may reach one that numbers its frames anew."""
        self._link.poll()
        epoch = self._link.epoch if self._link.scheme else None
        if epoch != self._epoch:
            yield from self._void_probation()
            cautious, known = self._live and self._link.recorded, self._matcher.known_offset
            self._matcher = Matcher(live=self._live, cautious=cautious, known_offset=known)
            if cautious and self._screen.timeline.begun:
                self._matcher.doubt_the_start()
            self._epoch, self._comparer = epoch, Comparer()
            self._inquiry.forget()

    def _disown(self) -> Iterator[Slot]:
        """Nothing has spoken for the pictures on probation, so they are another stream's."""
        if self._probation:
            self._matcher.release(Lock.FOREIGN)
            self._comparer = Comparer()
            yield from self._void_probation()
            self._tell_of_foreign()

    def _void_probation(self) -> Iterator[Slot]:
        """The pictures on probation were not the frames that they were taken for."""
        held, self._probation = self._probation, []
        if held:
            self._verified = None
        for seen in held:
            yield from self._show(_Seen(seen.sighting, seen.gap, Miss.NO_REFERENCE))

    def _tell_of_foreign(self) -> None:
        lock = self._matcher.lock
        if lock is Lock.FOREIGN:
            self._verified = None
            if not self._warned:
                self._warned = True
                log.warning(
                    "this is not the reference's stream (%s): measuring without a reference",
                    self.foreign,
                )
        elif self._warned and lock.holds:
            self._warned = False
            log.info("found the reference's stream")
