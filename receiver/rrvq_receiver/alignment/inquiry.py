"""Puts the questions of matching and comparing to the headend, and knows how long to wait."""

from __future__ import annotations

import math
from collections.abc import Callable

from rrvq_common import wire
from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import CLOCK_HZ, PTS_MODULUS, ticks_between
from rrvq_common.reference import announcement
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.origin import Reception
from rrvq_common.results.settlement import LONGEST_DELAY_S, LONGEST_LEAD_S
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.alignment.partial_match import likeness
from rrvq_receiver.alignment.questions import (
    Asking,
    Batch,
    Fetch,
    Guess,
    Likeness,
    Lineage,
    Locate,
    Location,
    Question,
    Result,
    Sample,
)
from rrvq_receiver.client.link import Link

# A message has about 110 bytes of framing, so a second of frames goes in one.
BATCH_FRAMES = 30
MAX_BATCH_FRAMES = 128
# Even a home in step with its headend gets a picture this much before the headend announces it.
USUAL_LEAD_S = 3
# How often a receiver that knows its delay waits to see whether it has got far ahead.
PATIENT_EVERY_S = 60
# A headend whose latest frame is older than this may be without input itself.
FRESH_MS = 700

Judge = Callable[[Picture, Scheme, int, bytes], Likeness]


