"""Files that have broken comparable tools."""

import subprocess
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from rrvq_common.errors import RrvqError
from rrvq_common.sources.opening import open_video
from rrvq_common.transport.mpegts.packets import read_pids
from rrvq_lab import api
from rrvq_lab.encoding import clip_pictures, encode_pictures
from rrvq_lab.footage import sample_clip
from support.broadcast import decoded, tiny_stream
from support.captures import pcap, udp
from support.listening import bare, rtp
from support.measuring import damaged, measure
from support.programs import require_program
from support.streams import SMALL_SETTINGS
from support.unreferenced import alone

SETTING = replace(SMALL_SETTINGS["h264"], width=176, height=144, bit_rate=200_000)
BLAME = {"transmission", "freeze", "no_signal"}
VIDEO_PID = 0x100
VARIABLE_RATE = "setts=pts=PTS+floor(PTS/45000)*9000:dts=DTS+floor(DTS/45000)*9000-9000"


@pytest.fixture(scope="module")
def sent():
    return tiny_stream()


@pytest.fixture
def made(tmp_path):
    """`made(name, data)` writes a file; `made(name, source, options)` has ffmpeg make it."""

    def make(name, source, options=None):
        if options is None:
            (tmp_path / name).write_bytes(bytes(source))
        else:
            command = [require_program("ffmpeg"), "-v", "error", "-i", source, *options.split()]
            subprocess.run([*command, tmp_path / name], check=True, timeout=60)
        return tmp_path / name

    return make


def packets_of(path):
    return np.fromfile(path, np.uint8).reshape(-1, 188)


def column(reference, received, key="status"):
    return [row[key] for row in api.compare(reference, received).frames]


def total(seconds, word):
    figures = [n for second in seconds for name, n in second.metrics.items() if word in name]
    assert figures
    return sum(figures)


@pytest.mark.parametrize("lost", [range(29, 30), range(30, 270)])
def test_lost_frames_are_missing_and_pairing_holds(made, lost):
    sent = tiny_stream(frames=300, b_frames=0, width=96, height=64)
    packets = packets_of(sent)
    video = read_pids(packets) == VIDEO_PID
    frame = np.cumsum(video & (packets[:, 1] & 0x40 > 0)) - 1
    received = made("lost.ts", packets[~(video & np.isin(frame, lost))])
    assert column(sent, received) == ["missing" if n in lost else "intact" for n in range(300)]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("shifted.ts", "-output_ts_offset 1234.567"),
        ("milliseconds.mkv", ""),
        ("jittered.ts", "-bsf:v setts=pts=PTS+mod(N*7919\\,1200):dts=DTS"),
        ("variable.mp4", f"-bsf:v {VARIABLE_RATE}"),
    ],
)
def test_a_remuxed_copy_is_intact(sent, made, name, options):
    assert column(sent, made(name, sent, f"-c copy {options}")) == ["intact"] * 60


@pytest.mark.parametrize("codec", ["h264", "hevc"])
def test_a_variable_rate_is_no_fault_without_a_reference(made, codec):
    sent = tiny_stream(codec, b_frames=0, gop=60) if codec == "hevc" else tiny_stream()
    frames = alone(made("variable.ts", sent, f"-c copy -bsf:v {VARIABLE_RATE}"))
    assert len(frames) > 60 and not {frame.cause for frame in frames} & BLAME
    assert not any(frame.weighted_mse for frame in frames)


def test_timestamps_wrap(sent, made):
    wrapped = made("wrapped.ts", sent, f"-c copy -output_ts_offset {2**33 / 90_000 - 2.4}")
    assert np.diff([picture.pts for picture in decoded(wrapped)]).min() < -(2**32)
    for reference, received in ((wrapped, wrapped), (sent, wrapped), (wrapped, sent)):
        assert column(reference, received) == ["intact"] * 60


