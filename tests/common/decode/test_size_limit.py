import io
from functools import cache

import av
import pytest

from rrvq_common.decode.access_units import AccessUnit, packet_of
from rrvq_common.decode.unit_decoder import UnitDecoder
from rrvq_common.errors import RrvqError
from support.structures import FRAMES, GOP, coded

ENCODERS = {"h264": "libx264", "hevc": "libx265", "mpeg2video": "mpeg2video"}
STRUCTURES = {"h264": "sliced", "hevc": "hevc", "mpeg2video": "mpeg2"}
OPTIONS = {"preset": "ultrafast", "x265-params": "log-level=none:pools=1"}


@cache
def key_unit(codec, width=4160, height=64):
    context = av.CodecContext.create(ENCODERS[codec], "w")
    context.width, context.height, context.pix_fmt = width, height, "yuv420p"
    context.options, context.framerate = OPTIONS, 25
    frame = av.VideoFrame(width, height, "yuv420p")
    for plane in frame.planes:
        plane.update(bytes(plane.buffer_size))
    return b"".join(map(bytes, context.encode(frame) + context.encode(None)))


def decode(codec, units, *, flush=False):
    decoder = UnitDecoder(motion=False)
    decoder.begin(codec)
    pictures = list(decoder.push(AccessUnit(packet_of(unit, None), ()) for unit in units))
    return decoder, pictures + list(decoder.flush() if flush else ())


@pytest.mark.parametrize("codec", ENCODERS)
def test_a_size_that_is_declared_twice_is_refused(codec):
    decoder, pictures = decode(codec, [key_unit(codec)])
    assert not pictures and "4160x64" in decoder.diagnosis()
    with pytest.raises(RrvqError, match="4096x2304"):
        list(decoder.flush())
    with pytest.raises(RrvqError, match="4096x2304"):
        decode(codec, [key_unit(codec)] * 2)


def test_the_limit_itself_is_decoded_and_more_is_not():
    _, [picture] = decode("h264", [key_unit("h264", 4096, 2304)], flush=True)
    assert picture.luma.shape == (2304, 4096)
    with pytest.raises(RrvqError, match="3008x4000"):
        decode("mpeg2video", [key_unit("mpeg2video", 3008, 4000)] * 2)


@pytest.mark.parametrize("codec", ENCODERS)
@pytest.mark.parametrize("at", [0, 5])
def test_one_wrong_size_does_not_stop_a_stream(codec, at):
    with av.open(io.BytesIO(coded(STRUCTURES[codec]))) as container:
        units = [bytes(packet) for packet in container.demux() if packet.size]
    units[at] = key_unit(codec)
    decoder, pictures = decode(codec, units, flush=True)
    assert [each.luma.shape for each in pictures[GOP - FRAMES :]] == [(192, 320)] * (FRAMES - GOP)
    assert decoder.diagnosis() is None
