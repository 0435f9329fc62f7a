from dataclasses import replace
from itertools import islice

import av
import numpy as np
import pytest

from rrvq_common.sources.opening import open_video
from rrvq_lab.footage import sample_clip
from rrvq_receiver.metrics.quantiser import Quantiser

X264 = {"x264-params": "qp=33:ipratio=1:pbratio=1"}
X265 = "log-level=none:pools=1:qp=33:ipratio=1:pbratio=1:keyint=6:min-keyint=6"


def encode(path, encoder, options, pixels="yuv420p"):
    with av.open(str(sample_clip("carphone_pristine"))) as clip, av.open(str(path), "w") as out:
        stream = out.add_stream(encoder, rate=30, options=options)
        stream.width, stream.height, stream.pix_fmt = 176, 144, pixels
        for frame in islice(clip.decode(video=0), 15):
            out.mux(stream.encode(av.VideoFrame.from_ndarray(frame.to_ndarray(), "yuv420p")))
        out.mux(stream.encode(None))
    return path


def readings(path):
    quantiser = Quantiser()
    with open_video(str(path), motion=True) as video:
        return [qp for picture in video if (qp := quantiser.read(picture)) is not None]


@pytest.mark.parametrize("suffix", ["ts", "mp4"])
@pytest.mark.parametrize(
    ("encoder", "options", "pixels", "qp"),
    [
        ("libx264", X264, "yuv420p", 33),
        # x264 counts from 0 at any depth, so its 33 has the step of 21 at 8 bits.
        ("libx264", X264, "yuv420p10le", 21),
        ("libx265", {"x265-params": X265}, "yuv420p", 33),
        ("libx265", {"x265-params": f"{X265}:sao=0:open-gop=0"}, "yuv420p10le", 33),
        ("libx265", {"x265-params": f"{X265}:scaling-list=default:temporal-mvp=0"}, "yuv422p", 33),
        # Code 8 is a step of 16.
        ("mpeg2video", {"qmin": "8", "qmax": "8", "bf": "2"}, "yuv420p", 28),
    ],
)
def test_a_constant_quantiser_is_read_back(tmp_path, suffix, encoder, options, pixels, qp):
    path = encode(tmp_path / f"clip.{suffix}", encoder, options, pixels)
    # FFmpeg exports nothing for the last picture of an MPEG-2 stream.
    assert readings(path) == pytest.approx([qp] * (2 if encoder == "mpeg2video" else 3))


def test_a_varying_quantiser_is_the_mean_of_its_blocks(stream):
    with open_video(str(stream("h264")), motion=True) as video:
        picture = next(video)
    blocks = picture.frame.side_data["VIDEO_ENC_PARAMS"].qp_map()
    assert blocks.std() > 0 and Quantiser().read(picture) == pytest.approx(blocks.mean())
    assert (
        Quantiser().read(replace(picture, coded=replace(picture.coded, gaps=((9, 184),)))) is None
    )


def test_a_codec_that_does_not_tell_gives_none(tmp_path):
    assert readings(encode(tmp_path / "clip.mkv", "ffv1", {})) == []


@pytest.mark.parametrize("suffix", ["ts", "mp4"])
def test_damaged_hevc_headers_give_a_possible_value_or_none(tmp_path, suffix):
    path = encode(tmp_path / f"clip.{suffix}", "libx265", {"x265-params": f"{X265}:info=0"})
    with open_video(str(path)) as video:
        picture = [each for each in video if each.kind == "I"][1]
    random = np.random.default_rng(0)

    def spoilt(data):
        data = np.frombuffer(data or b"", np.uint8)[: random.integers(300)]
        return (
            (data ^ (random.random(data.size) < 0.03) * random.integers(256)).astype("B").tobytes()
        )

    found = set()
    for _ in range(500):
        coded = picture.coded
        coded = replace(coded, data=spoilt(coded.data), extradata=spoilt(coded.extradata))
        found.add(Quantiser().read(replace(picture, coded=coded)))
    assert {None, 33} <= found <= {None, *range(52)}
