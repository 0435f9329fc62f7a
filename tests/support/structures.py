"""Tiny streams with a chosen coding structure, and cuts at chosen places in them."""

import io
from fractions import Fraction
from functools import cache

import av
import numpy as np

from rrvq_common.decode.payload_decoders import TransportDecoder

WIDTH, HEIGHT, FRAMES, GOP = 320, 192, 26, 12
VIDEO_PID = 0x100
_X264 = "scenecut=0:b-adapt=0:qp=20:"
STRUCTURES = {
    "single": ("libx264", {"x264-params": _X264 + "b-pyramid=none"}),
    "sliced": ("libx264", {"x264-params": _X264 + "b-pyramid=none:slices=6"}),
    "pyramid": ("libx264", {"x264-params": _X264 + "b-pyramid=normal", "bf": "3"}),
    "mbaff": ("libx264", {"x264-params": _X264 + "b-pyramid=none:slices=6:interlaced=1"}),
    "mpeg2": ("mpeg2video", {"qmin": "3", "qmax": "3", "sc_threshold": "1000000000"}),
    "hevc": (
        "libx265",
        {"preset": "ultrafast", "x265-params": "log-level=none:pools=1:slices=3:qp=20:b-adapt=0"},
    ),
}


@cache
def coded(structure, container="mpegts"):
    """A noisy texture that pans two pixels a frame."""
    encoder, options = STRUCTURES[structure]
    rng = np.random.default_rng(1)
    texture = rng.integers(40, 200, (HEIGHT // 4, WIDTH // 2)).repeat(4, 0).repeat(4, 1)
    file = io.BytesIO()
    with av.open(file, "w", format=container) as out:
        stream = out.add_stream(encoder, rate=25, options={"g": str(GOP), "bf": "2"} | options)
        stream.width, stream.height = WIDTH, HEIGHT
        stream.codec_context.thread_count = 1
        for index in range(FRAMES):
            planes = np.full((HEIGHT * 3 // 2, WIDTH), 128, np.uint8)
            planes[:HEIGHT] = texture[:, 2 * index :][:, :WIDTH]
            planes[:HEIGHT] += rng.integers(0, 16, (HEIGHT, WIDTH), np.uint8)
            frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
            frame.pts, frame.time_base = index, Fraction(1, 25)
            out.mux(stream.encode(frame))
        out.mux(stream.encode(None))
    return file.getvalue()


def packets_of(data):
    return np.frombuffer(data, np.uint8).reshape(-1, 188)


def unit_rows(data, order):
    """The transport packets that carry the access unit of this place in decoding order."""
    packets = packets_of(data)
    video = (packets[:, 1].astype(int) & 0x1F) << 8 | packets[:, 2] == VIDEO_PID
    unit = np.cumsum(video & (packets[:, 1] & 0x40 != 0)) - 1
    return np.flatnonzero(video & (unit == order))


def without(data, rows):
    return np.delete(packets_of(data), rows, axis=0).tobytes()


def pictures_of(data):
    decoder = TransportDecoder(motion=True)
    return [*decoder.push(data), *decoder.flush()]