class Inquiry:
    """Answers questions through a link. `now_s` tells the run time.

    `delay_s` is how much later than the headend this home sees a frame, once that is known.
    `at_edge` says that the receiver is as far on as a live headend lets it be.
    """

    with_signatures = with_synopses = False

    def __init__(self, link: Link, now_s: Callable[[], float], judge: Judge = likeness) -> None:
        self.delay_s: float | None = None
        self.at_edge = True
        self._link = link
        self._now_s = now_s
        self._judge = judge
        self._moment_s: float | None = None
        self._deadline_s = self._patient_at_s = -math.inf
        self._lead_s = 0.0
        self._unplaced_since_s: float | None = None
        self.forget()

    def forget(self) -> None:
        """Frames are numbered anew from here on."""
        self._dry: tuple[int, float, Batch] | None = None
        self._lineages: dict[int, int | None] = {}

    def run(self, step: Asking[Result], moment_s: float | None, ahead_s: float = 0) -> Result:
        """Take a step to its end. It is about this moment of a live stream, and `ahead_s` beyond.

        Waits count from that moment, so they never add up to a backlog.
        """
        try:
            question = next(step)
            self._moment_s = moment_s
            lead_s = USUAL_LEAD_S + self._lead_s
            self._deadline_s = -math.inf if moment_s is None else moment_s + ahead_s + lead_s
            while True:
                question = step.send(self._answer(question))
        except StopIteration as end:
            return end.value

    def _answer(self, question: Question) -> object:
        match question:
            case Fetch(first, patient):
                return self._fetch(first, patient=patient)
            case Locate():
                return self._locate(question)
            case Guess(back_s):
                return self._guess(back_s)
            case Lineage(frame):
                return self._lineage(frame)
            case Sample():
                return self._sample(question)

    def _fetch(self, first: int, *, patient: bool) -> Batch:
        # What the headend lacked at a later time than we would wait for, it lacks for good.
        if self._dry and self._dry[0] == first and -math.inf < self._deadline_s <= self._dry[1]:
            return self._dry[2]
        query = pb.AnnounceQuery(
            first=first,
            at_least=BATCH_FRAMES,
            at_most=MAX_BATCH_FRAMES,
            wait_ms=wire.MAX_WAIT_MS * patient,
            with_signatures=self.with_signatures,
            with_synopses=self.with_synopses,
        )
        while (
            answer := self._link.ask(pb.Query(announce=query))
        ) and answer.announce.first == first:
            sent = answer.announce
            self.at_edge = (
                sent.progress == pb.PROGRESS_LIVE and len(sent.digests) < 1.5 * BATCH_FRAMES
            )
            if sent.digests:
                frames = announcement.unpack(sent)
                self._note_lead(frames[-1].time_s)
                return Batch(frames)
            if not patient and sent.progress != pb.PROGRESS_READING:
                break
            query.wait_ms = wire.MAX_WAIT_MS
            if not self._worth_waiting(sent.progress, self._deadline_s):
                # A headend that keeps no record does not say why it has no frames.
                absent = sent.absent or (self.at_edge and not self._link.recorded)
                known_s = math.inf if self._link.hurried() else self._now_s()
                self._dry = first, known_s, Batch(absent=absent)
                return self._dry[2]
        return Batch()

    def _note_lead(self, newest_s: float | None) -> None:
        """How far the home is ahead. `delay_s` cannot tell, as the two clocks may differ."""
        if self.delay_s is not None and newest_s is not None:
            lead_s = min(LONGEST_LEAD_S, max(0, self._now_s() - self.delay_s - newest_s))
            self._lead_s = lead_s if self.at_edge else min(lead_s, self._lead_s)

    def _locate(self, question: Locate) -> Location:
        sighting, picture = question.sighting, question.sighting.picture
        query = pb.LocateQuery(
            digest=sighting.digest,
            coded_digest=picture.ancestry.coded_digest,
            pts=None if question.pts is None else question.pts % PTS_MODULUS,
            # An intra picture needs no other, so what is left of it is the reference's.
            damaged=picture.kind == "I" and picture.shows_loss,
            not_before=question.not_before,
            # In a loop, an earlier lap has the picture before the headend has announced this one.
            exact=self._link.recorded and picture.pts is not None,
        )
        deadline_s = self._deadline_s if question.patient else -math.inf
        whole, usual_s = question.patient and sighting.home is Reception.WHOLE, deadline_s
        if whole and (self.delay_s is None or self._now_s() > self._patient_at_s + PATIENT_EVERY_S):
            self._patient_at_s = self._now_s()
            deadline_s = max(deadline_s, (self._moment_s or self._now_s()) + LONGEST_LEAD_S + 2)
        if self._unplaced_since_s is None:
            self._unplaced_since_s = self._now_s()
        # Timestamps that are smaller than the headend's by a little must not hide a lead for good.
        stubborn = self._now_s() > self._unplaced_since_s + PATIENT_EVERY_S
        found = self._search(query, deadline_s, math.inf if stubborn else usual_s)
        if query.exact and found is not None and not found.HasField("frame"):
            query.exact = False
            found = self._search(query, -math.inf)
        if found is None or not found.HasField("frame"):
            self.at_edge = True
            return Location(conclusive=found is not None and found.age_ms <= FRESH_MS)
        if found.sample and self._likeness(picture, found) is not Likeness.PARTLY_EQUAL:
            return Location()
        self._patient_at_s, self._unplaced_since_s = -math.inf, None
        if self.delay_s is None and self._moment_s is not None:
            self._lead_s = min(LONGEST_LEAD_S, max(0, self._now_s() - self._moment_s))
        return Location(found.frame, found.ambiguous)

    def _search(
        self, query: pb.LocateQuery, deadline_s: float, usual_s: float = math.inf
    ) -> pb.Location | None:
        """Beyond `usual_s`, only a headend that has yet to reach the timestamp is waited for."""
        query.wait_ms = 0
        while answer := self._link.ask(pb.Query(locate=query)):
            found = answer.locate
            if found.HasField("frame") or not self._worth_waiting(found.progress, deadline_s):
                return found
            if self._now_s() > usual_s and self._has_passed(found, query):
                return found
            query.wait_ms = wire.MAX_WAIT_MS
        return None

    def _has_passed(self, found: pb.Location, query: pb.LocateQuery) -> bool:
        if found.progress != pb.PROGRESS_LIVE or not query.HasField("pts"):
            return False
        # There may be a splice between its latest frame and its oldest.
        for sent in filter(None, map(self._one_frame, (found.end - 1, 0))):
            past = ticks_between(query.pts, sent.first_pts)
            since = (found.end - sent.first) * sent.duration
            if 0 < past < 2 * LONGEST_DELAY_S * CLOCK_HZ and past + since > USUAL_LEAD_S * CLOCK_HZ:
                return True
        return False

    def _one_frame(self, frame: int) -> pb.Announcement | None:
        """That frame, or the oldest that the headend still has."""
        query = pb.AnnounceQuery(first=max(0, frame), at_most=1)
        answer = self._link.ask(pb.Query(announce=query))
        return answer.announce if answer and answer.announce.digests else None

    def _worth_waiting(self, progress: pb.Progress, deadline_s: float) -> bool:
        """A headend that is still reading its file is waited for, however long."""
        if progress == pb.PROGRESS_LIVE:
            return self._now_s() < deadline_s and not self._link.hurried()
        return progress == pb.PROGRESS_READING

    def _guess(self, back_s: float) -> tuple[int, int, int] | None:
        found = self._search(pb.LocateQuery(), -math.inf)
        if not found or found.progress != pb.PROGRESS_LIVE or found.age_ms > FRESH_MS:
            return None
        at_s = self._now_s() - found.age_ms / 1000
        if (last := self._one_frame(found.end - 1)) is None:
            return None
        if self.delay_s is not None:
            at_s = last.time_ms / 1000 + self.delay_s
        rate = CLOCK_HZ / last.duration
        now = last.first + round(((self._moment_s or at_s) - at_s) * rate)
        return max(0, now - round(back_s * rate)), max(0, now), last.first

    def _lineage(self, frame: int) -> int | None:
        if frame not in self._lineages:
            query = pb.AnnounceQuery(first=frame, at_most=BATCH_FRAMES, with_lineages=True)
            answer = self._link.ask(pb.Query(announce=query))
            frames = announcement.unpack(answer.announce) if answer else []
            self._lineages = {each.frame: each.lineage for each in frames}
        return self._lineages.get(frame)

    def _sample(self, question: Sample) -> Likeness:
        frame = question.announced
        # No picture has the digest 0, but by a chance of one in four billion.
        query = pb.LocateQuery(pts=frame.pts, damaged=True, not_before=frame.frame)
        found = self._search(query, -math.inf)
        if found is None or found.frame != frame.frame:
            return Likeness.UNRELATED
        return self._likeness(question.sighting.picture, found)

    def _likeness(self, picture: Picture, found: pb.Location) -> Likeness:
        scheme = self._link.scheme
        return (
            self._judge(picture, scheme, found.frame, found.sample)
            if scheme
            else Likeness.UNRELATED
        )
