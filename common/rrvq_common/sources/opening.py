"""Opens a source of video. docs/reference/sources.md lists the ways to name one."""

from __future__ import annotations

import os
import stat
from typing import TYPE_CHECKING

from rrvq_common.errors import RrvqError
from rrvq_common.sources import device
from rrvq_common.sources.files import open_file
from rrvq_common.sources.source_spec import Source, parse_source, scheme_advice
from rrvq_common.sources.transport_stream import HEAD_BYTES
from rrvq_common.sources.video import Video

if TYPE_CHECKING:
    from rrvq_common.sources.adaptive.presented import Presented

__all__ = ["Video", "open_source", "open_video"]


def open_video(
    source: str,
    *,
    motion: bool = False,
    program: int | None = None,
    flow: int | None = None,
    interface: str | None = None,
    live: bool = False,
    fec: bool = True,
) -> Video:
    """The video that `source` names.

    With `motion`, frames carry the decoder's motion vectors where it has any. A file has decoded
    its first picture on return. A live source is not waited for.
    """
    parsed = parse_source(
        source, program=program, flow=flow, interface=interface, live=live, fec=fec
    )
    video = open_source(parsed, motion=motion, whole=False)
    assert isinstance(video, Video)
    return video


def open_source(parsed: Source, *, motion: bool = False, whole: bool = True) -> Video | Presented:
    """As `open_video`. But with `whole`, HLS and DASH come with all their renditions, unread."""
    try:
        return _open(parsed, motion=motion, whole=whole)
    except FileNotFoundError:
        raise RrvqError(f"{parsed.name}: no such file{scheme_advice(parsed.location)}") from None
    except OSError as error:
        raise RrvqError(f"cannot read {parsed.name}: {error.strerror}") from None


def _open(source: Source, *, motion: bool, whole: bool) -> Video | Presented:
    path = source.location
    if source.scheme in ("udp", "rtp"):
        from rrvq_common.sources.udp.listener import open_udp
        from rrvq_common.sources.udp.sockets import parse_address

        return open_udp(source, parse_address(source.location, source.interface), motion=motion)
    if source.scheme == "srt":
        from rrvq_common.sources.srt.reader import open_srt

        return open_srt(source, motion=motion)
    if source.scheme == device.SCHEME:
        return device.open_device(source, motion=motion)
    if source.scheme:
        from rrvq_common.sources.url import open_url

        return open_url(source, motion=motion, whole=whole)
    status = os.stat(0 if source.is_standard_input else path)
    mode = status.st_mode
    if device.is_device(status) and not source.is_standard_input:
        return device.open_device(source, motion=motion)
    if stat.S_ISDIR(mode):
        raise RrvqError(f"{source.name} is a folder, not a video file")
    if not stat.S_ISREG(mode):
        from rrvq_common.sources.pipe import open_pipe

        return open_pipe(source, motion=motion)
    if source.is_standard_input:
        return open_file(os.fdopen(os.dup(0), "rb"), source, motion=motion)
    with open(path, "rb") as file:
        head = file.read(HEAD_BYTES)
    # Only text is looked at more closely, which spares other files the HTTP client's import.
    if head.lstrip(b"\xef\xbb\xbf \t\r\n").startswith((b"#EXTM3U", b"<")):
        from rrvq_common.sources.adaptive.single import open_on_disk

        if video := open_on_disk(source, motion=motion, whole=whole):
            return video
    return open_file(open(path, "rb"), source, path, motion=motion)
