"""FFmpeg's decoder, set up to give the same pixels at both ends."""

from __future__ import annotations

from fractions import Fraction
from typing import cast

import av
from av.video.codeccontext import VideoCodecContext

# Room for 2160p. The decoder is told too, so that it allocates no frames for a larger picture.
MAX_SIDE, MAX_PIXELS = 4096, 4096 * 2304


def is_too_large(width: int, height: int) -> bool:
    return max(width, height) > MAX_SIDE or width * height > MAX_PIXELS


def new_context(codec: str, extradata: bytes | None) -> VideoCodecContext:
    context = cast(VideoCodecContext, av.CodecContext.create(codec, "r"))
    if extradata:
        context.extradata = extradata
    return context


def order_of(frame: av.VideoFrame) -> int:
    """The order of the unit that a frame came from, or -1."""
    return frame.opaque if isinstance(frame.opaque, int) else -1


class Codec:
    """One run of FFmpeg's decoder. Its `size` and `rate` are as of the latest packet."""

    def __init__(self, context: VideoCodecContext, *, motion: bool) -> None:
        # Concealed pixels depend on the threading.
        context.thread_count = 1
        # Pictures come out in display order, and this leads each back to its access unit.
        context.copy_opaque = True
        # Damaged pictures are what we measure, so they must come out. MPEG-2 does not fix its IDCT
        # to the bit, so the protocol names one. Unless it may leave rows unaligned, FFmpeg crops
        # less at the left than the stream says.
        context.options = {"flags": "+output_corrupt+bitexact+unaligned", "idct": "simple"}
        # Grain that is exported is not applied. Its noise would depend on where decoding began.
        # The score needs the quantiser, which a light receiver has from the headend.
        context.options["export_side_data"] = "film_grain+venc_params"
        # The decoder counts the padding of its rows too.
        context.options["max_pixels"] = str(MAX_PIXELS + MAX_PIXELS // 16)
        if motion:
            # The error tracker needs the vectors.
            context.options["flags2"] = "+export_mvs"
        if context.name == "h264":
            # Otherwise an undeclared reordering depth is learnt by dropping pictures.
            context.options["strict"] = "strict"
        self.size = context.width, context.height
        self.rate: Fraction | None = context.framerate
        self._context = context
        self._format = context.name, context.extradata
        self._motion = motion

    @property
    def reorder_depth(self) -> int:
        """How many pictures it holds back."""
        return self._context.reorder_depth

    def decode(self, packet: av.Packet | None) -> list[av.VideoFrame]:
        """The frames that are now due. Without a packet: all that it holds, which ends it."""
        context = self._context
        try:
            # Damaged input is what we are here for: a unit that cannot be decoded is a missing
            # picture.
            frames = context.decode(packet)
        except av.FFmpegError:
            frames = []
        self.size, self.rate = (context.width, context.height), context.framerate
        return [frame for frame in frames if not is_too_large(frame.width, frame.height)]

    def anew(self) -> Codec:
        """Another for the same stream, which takes no memory before its first packet."""
        other = Codec(new_context(*self._format), motion=self._motion)
        other.size, other.rate = self.size, self.rate
        return other
