"""Holds the stored verdicts against what really happened. It shares no logic with the product.

Its times are the encoder's: seconds since the start of the run, less the home's delay.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from rrvq_lab.simulation.headend import EPOCH_S
from rrvq_lab.simulation.home import Run
from rrvq_lab.simulation.scenario import Content, Kind, Scenario
from rrvq_lab.simulation.world import Culprit, Fate, Unit

# No picture may be stamped further than this from the time at which it arrived.
STAMP_S = 1
# Measuring must have resumed this long after the pictures have healed from the last fault.
RESUME_S = 10
# A home whose timestamps are not the headend's may take this long to be sure of its delay.
LEARN_S = 20
# A run may leave out this much of its end, where it cannot know yet whether a frame will come.
_TAIL_S = 3
_AT_HEADEND = (Kind.HEADEND_LOSS, Kind.HEADEND_OUTAGE)
_OF_THE_HOME = (Kind.HOME_LOSS, Kind.HOME_OUTAGE, Kind.LINK_DOWN, Kind.CLOCK_STEP)


@dataclass(frozen=True)
class Stored:
    """What the headend's database and its report say in the end.

    `verdicts` has, by Unix time: "clean", "errored", "upstream" or "no reference".
    """

    verdicts: Mapping[int, str]
    set_aside: int
    measured_s: int
    upstream_s: int


class Oracle:
    """Knows the flaws of each picture that the home showed, and the fate of all the others."""

    def __init__(
        self, scenario: Scenario, units: list[Unit], fates: Mapping[int, Fate], runs: list[Run]
    ) -> None:
        self._scenario, self._runs = scenario, runs
        self._offset_s = EPOCH_S + scenario.delay_s
        fps = scenario.fps
        self._bad: dict[Culprit, list[float]] = defaultdict(list)
        for run in runs:
            for _, arrival_s, truth in run.shown:
                for culprit in {culprit for _, culprit in truth.flaws}:
                    # A picture that the decoder held over an outage belongs to both its ends.
                    self._bad[culprit] += truth.unit.frame / fps, arrival_s - self._offset_s
        for unit in units:
            if fate := fates.get(unit.number):
                self._bad[fate.culprit].append(unit.frame / fps)
        for fault in scenario.of(Kind.DEAD_AIR, Kind.HOME_OUTAGE):
            culprit = Culprit.UPSTREAM if fault.kind is Kind.DEAD_AIR else Culprit.DELIVERY
            frames = range(round(fault.start_s * fps), round(fault.end_s * fps))
            self._bad[culprit] += (frame / fps for frame in frames)
        for times in self._bad.values():
            times.sort()

    def complaints(self, stored: Stored) -> Iterator[str]:
        """Each way in which the product was wrong."""
        yield from self._of_the_count(stored)
        for run in self._runs:
            yield from self._of_the_pictures(run, stored)
        for second, verdict in sorted(stored.verdicts.items()):
            at_s = second - self._offset_s
            if problem := self._of_a_second(at_s, verdict):
                yield f"the second at {at_s:.1f} s is {verdict}, but {problem}"

    def _of_the_count(self, stored: Stored) -> Iterator[str]:
        verdicts = list(stored.verdicts.values())
        # Two runs may each have a part of one second, or of two where their stamps differ.
        if stored.set_aside > 2 * (len(self._runs) - 1):
            yield f"{stored.set_aside} seconds were counted twice"
        counted = len(verdicts) - verdicts.count("no reference"), verdicts.count("upstream")
        if (stored.measured_s, stored.upstream_s) != counted:
            yield "the report's figures are not the sums of its seconds"
        for run in self._runs:
            if run.shown:
                expected = range(
                    math.ceil(run.shown[0][1] + STAMP_S), math.floor(run.end_s - _TAIL_S)
                )
                if lost := [
                    second - self._offset_s for second in expected if second not in stored.verdicts
                ]:
                    yield f"{len(lost)} seconds from {lost[0]:.1f} s on were lost"
        for second in stored.verdicts:
            if not any(
                run.start_s - 1 - STAMP_S <= second <= run.end_s + STAMP_S for run in self._runs
            ):
                yield f"no receiver ran in the second at {second - self._offset_s:.1f} s"
        if (figures := self._runs[0].summary.to_json()) and len(self._runs) == 1:
            own = figures.get("errored_seconds", 0), figures.get("upstream_seconds", 0)
            if own != (verdicts.count("errored"), verdicts.count("upstream")):
                yield f"the receiver's summary has {own} errored and upstream seconds"

    def _of_the_pictures(self, run: Run, stored: Stored) -> Iterator[str]:
        if not run.shown and self._is_calm(run.end_s - self._offset_s):
            yield "the receiver never measured"
        for stamp_s, arrival_s, truth in run.shown:
            stamp_s, due_s = stamp_s + run.shift_s, truth.unit.frame / self._scenario.fps
            if min(abs(stamp_s - arrival_s), abs(stamp_s - self._offset_s - due_s)) > STAMP_S:
                yield f"the picture of {due_s:.1f} s is stamped {stamp_s - self._offset_s:.1f} s"
                return
            culprits = {culprit for _, culprit in truth.flaws} - {Culprit.MONITOR}
            good = stored.verdicts.get(math.floor(stamp_s + 1e-4)) == "clean"
            if culprits and good and not self._is_invisible(due_s):
                yield f"the damaged picture of {due_s:.1f} s is in a clean second"
                return

    def _of_a_second(self, at_s: float, verdict: str) -> str | None:
        # A picture is on screen a little after its time, by the decoder's delay.
        delay_s = self._scenario.jitter_s + (self._scenario.b_frames + 2) / self._scenario.fps
        near = at_s - STAMP_S - delay_s, at_s + 1 + STAMP_S
        at_home, upstream = (
            self._any(each, *near) for each in (Culprit.DELIVERY, Culprit.UPSTREAM)
        )
        if verdict == "errored" and not at_home:
            return "the home received it whole"
        # Faults at both ends at once cannot be told from one before both.
        before_the_start = at_s < 5 + abs(self._scenario.delay_s)
        both = at_home and before_the_start
        both |= at_home and self._struck(
            at_s, (*_AT_HEADEND, Kind.DEAD_AIR, Kind.UPSTREAM_LOSS), 5 + abs(self._scenario.delay_s)
        )
        if verdict == "upstream" and not (upstream or both):
            return "nothing was wrong upstream"
        dark = [
            fault.kind
            for fault in self._scenario.of(Kind.DEAD_AIR, Kind.HOME_OUTAGE)
            if fault.start_s <= near[0] and near[1] <= fault.end_s
        ]
        if verdict == "clean" and dark:
            return "the screen was dark"
        if verdict != "clean" and self._is_calm(at_s):
            return "all has long been well"
        if (
            dark == [Kind.HOME_OUTAGE]
            and verdict != "errored"
            and self._is_plain(at_s, _OF_THE_HOME)
        ):
            return "only the home's line was down"
        only = (Kind.DEAD_AIR, Kind.LINK_DOWN, Kind.CLOCK_STEP)
        if dark == [Kind.DEAD_AIR] and verdict != "upstream" and self._is_plain(at_s, only):
            return "the encoder had stopped"
        return None

    def _any(self, culprit: Culprit, start_s: float, end_s: float) -> bool:
        times = self._bad[culprit]
        return bisect_left(times, start_s) < bisect_left(times, end_s)

    def _struck(self, at_s: float, kinds: tuple[Kind, ...], margin_s: float) -> bool:
        """Whether a fault of these kinds, or its healing, was within the margin of this time."""
        scenario = self._scenario
        for fault in scenario.of(*kinds):
            # A restart also cuts the link, at the headend's time and not at the picture's.
            delays_s = (0, scenario.delay_s) if fault.kind is Kind.HEADEND_RESTART else (0,)
            start_s, end_s = fault.start_s - max(delays_s), fault.end_s - min(delays_s)
            if start_s - margin_s - 1 <= at_s <= end_s + scenario.healing_s + margin_s:
                return True
        return False

    def _is_settled_in(self, at_s: float) -> bool:
        """Whether both ends have had time to start, and the home's run is not about to end."""
        scenario = self._scenario
        began_s = max(
            scenario.receiver_start_s, scenario.headend_start_s - min(0, scenario.delay_s), 0
        )
        ending = any(
            abs(at_s + self._offset_s - run.end_s) < RESUME_S + _TAIL_S for run in self._runs[:-1]
        )
        return at_s > began_s + scenario.healing_s + RESUME_S and not ending

    def _is_calm(self, at_s: float) -> bool:
        scenario = self._scenario
        # Under other timestamps, nothing tells where in a still a home is, until the still ends.
        if scenario.pts_shift and scenario.content is Content.STILLS:
            return False
        # A home that is ahead has not had its last frames announced when it stops.
        end_s = scenario.length_s - _TAIL_S - 1 + min(0, scenario.delay_s)
        return (
            at_s < end_s
            and self._is_settled_in(at_s)
            and not self._struck(at_s, tuple(Kind), RESUME_S)
        )

    def _is_plain(self, at_s: float, kinds: tuple[Kind, ...]) -> bool:
        """Whether the product had all that it needs to know: one story, and the home's delay."""
        scenario = self._scenario
        others = tuple(kind for kind in Kind if kind not in kinds)
        first_s = min(fault.start_s for fault in scenario.faults)
        restarted = any(f.start_s < at_s for f in scenario.of(Kind.RECEIVER_RESTART))
        ambiguous = scenario.pts_shift and scenario.content is not Content.MOVING
        learning_s = max(0, -scenario.delay_s) + LEARN_S * bool(scenario.pts_shift)
        known = self._is_settled_in(first_s + 3 - learning_s) and not (restarted or ambiguous)
        return known and self._is_settled_in(at_s) and not self._struck(at_s, others, RESUME_S)

    def _is_invisible(self, at_s: float) -> bool:
        """A loss that no counter shows can be seen only against the reference."""
        blind = (Kind.LINK_DOWN, Kind.HEADEND_RESTART, Kind.HEADEND_OUTAGE, Kind.HEADEND_LOSS)
        return self._struck(at_s, (Kind.HIDDEN_LOSS,), 0) and self._struck(at_s, blind, RESUME_S)
