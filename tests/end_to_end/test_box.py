"""A set-top box's pictures: the reference's own, concealed in another way, with no bitstream."""

import av
import numpy as np
import pytest

import rrvq
from rrvq_receiver.alignment.inquiry import Inquiry
from support.measuring import damaged, measure, pictures
from support.streams import small_stream

HEADER = b"YUV4MPEG2 W352 H288 F30:1 Ip A1:1 C420mpeg2\n"


@pytest.fixture(scope="module")
def reference():
    return small_stream(clip="bigbuckbunny")


def written(folder, shown):
    path = folder / "box.y4m"
    path.write_bytes(HEADER + b"".join(b"FRAME\n" + each.tobytes() for each in shown))
    return path


def concealed(stream):
    with av.open(str(stream)) as container:
        video = container.streams.video[0]
        video.codec_context.thread_count = 1
        video.codec_context.options = {"ec": "favor_inter"}
        due = {round(frame.time * 30): frame.to_ndarray() for frame in container.decode(video)}
    # A box repeats its picture where a frame is lost.
    return [due[max(n for n in due if n <= at)] for at in range(min(due), max(due) + 1)]


def scratched(shown):
    """The pictures with a wrong stripe near the bottom."""
    shown = np.array(shown)
    shown[:, 208:224] = 128
    return list(shown)


def test_maps_need_no_bitstream(reference, tmp_path):
    run = measure(reference, written(tmp_path, concealed(damaged(reference, tmp_path))))
    run.assert_statuses_true(reference)
    assert run.map_r(reference) > 0.88


def test_damaged_first_pictures_are_placed_in_hindsight(reference, tmp_path, caplog):
    sent = pictures(reference)
    run = measure(reference, written(tmp_path, scratched(sent[10:50]) + sent[50:]))
    assert run.column("frame") == list(range(10, 60))
    assert run.frames_with("damaged") == list(range(10, 50))
    assert "not the reference's stream" not in caplog.text


def test_another_channel_before_ours_is_not_taken_for_damage(reference, tmp_path):
    other = pictures(small_stream())
    run = measure(reference, written(tmp_path, other[:20] + pictures(reference)[40:]))
    assert run.column("status") == ["unmeasured"] * 20 + ["intact"] * 20


def test_another_channel_after_ours_is_noticed_at_the_cut(reference, tmp_path):
    sent = pictures(reference)
    shown = sent[:10] + scratched(sent[10:30]) + pictures(small_stream())[:30]
    run = measure(reference, written(tmp_path, shown))
    assert run.column("status") == ["intact"] * 10 + ["damaged"] * 20 + ["unmeasured"] * 30


def test_lasting_damage_costs_few_questions(reference, tmp_path, monkeypatch):
    asked, search = [], Inquiry._search
    monkeypatch.setattr(Inquiry, "_search", lambda *given: asked.append(1) or search(*given))
    sent = pictures(reference)
    run = measure(reference, written(tmp_path, sent[:5] + scratched(sent[5:55]) + sent[55:]))
    assert run.frames_with("damaged") == list(range(5, 55))
    assert len(asked) <= 6


@pytest.mark.parametrize("block", [16, 32])
@pytest.mark.parametrize(("width", "height"), [(50, 34), (24, 12)])
def test_tiny_ten_bit_pictures_get_maps(tmp_path, block, width, height):
    sent = np.random.default_rng(0).integers(500, 532, (20, height * 3 // 2, width), np.uint16)
    shown = sent.copy()
    shown[5:15, :4, :8] ^= 64
    header = f"YUV4MPEG2 W{width} H{height} F30:1 Ip A1:1 C420p10\n".encode()
    reference, received = tmp_path / "sent.y4m", tmp_path / "shown.y4m"
    for path, frames in ((reference, sent), (received, shown)):
        path.write_bytes(header + b"".join(b"FRAME\n" + each.tobytes() for each in frames))
    maps = rrvq.compare(reference, received, block=block).maps
    assert list(maps) == list(range(5, 15))
    assert all(each.dtype == np.float32 for each in maps.values())
    # So few pixels make a single frame's map a matter of luck.
    mean = np.mean(list(maps.values()), axis=0)
    true_mse = 16**2 * 4 * 8 / (min(block, width) * min(block, height))
    assert mean.argmax() == 0 and true_mse / 2 < mean.max() < true_mse * 2
