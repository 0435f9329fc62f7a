"""Renditions from what a playlist or manifest declares: their codecs, names and order."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from rrvq_common.sources.adaptive.model import Rendition, Unplayable

MOST_RENDITIONS = 64
# By the first word of an entry in a list of codecs (RFC 6381).
_VIDEO_CODECS = {
    **dict.fromkeys(("avc1", "avc2", "avc3", "avc4", "dva1", "dvav", "h264"), "h264"),
    **dict.fromkeys(("hvc1", "hev1", "dvh1", "dvhe"), "hevc"),
    **dict.fromkeys(("av01", "dav1"), "av1"),
    **dict.fromkeys(("vp09", "vp9"), "vp9"),
    **dict.fromkeys(("vp08", "vp8"), "vp8"),
    **dict.fromkeys(("vvc1", "vvi1"), "vvc"),
    "mp4v": "mpeg4",
    "mp2v": "mpeg2video",
}


def video_codec(codecs: str | None) -> str | None:
    """FFmpeg's name of the video codec in a list such as "avc1.64001f,mp4a.40.2", if any."""
    words = (each.strip().partition(".")[0].lower() for each in (codecs or "").split(","))
    return next((_VIDEO_CODECS[word] for word in words if word in _VIDEO_CODECS), None)


def named(renditions: Sequence[Rendition]) -> list[Rendition]:
    """The same renditions, each with the shortest name that tells it from the others."""
    if not renditions:
        raise Unplayable("it has no video")
    if len(renditions) > MOST_RENDITIONS:
        raise Unplayable(f"it has more than the limit of {MOST_RENDITIONS} renditions")
    names = [f"{each.height}p" if each.height else _rate(each) or "video" for each in renditions]
    for details in (
        [_rate(each) if each.height else None for each in renditions],
        [each.codec for each in renditions],
        [str(place) for place in range(1, len(renditions) + 1)],
    ):
        counts = Counter(names)
        names = [
            f"{name}-{detail}" if counts[name] > 1 and detail else name
            for name, detail in zip(names, details, strict=True)
        ]
    return [replace(each, name=name) for each, name in zip(renditions, names, strict=True)]


def worst_first(renditions: Sequence[Rendition]) -> tuple[Rendition, ...]:
    sized = all(each.height for each in renditions)
    return tuple(
        sorted(renditions, key=lambda each: (sized and each.height, each.bandwidth_bps or 0))
    )


def find_rendition(renditions: Sequence[Rendition], wanted: str) -> Rendition:
    """The one that `best`, `worst`, a name or a height means. They are given worst first."""
    word = wanted.strip().lower()
    found = [each for each in renditions if each.name.lower() == word]
    found = found or [each for each in renditions if f"{each.height}p" in (word, f"{word}p")]
    found = found or {"best": [renditions[-1]], "worst": [renditions[0]]}.get(word, [])
    if not found:
        names = ", ".join(each.name for each in renditions)
        raise Unplayable(f"it has no rendition {wanted!r}: choose best, worst or one of {names}")
    return found[-1]


def _rate(rendition: Rendition) -> str | None:
    return f"{round(rendition.bandwidth_bps / 1000)}k" if rendition.bandwidth_bps else None
