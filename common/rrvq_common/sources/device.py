"""Video from a V4L2 capture device, which FFmpeg drives."""

from __future__ import annotations

import errno
import logging
import os
import stat
from collections.abc import Iterator
from contextlib import closing
from functools import partial

import av
from av.container import InputContainer

from rrvq_common.errors import RrvqError
from rrvq_common.sources.live import Inbox, live_video
from rrvq_common.sources.raw import PictureForm
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.streamed import StreamDecoder, queue_packets
from rrvq_common.sources.video import Video

SCHEME = "v4l2"
DEMUXER = "v4l2"
RETRY_S = 1.0
# Linux gives this major number to all video devices, whatever their names.
_VIDEO_MAJOR = 81
# What waiting will not mend. A card without a signal at its input fails in other ways.
_REFUSALS = {
    errno.EACCES: "permission denied; is this user in the group video?",
    errno.EBUSY: "another program is using it",
    errno.ENOTTY: "it is no V4L2 device",
    errno.ENODEV: "it does not capture video",
    errno.EINVAL: "it does not offer that size, rate or pixel format",
}
log = logging.getLogger(__name__)


def is_device(status: os.stat_result) -> bool:
    return stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) == _VIDEO_MAJOR


def open_device(source: Source, *, motion: bool) -> Video:
    """A device is always live. What the user does not choose stays as the device has it."""
    if not any(DEMUXER in names.split(",") for names in av.formats_available):
        raise RrvqError(f"cannot capture from {source.name}: this PyAV was built without V4L2")
    path = source.location.partition("://")[2] if source.scheme else source.location
    # A mistyped name is an error at once, and no outage.
    os.stat(path)
    read = partial(_read, os.path.abspath(path), PictureForm.of(source), motion=motion)
    decoder = partial(StreamDecoder, motion=motion, program=None)
    return live_video(source.name, read, decoder, ticks=True)


def _read(path: str, form: PictureForm, inbox: Inbox, *, motion: bool) -> None:
    """Read the device into the inbox, and open it anew whenever it fails, as when unplugged."""
    first, told = True, None
    while not inbox.closed.is_set():
        try:
            container = av.open(path, "r", format=DEMUXER, container_options=form.options)
            first = False
            if (difference := _difference(container, form)) and difference != told:
                log.warning("%s gives %s", path, told := difference)
            queue_packets(container, path, inbox, motion=motion, read=_copied_packets)
        except (RrvqError, OSError, av.FFmpegError) as error:
            refusal = _REFUSALS.get(getattr(error, "errno", 0))
            if first and refusal:
                raise RrvqError(f"cannot capture from {path}: {refusal}") from None
            inbox.problem = refusal or getattr(error, "strerror", None) or str(error)
        inbox.closed.wait(RETRY_S)


def _copied_packets(container: InputContainer, stream: av.VideoStream) -> Iterator[av.Packet]:
    """FFmpeg lends the driver's own buffers, which are few and vanish when the device is closed."""
    with closing(container.demux(stream)) as lent:  # type: ignore[type-var]
        yield from filter(None, map(_copy, lent))


def _copy(lent: av.Packet) -> av.Packet | None:
    # A buffer that the driver marks as faulty comes empty.
    if not lent.size:
        return None
    packet = av.Packet(lent.size)
    packet.update(lent)  # type: ignore[arg-type]
    packet.pts, packet.dts, packet.is_keyframe = lent.pts, lent.dts, lent.is_keyframe
    return packet


def _difference(container: InputContainer, form: PictureForm) -> str | None:
    """A driver takes the nearest size and rate that it has, without a word."""
    stream = container.streams.video[0]
    size, rate = (stream.width, stream.height), stream.average_rate or form.rate
    if form.size not in (None, size):
        return "{}x{}, not the size that was asked for".format(*size)
    if form.rate not in (None, rate):
        return f"{rate} frames a second, not the rate that was asked for"
    return None
