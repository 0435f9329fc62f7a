"""A player's figures for each second: its rendition, its stalls, and how its segments came."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from statistics import fmean

from rrvq_common.results.second import psnr_db
from rrvq_receiver.frames import Slot
from rrvq_receiver.playing.buffer import Cue
from rrvq_receiver.playing.showing import Shown


@dataclass
class _Showing:
    """One rendition's share of a second."""

    duration_s: float = 0.0
    figures: dict[str, float] = field(default_factory=dict)
    mse: list[float] = field(default_factory=list)


@dataclass
class _Tally:
    """What is known of a second so far."""

    stalled_s: float = 0.0
    renditions: dict[str, _Showing] = field(default_factory=lambda: defaultdict(_Showing))
    counts: Counter[str] = field(default_factory=Counter)
    begun: list[Cue] = field(default_factory=list)


class PlaybackMeter:
    """Takes the slots of any source, and has figures for the seconds of a player's."""

    def __init__(self) -> None:
        self._seconds: dict[int, _Tally] = defaultdict(_Tally)
        self._cue: Cue | None = None
        self._stalled = False

    def push(self, slot: Slot, second: int) -> None:
        picture = slot.picture
        if not isinstance(picture, Shown):
            return
        tally, stalled = self._seconds[second], slot.match.stalled
        if picture.cue is not self._cue:
            self._begin(picture, tally)
        tally.stalled_s += stalled * slot.duration_s
        tally.counts["playback_stall_count"] += stalled and not self._stalled
        self._stalled = stalled
        showing = tally.renditions[picture.cue.rendition.name]
        showing.duration_s += slot.duration_s
        showing.figures |= _figures_of(picture)
        if picture.quality and picture.quality.mse is not None:
            showing.mse.append(picture.quality.mse)

    def take(self, second: int) -> dict[str, float]:
        """Counts of 0 are left out."""
        if (tally := self._seconds.pop(second, None)) is None:
            return {}
        longest = max(tally.renditions.values(), key=lambda each: each.duration_s)
        total_s = sum(each.duration_s for each in tally.renditions.values())
        values = {**longest.figures, **+tally.counts}
        values["stalled_share"] = round(tally.stalled_s / total_s, 3)
        if longest.mse:
            values["rendition_psnr_db"] = round(psnr_db(fmean(longest.mse)), 2)
        # Of two segments that begin in one second, the slower one is noted.
        fetched = [cue.fetched for cue in tally.begun]
        if waits_s := [each.first_byte_s for each in fetched if each.first_byte_s is not None]:
            values["segment_ttfb_ms"] = round(1000 * max(waits_s))
        if rates := [each.throughput_kbps for each in fetched if each.throughput_kbps]:
            values["segment_throughput_kbps"] = round(min(rates))
        return values

    def _begin(self, picture: Shown, tally: _Tally) -> None:
        cue, before, counts = picture.cue, self._cue, tally.counts
        if before is None and picture.arrival_s is not None:
            counts["initial_startup_time_ms"] = round(1000 * (picture.due_s - picture.began_s))
        counts["rendition_switches"] += before is not None and before.rendition != cue.rendition
        counts["failed_requests"] += cue.failures - (before.failures if before else 0)
        counts["live_edge_returns"] += cue.returns - (before.returns if before else 0)
        tally.begun.append(cue)
        self._cue = cue


def _figures_of(picture: Shown) -> dict[str, float]:
    cue, quality = picture.cue, picture.quality
    figures: dict[str, float] = {"height": picture.luma.shape[0]}
    if cue.rendition.bandwidth_bps:
        figures["playback_bitrate_kbps"] = round(cue.rendition.bandwidth_bps / 1000)
    if quality and cue.best_height:
        figures["best_height"] = cue.best_height
    if quality and quality.vmaf is not None:
        figures["rendition_vmaf"] = round(quality.vmaf)
    return figures
