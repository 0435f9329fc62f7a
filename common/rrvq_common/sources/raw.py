"""Pictures without a bitstream, from a file or a pipe: y4m, and raw ones that have no header."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import av
from av.container import InputContainer

from rrvq_common.decode.codec import is_too_large
from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean
from rrvq_common.sources.container import open_container
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.transport_stream import is_transport

Y4M_START = b"YUV4MPEG2 "
# As in FFmpeg. A size and a rate have no default, since a wrong one would pass unnoticed.
DEFAULT_PIXEL_FORMAT = "yuv420p"
# The rates at which a picture's duration is believed.
LOWEST_RATE, HIGHEST_RATE = 0.1, 300
_EXAMPLE = "#size=1920x1080&rate=25&pixel_format=yuv420p"
_RAW_ENDINGS = (".yuv", ".raw", ".rgb", ".uyvy", ".yuyv", ".nv12", ".i420")
_MATROSKA_START = b"\x1a\x45\xdf\xa3"
# GStreamer and V4L2 name these layouts otherwise than FFmpeg does.
_OTHER_NAMES = {
    "i420": "yuv420p",
    "yu12": "yuv420p",
    "y42b": "yuv422p",
    "y444": "yuv444p",
    "yuy2": "yuyv422",
    "yuyv": "yuyv422",
    "uyvy": "uyvy422",
    "mjpg": "mjpeg",
}
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class PictureForm:
    """The width and height, frame rate and pixel format that the user gave for a source."""

    size: tuple[int, int] | None
    rate: Fraction | None
    pixel_format: str | None

    @classmethod
    def of(cls, source: Source) -> PictureForm:
        name = None if source.pixel_format is None else source.pixel_format.lower()
        return cls(
            None if source.size is None else _size(source.size),
            None if source.rate is None else _rate(source.rate),
            name and _OTHER_NAMES.get(name, name),
        )

    @property
    def options(self) -> dict[str, str]:
        """The same for FFmpeg, whose readers of raw video and of V4L2 spell them alike."""
        size = self.size and "{}x{}".format(*self.size)
        given = {"video_size": size, "framerate": self.rate, "pixel_format": self.pixel_format}
        return {name: str(value) for name, value in given.items() if value}


def is_raw(source: Source, head: bytes) -> bool:
    """Whether the user has described the pictures, and the content does not describe itself."""
    described = (source.size, source.rate, source.pixel_format) != (None, None, None)
    known = head.startswith((Y4M_START, _MATROSKA_START)) or head[4:8] == b"ftyp"
    return described and not known and not (head and is_transport(head))


def open_content(target: Any, source: Source, head: bytes) -> InputContainer:
    """The container in a file or pipe that begins with `head`. Raw pictures count as one."""
    if not is_raw(source, head):
        try:
            return open_container(target, source.name)
        except RrvqError as error:
            piped = not (isinstance(target, str) or hasattr(target, "seek"))
            if piped or source.location.lower().endswith(_RAW_ENDINGS):
                raise RrvqError(f"{error}; after raw pictures' name, write {_EXAMPLE}") from None
            raise
    form = raw_form(source)
    try:
        container = av.open(target, "r", format="rawvideo", container_options=form.options)
    except av.FFmpegError as error:
        raise RrvqError(f"cannot read {source.name} as raw pictures: {error.strerror}") from None
    _check_length(container, source.name)
    return container


def raw_form(source: Source) -> PictureForm:
    """The whole form of a raw source, or an error that says what is lacking or wrong."""
    form = PictureForm.of(source)
    if lacking := [name for name in ("size", "rate") if getattr(form, name) is None]:
        raise RrvqError(
            f"{source.name}: raw pictures need their {' and '.join(lacking)}, as in {_EXAMPLE}"
        )
    name = form.pixel_format or DEFAULT_PIXEL_FORMAT
    try:
        # The formats of graphics hardware have no components.
        known = bool(av.VideoFormat(name).components)
    except ValueError:
        known = False
    if not known:
        advice = did_you_mean(name, av.video.format.names)
        raise RrvqError(f"there is no pixel format called {name!r}{advice}")
    return PictureForm(form.size, form.rate, name)


def _check_length(container: InputContainer, name: str) -> None:
    """A file's length is the only witness against a wrong size or pixel format."""
    stream, length = container.streams.video[0], container.size or 0
    if length <= 0 or not stream.bit_rate or not stream.time_base:
        return
    picture_bytes = round(stream.bit_rate * stream.time_base / 8)
    if length < picture_bytes:
        container.close()
        raise RrvqError(f"{name} has {length} bytes, and one such picture takes {picture_bytes}")
    if length % picture_bytes:
        log.warning(
            "%s is no whole number of pictures: it is cut short, or its size or pixel format "
            "is not as given",
            name,
        )


def _size(text: str) -> tuple[int, int]:
    found = re.fullmatch("([1-9][0-9]{0,5})[xX×*]([1-9][0-9]{0,5})", text)
    if not found:
        raise RrvqError(f"#size= takes a width and a height like 1920x1080, not {text!r}")
    if is_too_large(int(found[1]), int(found[2])):
        raise RrvqError(f"the picture is {text}, and the limit is 2160p (4096x2304 at most)")
    return int(found[1]), int(found[2])


def _rate(text: str) -> Fraction:
    found = re.fullmatch(r"[0-9]{1,9}(\.[0-9]{1,9}|[/:][1-9][0-9]{0,8})?", text)
    rate = Fraction(text.replace(":", "/")) if found else 0
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise RrvqError(
            f"#rate= takes {LOWEST_RATE} to {HIGHEST_RATE} frames a second, "
            f"like 25, 29.97 or 30000/1001, not {text!r}"
        )
    # 29.97 and 23.976 are how people write NTSC's rates.
    ntsc = Fraction(1000 * round(rate), 1001)
    return ntsc if "." in text and rate % 1 and abs(rate - ntsc) < 0.005 else Fraction(rate)
