"""Finds the receiver's place in the headend's stream."""

from __future__ import annotations

import logging
import time

from rrvq_common import wire
from rrvq_common.media.picture import Picture
from rrvq_common.media.timestamps import PTS_MODULUS
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.alignment.pairing import LONGEST_LEAD_S, Pairing
from rrvq_receiver.alignment.partial_match import partly_equal
from rrvq_receiver.alignment.reference_window import ReferenceWindow
from rrvq_receiver.client.link import Link

ASK_EVERY_FRAMES = 15
# How often a receiver waits to see whether it is only ahead of a live headend.
PATIENT_EVERY_S = 60
# Even a home in step with its headend gets a picture this much before the headend announces it.
USUAL_LEAD_S = 3
# A headend vouches for an outage only while its own input is this fresh.
FRESH_MS = 700
# And only once it has had this many frames without a pause, which homes have had time to get.
STEADY_FRAMES = 90
LONGEST_GAP_FRAMES = 20_000
log = logging.getLogger(__name__)


def is_damaged_key(picture: Picture) -> bool:
    """A key picture needs no other, so what the transport lost of it is not due to joining."""
    return picture.key and picture.kind == "I" and bool(picture.coded and picture.coded.gaps)


class Joiner:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._unasked = ASK_EVERY_FRAMES
        self._patient_at = -float("inf")
        self._warned = False

    def join(
        self, picture: Picture, digest: int, former: Pairing | None, *, clean: bool
    ) -> Pairing | None:
        """A pairing that will find this picture: `former`, if the picture lies ahead of it."""
        if not self._due(urgent=picture.key or former is not None):
            return None
        patient = clean and time.monotonic() > self._patient_at + PATIENT_EVERY_S
        wait_s: float = LONGEST_LEAD_S if patient else 0
        if picture.arrival_s is not None:
            # Counted from the arrival, waits do not add up. The clock may have been set back.
            wait_s = max(wait_s, USUAL_LEAD_S) - max(0, time.time() - picture.arrival_s)
        found = self._locate(digest, picture.pts, wait_s, damaged=is_damaged_key(picture))
        if found is not None and found.sample:
            scheme = self._link.scheme
            if not (scheme and partly_equal(picture, scheme, found.frame, found.sample)):
                return None
        if found is None or not found.HasField("frame"):
            if patient and found is not None:
                self._patient_at = time.monotonic()
            if clean and found is not None and found.age_ms <= FRESH_MS and not self._warned:
                self._warned = True
                log.warning(
                    "this is not the reference's stream (another channel, a transcoded or "
                    "deinterlaced copy, or too far from it in time): measuring without a reference"
                )
            return None
        if self._warned:
            log.info("found the reference's stream")
        self._warned, self._unasked, self._patient_at = False, ASK_EVERY_FRAMES, -float("inf")
        if former and former.reaches(found.frame, LONGEST_GAP_FRAMES):
            return former
        pairing = Pairing(ReferenceWindow(self._link, found.frame), provisional=found.ambiguous)
        return pairing if not found.sample or pairing.reaches(found.frame, 0) else None

    def at_edge(self) -> Pairing | None:
        """For a receiver without a signal: the frames that a live headend is getting now."""
        found = self._locate(0, None, 0) if self._due(urgent=False) else None
        if found is None or found.progress != pb.PROGRESS_LIVE or found.age_ms > FRESH_MS:
            return None
        if found.end < STEADY_FRAMES:
            return None
        window = ReferenceWindow(self._link, found.end - STEADY_FRAMES)
        if window.get(found.end - 1, wait=False) is None:
            return None
        if any(window.pop().pause_s for _ in range(STEADY_FRAMES - 1)):
            return None
        return Pairing(window, provisional=True, guessed=True)

    def _due(self, *, urgent: bool) -> bool:
        due = urgent or self._unasked >= ASK_EVERY_FRAMES
        self._unasked = 0 if due else self._unasked + 1
        return due

    def _locate(
        self, digest: int, pts: int | None, wait_s: float, *, damaged: bool = False
    ) -> pb.Location | None:
        """A headend that is still reading its file is waited for, however long."""
        deadline = time.monotonic() + wait_s
        pts = None if pts is None else pts % PTS_MODULUS
        query = pb.LocateQuery(digest=digest, pts=pts, damaged=damaged)
        while answer := self._link.ask(pb.Query(locate=query)):
            found = answer.locate
            waiting = found.progress == pb.PROGRESS_LIVE and time.monotonic() < deadline
            if found.HasField("frame") or not (waiting or found.progress == pb.PROGRESS_READING):
                return found
            query.wait_ms = wire.MAX_WAIT_MS
        return None
