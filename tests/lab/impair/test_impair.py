import shutil

import av
import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.sources.opening import open_video
from rrvq_lab.footage import sample_clip
from rrvq_lab.impair.datagrams import impair
from rrvq_lab.impair.loss import DATAGRAM_BYTES, BurstyLoss, RandomLoss, lose, loss_mask
from support.processes import error_line, run_rrvq


def test_the_command_loses_what_the_model_does_and_says_so(stream, tmp_path):
    # Longer than one read, so that a datagram lies across two.
    (source := tmp_path / "in.ts").write_bytes(data := stream("h264").read_bytes() * 3)
    done = run_rrvq("impair", source, tmp_path / "out.ts", "--loss=5", "--burst=3", "--seed=4")
    assert (tmp_path / "out.ts").read_bytes() == lose(data, BurstyLoss(5, 3), 4)
    lost = loss_mask(BurstyLoss(5, 3), -(-len(data) // DATAGRAM_BYTES), 4)
    assert f"lost {lost.sum()} of {len(lost)} datagrams" in done.stdout


def test_blu_ray_time_codes_are_left_out(stream, tmp_path):
    packets = np.fromfile(stream("h264"), np.uint8).reshape(-1, 188)
    np.pad(packets, ((0, 0), (4, 0))).tofile(tmp_path / "in.m2ts")
    impair(tmp_path / "in.m2ts", tmp_path / "out.ts", RandomLoss(0), 0)
    assert (tmp_path / "out.ts").read_bytes() == packets.tobytes()


def test_remuxing_keeps_every_picture(tmp_path):
    clip, target = sample_clip("carphone_pristine"), tmp_path / "out.ts"
    impair(clip, target, RandomLoss(0), 0)
    with open_video(str(clip)) as sent, open_video(str(target)) as received:
        assert all(np.array_equal(a.luma, b.luma) for a, b in zip(sent, received, strict=True))


def test_remuxing_keeps_the_sound(tmp_path):
    impair(sample_clip("bigbuckbunny"), tmp_path / "out.ts", RandomLoss(0), 0)
    with av.open(tmp_path / "out.ts") as container:
        assert container.format.name == "mpegts"
        assert next(container.decode(audio=0)).samples > 0


def test_a_codec_that_cannot_be_carried_is_named(tmp_path):
    (source := tmp_path / "in.y4m").write_bytes(b"YUV4MPEG2 W16 H16 F25:1\nFRAME\n" + bytes(384))
    with pytest.raises(RrvqError, match="is rawvideo"):
        impair(source, tmp_path / "out.ts", RandomLoss(0), 0)
    assert list(tmp_path.iterdir()) == [source]


def test_the_source_is_never_overwritten(stream, tmp_path):
    source = shutil.copy(stream("h264"), tmp_path / "in.ts")
    (tmp_path / "link.ts").symlink_to(source)
    assert "overwrite" in error_line("impair", source, tmp_path / "link.ts", "--loss=50")
    assert source.read_bytes() == stream("h264").read_bytes()
