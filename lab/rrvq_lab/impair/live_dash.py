"""Offers packaged renditions as an endless live DASH channel, with a period for each lap."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import UTC, datetime

from rrvq_lab.impair.live_hls import WINDOW_SEGMENTS
from rrvq_lab.impair.packaging import Packaged

MANIFEST = "manifest.mpd"


def manifest(renditions: Sequence[Packaged], began_s: float, now_s: float) -> bytes:
    """For renditions in fragmented MP4, with segments of one length. Times are Unix time."""
    segment_s = renditions[0].segments[0][1]
    lap_s, window_s = segment_s * len(renditions[0].segments), segment_s * WINDOW_SEGMENTS
    age_s = now_s - began_s
    # A period is announced before it begins, and stays until it has left the window.
    first, last = (int(max(0, at_s) // lap_s) for at_s in (age_s - window_s, age_s + window_s))
    periods = "".join(
        f'<Period id="{lap}" start="PT{lap * lap_s:f}S" duration="PT{lap_s:f}S">'
        f'<AdaptationSet mimeType="video/mp4">'
        f"{''.join(_representation(each, lap) for each in renditions)}</AdaptationSet></Period>"
        for lap in range(first, last + 1)
    )
    return (
        '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="dynamic"'
        ' profiles="urn:mpeg:dash:profile:isoff-live:2011"'
        f' availabilityStartTime="{datetime.fromtimestamp(began_s, UTC).isoformat()}"'
        f' minimumUpdatePeriod="PT{segment_s:f}S" minBufferTime="PT{segment_s:f}S"'
        f' timeShiftBufferDepth="PT{window_s:f}S">{periods}</MPD>'
    ).encode()


def _representation(it: Packaged, lap: int) -> str:
    name, length_s = it.segments[0]
    media = name.replace("-0.", "-$Number$.")
    return (
        f'<Representation id="{it.height}p" bandwidth="{it.peak_bps}" width="{it.width}"'
        f' height="{it.height}"><SegmentTemplate timescale="1000" startNumber="0"'
        f' duration="{round(1000 * length_s)}" initialization="{it.initialisation}"'
        f' media="{media}?lap={lap}"/></Representation>'
    )