@pytest.mark.parametrize("codec", ["h264", "mpeg2", "hevc"])
def test_nothing_is_counted_before_the_first_clean_picture(made, codec):
    packets = packets_of(whole := tiny_stream(codec))
    late = made("late.ts", packets[len(packets) // 3 :])
    rows = api.compare(whole, late).frames
    assert {row["status"] for row in rows} == {"intact"}
    assert 15 <= rows[0]["frame"] < 46 and rows[-1]["frame"] == 59
    early = column(late, whole)
    assert set(early) == {"unmeasured", "intact"} and early[-10:] == ["intact"] * 10


@pytest.mark.parametrize(
    "after", [{}, {"width": 128, "height": 96}, {"name": "mpeg2"}, {"name": "hevc"}], ids=str
)
def test_measuring_goes_on_over_a_splice(sent, made, tmp_path, after):
    second = tiny_stream(clip="bikes", **after)
    spliced = made("spliced.ts", sent.read_bytes() + second.read_bytes())
    rows = api.compare(spliced, spliced).frames
    assert [row["status"] for row in rows] == ["intact"] * 120
    assert not {row["cause"] for row in rows} & BLAME
    lossy = made("lossy.ts", sent.read_bytes() + damaged(second, tmp_path, 10).read_bytes())
    statuses = column(spliced, lossy)
    assert len(statuses) == 120 and statuses[:60] == ["intact"] * 60
    assert {"damaged", "missing"} & set(statuses[75:])


@pytest.mark.parametrize("padding", [(0, 0), (4, 0), (0, 16)])
def test_null_packets_and_longer_packets_are_no_errors(sent, made, padding):
    packets = packets_of(made("padded.ts", sent, "-c copy -muxrate 1M"))
    assert (read_pids(packets) == 0x1FFF).any()
    run = measure(sent, made("long.ts", np.pad(packets, ((0, 0), padding))))
    assert run.column("status") == ["intact"] * 60
    assert total(run.seconds, "continuity") == 0


def test_sync_is_regained_after_stray_bytes_and_counted(sent, made):
    data, at = sent.read_bytes(), 100 * 188
    run = measure(sent, made("stray.ts", data[:at] + bytes(61) + data[at:]))
    assert run.column("status") == ["intact"] * 60
    assert total(run.seconds, "sync_loss") == 1


def test_the_first_programme_with_video_is_taken_or_the_chosen_one(sent, made):
    other = tiny_stream(clip="bikes")
    options = f"-i {other} -f lavfi -i sine=d=2 -map 2 -map 0 -map 1 -c:v copy -c:a mp2"
    options += "".join(f" -program program_num={n + 1}:st={n}" for n in range(3))
    multiplex = made("multiplex.ts", sent, options)
    assert column(sent, multiplex) == ["intact"] * 60
    with open_video(str(multiplex), program=3) as video:
        pairs = zip(video, decoded(other), strict=True)
        assert all(np.array_equal(a.luma, b.luma) for a, b in pairs)


def test_video_is_followed_when_the_pmt_changes(sent, made):
    other = tiny_stream(clip="bikes")
    moved = made("moved.ts", other, "-c copy -mpegts_start_pid 0x200 -tables_version 1")
    reference = made("reference.ts", sent.read_bytes() + other.read_bytes())
    received = made("received.ts", sent.read_bytes() + moved.read_bytes())
    assert column(reference, received) == ["intact"] * 120


@pytest.mark.parametrize(
    "options",
    [
        "-pix_fmt yuv420p10le",
        "-pix_fmt yuv422p",
        "-pix_fmt yuvj420p",
        "-flags +ildct+ilme",
        "-pix_fmt yuv444p -s 171x131",
    ],
)
def test_the_mse_is_right_in_every_format(sent, made, options):
    coding = f"-c:v libx264 -preset ultrafast -qp 8 -g 10 -frames 20 {options}"
    noise = "-vf drawbox=30:30:90:70:gray@0.5:fill:enable=between(n\\,3\\,8)"
    reference = made("reference.ts", sent, coding)
    received = made("received.ts", sent, f"{noise} {coding}")
    true = [
        np.mean((a.luma.astype(float) - b.luma) ** 2) / 4 ** (a.bit_depth - 8)
        for a, b in zip(decoded(reference), decoded(received), strict=True)
    ]
    # One frame has too few damaged blocks for so close an estimate.
    estimated = column(reference, received, "mse")
    assert np.mean(estimated[3:9]) == pytest.approx(np.mean(true[3:9]), rel=0.2)


def test_a_few_blocks_wrecked_for_a_moment_make_an_errored_second(tmp_path):
    lossless = replace(SETTING, bit_rate=0, options=(("qp", "0"), ("preset", "ultrafast")))
    pictures = list(clip_pictures(sample_clip("bikes"), SETTING))
    encode_pictures(pictures, tmp_path / "sent.ts", lossless)
    pictures[40][32:64, 64:96] ^= 0x80
    encode_pictures(pictures, tmp_path / "wrecked.ts", lossless)
    run = measure(tmp_path / "sent.ts", tmp_path / "wrecked.ts")
    assert [second.damaged_frames for second in run.seconds] == [0, 1]
    assert run.seconds[1].cause == "transmission"
    worst = run.seconds[1].worst_map
    assert worst.frame == 40 and worst.mse[1, 2] == worst.mse.max() > 1000


def opening_black(path, clip, blacks=20, twos=False):
    pictures = list(clip_pictures(sample_clip(clip), SETTING))
    black = np.full_like(pictures[0], 128)
    black[: SETTING.height] = 16
    moving = [pictures[n // 2] for n in range(30)] + [pictures[15]] * 30 if twos else pictures
    encode_pictures([black] * blacks + moving, path, replace(SETTING, frames=60 + blacks))
    return path


def test_a_black_still_or_animated_source_is_never_blamed_on_delivery(tmp_path):
    path = opening_black(tmp_path / "cartoon.ts", "bikes", twos=True)
    assert column(path, path) == ["intact"] * 80
    assert not {*column(path, path, "cause"), *(frame.cause for frame in alone(path))} & BLAME


@pytest.mark.parametrize("blacks", [5, 20, 35])
def test_a_wrong_channel_that_opens_in_black_is_no_run_of_errors(tmp_path, blacks, caplog):
    reference = opening_black(tmp_path / "one.ts", "bikes")
    statuses = column(reference, opening_black(tmp_path / "two.ts", "carphone_pristine", blacks))
    assert set(statuses) == {"intact", "unmeasured"} and statuses[-60:] == ["unmeasured"] * 60
    assert "not the reference's stream" in caplog.text


@pytest.mark.parametrize("options", [None, "-c:v libx264", "-vf yadif -c:v mpeg2video"])
def test_another_stream_is_named_and_measured_without_reference(sent, made, options, caplog):
    other = made("copy.ts", sent, options) if options else tiny_stream(clip="bikes")
    result = api.compare(sent, other)
    assert [row["status"] for row in result.frames] == ["unmeasured"] * 60
    assert not {row["cause"] for row in result.frames} & BLAME and result.summary["score"] >= 1
    assert "not the reference's stream" in caplog.text


def test_what_is_readable_is_measured_and_the_rest_is_named(sent, made):
    packets = packets_of(sent)
    statuses = column(sent, made("truncated.ts", sent.read_bytes()[: packets.size * 2 // 3 + 77]))
    assert statuses[:25] == ["intact"] * 25
    video = read_pids(packets) == VIDEO_PID
    scrambled = packets.copy()
    scrambled[video, 3] |= 0x80
    cases = {
        "no video": made("audio.ts", sent, "-f lavfi -i sine=d=1 -map 1"),
        "empty": made("nothing.ts", b""),
        "encrypted": made("scrambled.ts", scrambled),
        "not a video": made("notes.ts", b"words\n" * 999),
        "no packets": made("tables.ts", packets[~video]),
    }
    for cause, path in cases.items():
        with pytest.raises(RrvqError, match=cause):
            api.compare(sent, path)


WILD_FRAMES = {
    # Seven B pictures come first, which refer to pictures from before the file.
    "h264_1080i_france2_paff_mbaff.ts": 4,
    "h264_576p_stanag.ts": 35,
    "h264_no_aud.ts": 3,
    "hevc_small.ts": 30,
    "mpeg2_1080i_422_hdmv.ts": 5,
    "mpeg2_576i_fieldpics_midgop.ts": 31,
}
WILD_CAUSES = {
    "audio_only_eac3.ts": "no video stream",
    "mpeg2_pmt_change.ts": "lacks a key frame",
    "pmt_lists_video_but_none.ts": "no packets",
    "rtp_ts_multicast_vlan.pcap": "on VLAN 123.*without programme tables",
    "udp_ts_204byte.pcapng": "lacks a key frame",
}


@pytest.mark.parametrize("name", WILD_FRAMES)
def test_a_file_from_the_wild_is_intact(shared, name):
    rows = api.compare(shared / "wild" / name, shared / "wild" / name).frames
    assert [row["status"] for row in rows] == ["intact"] * WILD_FRAMES[name]
    assert not {row["cause"] for row in rows} & BLAME


@pytest.mark.parametrize("name", WILD_CAUSES)
def test_an_unusable_file_from_the_wild_names_its_cause(shared, name):
    with pytest.raises(RrvqError, match=WILD_CAUSES[name]):
        open_video(str(shared / "wild" / name))


@pytest.mark.parametrize("name", ["rtp_h264_sip_call", "rtp_hevc", "rtsp_tcp_ts_1080i"])
def test_a_capture_from_the_wild_decodes(shared, name):
    with open_video(str(shared / "wild" / f"{name}.pcap")) as video:
        assert any(picture.key and not picture.shows_loss for picture in islice(video, 30))


@pytest.mark.parametrize("share", [0.5, 0.6, 0.7])
def test_a_capture_that_ends_in_mid_picture_blames_nobody(sent, made, share):
    datagrams = udp(rtp(bare(sent.read_bytes(), 376)))
    statuses = column(sent, made("cut.pcap", pcap(datagrams[: int(share * len(datagrams))])))
    assert statuses[:15] == ["intact"] * 15 and set(statuses) <= {"intact", "unmeasured"}


def test_a_viewers_clip_without_loss_is_intact(shared):
    clip = shared / "viewers/sent/fps10_q35_nr999.3gp"
    assert set(column(clip, shared / f"viewers/received/{clip.stem}_plr0.3gp")) == {"intact"}
