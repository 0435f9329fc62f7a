"""Tells a copy from another channel, for a receiver that was not told to expect one."""

from __future__ import annotations

import logging
from collections.abc import Callable

from rrvq_receiver.client.link import Link
from rrvq_receiver.copies.findings import Findings
from rrvq_receiver.copies.preview import Preview
from rrvq_receiver.copies.questions import CopyInquiry
from rrvq_receiver.copies.surveying import Failure, Survey, survey
from rrvq_receiver.frames import Slot

# The headend signs for as long as it is asked, so a stream gets only so many looks.
MOST_LOOKS, MOST_CONCLUSIVE_LOOKS = 30, 4
_REST_PICTURES = {Failure.UNKNOWN: 30, Failure.FOREIGN: 600}
log = logging.getLogger(__name__)


class CopySpotter:
    """Surveys the pictures that are not the reference's, and names `--copy` if that would help."""

    def __init__(self, link: Link, now_s: Callable[[], float]) -> None:
        self._link = link
        self._inquiry = CopyInquiry(link, now_s)
        self._preview = Preview()
        self._looks = self._resting = 0
        self._conclusive = 0

    def watch(self, slot: Slot) -> None:
        """Take a slot of a stream that is held to be foreign."""
        spent = self._looks >= MOST_LOOKS or self._conclusive >= MOST_CONCLUSIVE_LOOKS
        scheme = self._link.scheme
        if spent or not (scheme and self._link.signatures and slot.fresh):
            return
        if self._resting:
            self._resting -= 1
        elif next(self._preview.push(slot.picture), None):
            self._look(scheme.seed)

    def _look(self, seed: int) -> None:
        run, self._preview = list(self._preview.run), Preview()
        self._inquiry.forget()
        found = self._inquiry.run(survey(run, seed, None), run[-1].picture.arrival_s)
        self._looks += 1
        if isinstance(found, Survey):
            self._looks = MOST_LOOKS
            findings = Findings.of(found.found.calibration, found.pairing)
            log.warning("this is a copy of the reference (%s): measure it with --copy", findings)
        else:
            self._conclusive += found is Failure.FOREIGN
            self._resting = _REST_PICTURES[found]
