"""The aligner of a copy: the same screen and rules, with signatures in the place of digests."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from rrvq_common.bitstream.slices import has_slices
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.results.origin import Comparison, Condition, Reception
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_receiver.alignment.aligner import Aligner, _Seen
from rrvq_receiver.alignment.comparing import Finding, Identity
from rrvq_receiver.alignment.inquiry import Inquiry
from rrvq_receiver.alignment.matches import Basis, Match, Miss
from rrvq_receiver.alignment.questions import Sighting
from rrvq_receiver.client.link import Link
from rrvq_receiver.copies.findings import Findings
from rrvq_receiver.copies.matching import Absence, CopyMatcher, Placed
from rrvq_receiver.copies.preview import Preview
from rrvq_receiver.frames import CopyView, Slot

_NO_SIGNATURES = "the headend has no signatures for --copy: it is too old"
log = logging.getLogger(__name__)


class _Shown(NamedTuple):
    """A matched picture. It stays on screen for `holds` more frames, if the copy is slower."""

    seen: _Seen
    view: CopyView
    holds: int


class CopyAligner(Aligner):
    """Gives every frame of the reference the calibrated picture that was on screen in its time.

    `findings` are those of the latest calibration.
    """

    foreign = "another channel, or too far from it in time"

    def __init__(self, link: Link, inquiry: Inquiry, start_s: float | None) -> None:
        super().__init__(link, inquiry, start_s)
        self.findings: Findings | None = None
        # Signatures place damaged pictures too, so none waits for a later one.
        self._unjoined = None
        self._ordering = self._preview = Preview()
        self._placer: CopyMatcher | None = None
        self._next: _Shown | None = None
        self._shown: _Shown | None = None
        self._in_dead_air = self._told_of_headend = False

    def run(self, events: Iterable[Picture | SignalLoss]) -> Iterator[Slot]:
        for slot in super().run(events):
            if slot.copy is None and self._shown and not slot.fresh:
                slot = slot._replace(copy=self._held_view(self._shown, slot))
            yield slot

    def _held_view(self, shown: _Shown, slot: Slot) -> CopyView:
        view = shown.view._replace(faint=False)
        if slot.announced is None or self._placer is None:
            return view
        return self._placer.comparer.held(slot.picture, view, slot.announced)

    def _follow_link(self) -> Iterator[Slot]:
        yield from super()._follow_link()
        scheme = self._link.scheme
        if scheme and not self._link.signatures:
            if not self._told_of_headend:
                log.warning("measuring without a reference: %s", _NO_SIGNATURES)
            self._placer, self._told_of_headend = None, True
        elif scheme and self._matcher is not self._placer:
            known = self._placer.calibration if self._placer else None
            self._matcher = self._placer = CopyMatcher(
                scheme.seed, live=self._live, calibration=known
            )
            if self._live and self._link.recorded and self._screen.timeline.begun:
                self._placer.doubt_the_start()
            if self._live:
                # A live headend signs from the first question on, so that must not wait.
                self._link.ask(pb.Query(sketch=pb.SketchQuery()))

    def _examine(self, picture: Picture) -> _Seen:
        home, gap = self._reception(picture)
        # Pictures alone say nothing about how they were delivered.
        silent = home is Reception.WHOLE and not has_slices(picture)
        unproven = Reception.UNVERIFIED if silent else home
        unmatched = Sighting(picture, 0, unproven, textured=True)
        self._next, self._in_dead_air = None, False
        if self._link.scheme is None or (placer := self._placer) is None:
            return _Seen(unmatched, gap, Miss.NO_REFERENCE)
        run = list(self._preview.run)
        moment_s = run[-1].picture.arrival_s if self._live else None
        placed = self._inquiry.run(placer.place(run), moment_s)
        if placed is Absence.PAUSE:
            self._in_dead_air = placer.stands_still(run)
            return _Seen(unmatched, gap, Miss.UNANNOUNCED)
        if isinstance(placed, Miss):
            return _Seen(unmatched, gap, placed)
        return self._compare(placer, placed, home, gap, moment_s)

    def _compare(
        self,
        placer: CopyMatcher,
        placed: Placed,
        home: Reception,
        gap: Reception,
        moment_s: float | None,
    ) -> _Seen:
        (match, pairing), calibration = placed, placer.calibration
        assert calibration is not None
        step = placer.comparer.compare(pairing, calibration)
        comparison, view = self._inquiry.run(step, moment_s)
        frame, differs = match.announced, comparison is Comparison.DIFFERENT
        if differs and placer.is_near_pause(pairing) and placer.stands_still(pairing.run):
            # A box holds its last picture a little before and after the channel's own pause.
            home = Reception.DARK
            match = match._replace(announced=frame._replace(condition=Condition.ABSENT))
        picture = pairing.run[0].calibrated(calibration)
        # The screen knows by the digest whether a picture that it holds is still the right one.
        sighting = Sighting(picture, 0 if differs else frame.digest, home, textured=True)
        seen = _Seen(sighting, gap, match, Finding(home, comparison, Identity.CONFIRMED))
        holds = 0 if pairing.same_rate else math.ceil(1 / pairing.rate - 0.05) - 1
        self._next, self._comparer.proven = _Shown(seen, view, holds), True
        self._note(Findings.of(calibration, pairing))
        return seen

    def _note(self, findings: Findings) -> None:
        before, self.findings = self.findings, findings
        # The rate and the kind of scan may waver from picture to picture, and would fill the log.
        if before is None or findings != replace(
            before, frame_rate_ratio=findings.frame_rate_ratio, deinterlaced=findings.deinterlaced
        ):
            log.info("calibrated the copy: %s", findings)

    def _show(self, seen: _Seen) -> Iterator[Slot]:
        shown = self._next if isinstance(seen.match, Match) else None
        if shown and isinstance(match := seen.match, Match):
            if (before := self._shown) and before.holds:
                yield from self._hold(before, match)
                seen = seen._replace(match=match._replace(skipped=match.skipped[before.holds :]))
            slots = super()._show(seen)
        elif self._in_dead_air:
            slots = self._screen.show_unmatched(
                seen.sighting, Reception.DARK, Condition.ABSENT, seen.gap
            )
        else:
            slots = super()._show(seen)
        for slot in slots:
            if slot.fresh:
                self._shown = shown
            yield slot._replace(copy=shown.view) if slot.fresh and shown else slot

    def _hold(self, before: _Shown, match: Match) -> Iterator[Slot]:
        """The frames that a slower copy leaves out share the verdict of the one before."""
        picture = before.seen.sighting.picture
        for frame in match.skipped[: before.holds]:
            assert self._placer is not None
            view = self._placer.comparer.held(picture, before.view, frame)
            # The tracker must not take it for the same coded picture once more.
            view = view._replace(received=replace(view.received, coded=None, kind="B"))
            for slot in super()._show(before.seen._replace(match=Match(frame, Basis.ORDER))):
                yield slot._replace(copy=view) if slot.fresh else slot
