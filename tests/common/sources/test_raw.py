"""Pictures without a bitstream: y4m and raw files and pipes, and capture devices."""

import os
import stat
import subprocess
import threading
import time
from fractions import Fraction
from types import SimpleNamespace

import av
import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture, SignalLoss
from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.sources import device, live
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.source_spec import parse_source, with_choices
from support.listening import events_until
from support.processes import TIMEOUT_S
from support.programs import require_program

WIDTH, HEIGHT, FRAMES = 64, 48, 12
FORM = f"size={WIDTH}x{HEIGHT}&rate=25"
PICTURES = np.random.default_rng(0).integers(16, 236, (FRAMES, HEIGHT * 3 // 2, WIDTH), np.uint8)
RAW = PICTURES.tobytes()
Y4M = f"YUV4MPEG2 W{WIDTH} H{HEIGHT} F25:1 Ip C420jpeg\n".encode() + b"".join(
    b"FRAME\n" + picture.tobytes() for picture in PICTURES
)
KINDS = pytest.mark.parametrize(
    ("data", "form"), [(Y4M, ""), (RAW, f"#{FORM}")], ids=["y4m", "raw"]
)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(live, "SILENT_AFTER_S", 0.2)
    monkeypatch.setattr(device, "RETRY_S", 0.01)


@pytest.fixture
def fifo(tmp_path):
    os.mkfifo(tmp_path / "fifo")
    return tmp_path / "fifo"


@pytest.fixture
def file(tmp_path):
    (tmp_path / "tv.yuv").write_bytes(RAW)
    return tmp_path / "tv.yuv"


def write_later(path, data):
    writer = threading.Thread(target=path.write_bytes, args=(data,), daemon=True)
    writer.start()
    return writer


def pictures_in(events):
    return [event for event in events if isinstance(event, Picture)]


def assert_are_the_pictures(pictures, count=FRAMES):
    assert np.array_equal([each.luma for each in pictures], PICTURES[:count, :HEIGHT])
    assert {each.duration for each in pictures} == {CLOCK_HZ // 25}


def until_silence_after(video, count):
    def done(events):
        return len(pictures_in(events)) >= count and isinstance(events[-1], SignalLoss)

    return pictures_in(events_until(video, done))


@KINDS
def test_a_file_and_a_pipe_give_every_picture(file, fifo, data, form, caplog):
    file.write_bytes(data)
    write_later(fifo, data)
    for path, count in ((file, FRAMES), (fifo, None)):
        with open_video(f"{path}{form}", motion=True) as video:
            assert (video.live, video.frame_count) == (False, count)
            assert_are_the_pictures(list(video))
    assert not caplog.records


@pytest.mark.parametrize(
    ("written", "name"),
    [("UYVY", "uyvy422"), ("yuy2", "yuyv422"), ("nv12", "nv12"), ("yuv422p10le", "yuv422p10le")],
)
def test_other_pixel_formats(file, written, name):
    frame = av.VideoFrame.from_ndarray(PICTURES[0], "yuv420p").reformat(format=name)
    encoder = av.CodecContext.create("rawvideo", "w")
    encoder.width, encoder.height, encoder.pix_fmt = WIDTH, HEIGHT, name
    file.write_bytes(b"".join(map(bytes, encoder.encode(frame))))
    with open_video(f"{file}#{FORM}&pix_fmt={written}") as video:
        (picture,) = video
    assert np.array_equal(picture.luma >> (picture.bit_depth - 8), PICTURES[0, :HEIGHT])


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        ("29.97", Fraction(30000, 1001)),
        ("30000/1001", Fraction(30000, 1001)),
        ("23.976", Fraction(24000, 1001)),
        ("12.5", Fraction(25, 2)),
        ("1.0", 1),
        ("60", 60),
    ],
)
def test_the_rate_times_the_pictures(file, text, rate):
    with open_video(f"{file}#video_size={WIDTH}x{HEIGHT}&framerate={text}") as video:
        *_, last = video
    assert last.duration == round(CLOCK_HZ / rate)
    assert last.pts == round((FRAMES - 1) * CLOCK_HZ / rate)


@pytest.mark.parametrize(
    ("form", "cause"),
    [
        ("", "write #size="),
        ("#rate=25", "need their size,"),
        ("#size=64x48", "need their rate,"),
        ("#size=64&rate=25", "a width and a height"),
        ("#size=&rate=25", "a width and a height"),
        ("#size=8000x48&rate=25", "the limit is 2160p"),
        ("#size=640x480&rate=25", "one such picture takes 460800"),
        ("#size=64x48&rate=0", "frames a second"),
        ("#size=64x48&rate=25/0", "frames a second"),
        (f"#{FORM}&fps=30", "given twice"),
        (f"#{FORM}&pixel_format=yuv420", "did you mean 'yuv420p'"),
        (f"#{FORM}&pixel_format=vaapi", "no pixel format"),
    ],
)
def test_a_wrong_description_is_named(file, form, cause):
    with pytest.raises(RrvqError, match=cause):
        open_video(f"{file}{form}")


def test_a_live_pipe_is_refused_before_its_writer_comes(fifo):
    with pytest.raises(RrvqError, match="need their rate"):
        open_video(f"{fifo}#live&size=64x48")


def test_a_file_that_is_cut_short_is_read_with_a_warning(file, caplog):
    file.write_bytes(RAW[:-100])
    with open_video(f"{file}#{FORM}") as video:
        assert_are_the_pictures(list(video), FRAMES - 1)
    assert "no whole number of pictures" in caplog.text


def test_a_header_counts_for_more_than_a_description(file):
    file.write_bytes(Y4M)
    with open_video(f"{file}#size=32x32&rate=50") as video:
        assert_are_the_pictures(list(video))


def test_the_description_survives_added_choices():
    text = f"tv.yuv#{FORM}&pix_fmt=nv12"
    assert parse_source(with_choices(text, flow=2)) == parse_source(text, flow=2)


@KINDS
def test_a_live_pipe_loses_its_signal_and_takes_the_next_writer(fifo, data, form):
    with open_video(f"{fifo}{form}#live") as video:
        # The first writer dies in mid-picture, which must not shift those of the next.
        write_later(fifo, data[:-100])
        assert_are_the_pictures(until_silence_after(video, FRAMES - 1), FRAMES - 1)
        write_later(fifo, data)
        assert_are_the_pictures(until_silence_after(video, FRAMES))


@KINDS
def test_a_writer_that_stalls_has_all_its_pictures_shown(fifo, data, form):
    with open(fifo, "r+b", buffering=0) as writer, open_video(f"{fifo}{form}#live") as video:
        writer.write(data)
        assert_are_the_pictures(until_silence_after(video, FRAMES))


@pytest.mark.parametrize(("room_s", "dropped"), [(8, False), (0.2, True)])
def test_a_backlog_is_kept_by_its_time_and_then_is_our_own_drop(fifo, monkeypatch, room_s, dropped):
    monkeypatch.setattr(live, "CAPACITY_BYTES", 2 * PICTURES[0].size)
    monkeypatch.setattr(live, "UNCOMPRESSED_S", room_s)
    queued, put = threading.Semaphore(0), live.Inbox.put
    monkeypatch.setattr(live.Inbox, "put", lambda *both: put(*both) or queued.release())
    with open_video(f"{fifo}#live") as video:
        write_later(fifo, Y4M)
        assert all(queued.acquire(timeout=TIMEOUT_S) for _ in range(FRAMES))
        time.sleep(0.05)
        events = events_until(video, pictures_in)
        assert video.backlog_s >= 0.05
    assert any(event.overloaded for event in events) == dropped
    assert (events[-1].pts > 0) == dropped


@pytest.mark.parametrize(("muxer", "form"), [("yuv4mpegpipe", ""), ("rawvideo", f"#{FORM}")])
def test_ffmpeg_as_the_live_sender(file, fifo, muxer, form):
    words = f"-v error -y -f rawvideo -s {WIDTH}x{HEIGHT} -i {file} -f {muxer} {fifo}"
    command = [require_program("ffmpeg"), *words.split()]
    with open_video(f"{fifo}{form}#live") as video:
        subprocess.run(command, check=True, timeout=TIMEOUT_S, stdin=subprocess.DEVNULL)
        assert_are_the_pictures(until_silence_after(video, FRAMES))


def test_a_device_is_known_by_its_number():
    def status(kind, major):
        return SimpleNamespace(st_mode=kind, st_rdev=os.makedev(major, 0))

    assert device.is_device(status(stat.S_IFCHR, 81))
    assert not device.is_device(status(stat.S_IFBLK, 81))
    assert not device.is_device(os.stat(os.devnull))


def test_a_device_is_live_and_is_opened_again(fifo, monkeypatch):
    # FFmpeg's reader of raw video takes the same options, so a pipe stands in for the device.
    monkeypatch.setattr(device, "DEMUXER", "rawvideo")
    with open_video(f"v4l2://{fifo}#{FORM}") as video:
        assert video.live
        for _ in range(2):
            write_later(fifo, RAW)
            assert_are_the_pictures(until_silence_after(video, FRAMES))
    # The reader may be waiting for a third writer.
    os.close(os.open(fifo, os.O_RDWR))


def test_what_is_no_device_is_refused_by_ffmpegs_own_v4l2(file):
    with pytest.raises(RrvqError, match="no such file"):
        open_video(f"v4l2://{file}.absent")
    with pytest.raises(RrvqError, match="no V4L2 device"), open_video(f"v4l2://{file}") as video:
        events_until(video, pictures_in)
