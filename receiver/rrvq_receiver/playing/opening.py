"""Opens what a home receives, with a player if that is HLS or DASH."""

from __future__ import annotations

from collections.abc import Callable

from rrvq_common.errors import RrvqError
from rrvq_common.sources.opening import Video, open_source
from rrvq_common.sources.source_spec import Source


def open_received(
    source: Source,
    has_renditions: Callable[[], bool | None],
    buffer_s: float | None = None,
    *,
    copy: bool = False,
) -> Video:
    """`has_renditions` is asked of the headend only once the video is read.

    A `copy` is compared with one stream, so it is read as one: its default rendition.
    """
    opened = open_source(source, motion=True, whole=not copy)
    if not isinstance(opened, Video):
        # The HTTP client is slow to import, and most receivers go without it.
        from rrvq_receiver.playing.video import PlayedVideo

        return PlayedVideo(opened, has_renditions, buffer_s)
    if not copy and (source.rendition is not None or buffer_s is not None):
        opened.close()
        advice = ", or is not named .m3u8 or .mpd" if source.live else ""
        raise RrvqError(
            f"{source.name} is not HLS or DASH{advice}, so it has no rendition or buffer to choose"
        )
    return opened
