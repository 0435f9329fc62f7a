"""What a receiver keeps of real streams, as Debian's FFmpeg reads it."""

import io
import subprocess
from contextlib import closing

import av
import numpy as np
import pytest
from PIL import Image

from rrvq_common.media.timestamps import CLOCK_HZ
from rrvq_common.reference.scheme import Scheme
from rrvq_common.sources.opening import open_video
from rrvq_common.transport.tap import tapped
from rrvq_lab.comparison import CHANNEL, linked
from rrvq_receiver.client.link import Link
from rrvq_receiver.evidence import keeper as keeping
from rrvq_receiver.evidence import tape
from rrvq_receiver.evidence.keeper import Keeper
from rrvq_receiver.evidence.muxing import as_transport_stream
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.session import measure
from support.captures import pcap, udp
from support.listening import bare, rtp_by_ffmpeg
from support.muxing import encoded, remuxed, transport, units_of
from support.programs import require_program

RATE, FRAMES = 10, 100


def units(codec="h264", frames=FRAMES):
    return units_of(encoded(codec, frames=frames, gop=2 * RATE, b_frames=2, rate=RATE))


def with_loss(codec, sent):
    """Without the first picture in the second 5 that others are predicted from."""
    return transport(codec, sent, lost={next(n for n, unit in enumerate(sent) if unit.frame > 51)})


def kept(received, link, clip_bytes=10**7):
    stretches = []
    keeper = Keeper("one", stretches.append, 1, clip_bytes)
    with tapped(keeper), closing(keeper), open_video(str(received), motion=True) as video:
        measure(video, link, 0, OutputPaths(), keeper.add, keeper.show)
    return stretches


def against(reference, received, folder, **options):
    (folder / "reference").write_bytes(reference)
    (folder / "received").write_bytes(received)
    with linked(str(folder / "reference"), Scheme.for_channel(CHANNEL, "default")) as link:
        return kept(folder / "received", link, **options)


def clip_of(stretch):
    return as_transport_stream(stretch.pieces, stretch.frame_ticks)


def checksums(data):
    command = [require_program("ffmpeg"), "-v", "quiet", "-threads", "1", "-f", "mpegts", "-i", "-"]
    command += ["-fps_mode", "passthrough", "-f", "framemd5", "-"]
    lines = subprocess.run(command, input=data, capture_output=True, check=True).stdout.splitlines()
    return [line.split()[-1] for line in lines if not line.startswith(b"#")]


def as_rtp(data, folder):
    (folder / "sent.ts").write_bytes(data)
    return pcap(udp(rtp_by_ffmpeg(folder / "sent.ts")))


@pytest.mark.parametrize(
    ("codec", "form"),
    [
        ("h264", lambda data, _: data),
        ("mpeg2video", lambda data, _: pcap(udp(bare(data)))),
        ("h264", lambda data, _: remuxed(data, "mp4")),
        ("hevc", lambda data, _: remuxed(data, "matroska")),
        ("h264", as_rtp),
    ],
    ids=["ts", "capture", "mp4", "mkv", "rtp"],
)
def test_a_clip_plays_from_before_the_damage_to_after_it(codec, form, tmp_path, caplog):
    whole = transport(codec, units(codec))
    received = with_loss(codec, units(codec))
    [stretch] = against(whole, form(received, tmp_path), tmp_path)
    assert (stretch.start, stretch.end, stretch.telling) == (4, 7, True)
    sent, shown = checksums(whole), checksums(clip_of(stretch))
    # In MPEG-2's open GOPs, the clean start is one further back.
    first = sent.index(shown[0])
    assert 20 < first <= 40 and shown[: 48 - first] == sent[first:48]
    assert set(sent[65:70]) <= set(shown) and not set(sent[76:]) & set(shown)
    assert set(shown) - set(sent) and set(shown[:-3]) <= set(checksums(received))
    assert stretch.still.second == 5
    assert "evidence" not in caplog.text


def test_transport_packets_stay_as_they_came_and_the_picture_is_that_of_the_map(tmp_path):
    received = with_loss("h264", units())
    [stretch] = against(transport("h264", units()), received, tmp_path)
    assert clip_of(stretch)[188 * 6 :] in received
    with av.open(io.BytesIO(received)) as container:
        shown = {
            round((frame.pts - 90_000) * RATE / CLOCK_HZ): frame.to_ndarray(format="gray")
            for frame in container.decode(video=0)
        }
    still = np.asarray(Image.open(io.BytesIO(stretch.still.jpeg)).convert("L"), float)
    nearest = min(shown, key=lambda at: np.abs(shown[at] - still).mean())
    # In the place of a missing frame, the one before it stayed on screen.
    assert nearest == max(at for at in shown if at - min(shown) <= stretch.still.frame)


def test_a_clean_stream_leaves_nothing(tmp_path):
    whole = transport("h264", units(frames=40))
    assert against(whole, whole, tmp_path) == []


def test_headers_that_were_sent_once_are_put_before_the_clip(tmp_path):
    def without_headers(unit):
        return type(unit)(unit.data[unit.data.index(b"\0\0\1\x65") :], unit.frame, True, unit.pts)

    first, *rest = units()
    sent = [first, *(without_headers(unit) if unit.key else unit for unit in rest)]
    (tmp_path / "received").write_bytes(with_loss("h264", sent))
    [stretch] = kept(tmp_path / "received", Link(None, "one"))
    assert checksums(clip_of(stretch))[:8] == checksums(transport("h264", units()))[40:48]


def test_an_outage_leaves_its_beginning_its_end_and_one_picture(tmp_path):
    whole = transport("h264", units())
    cut, back = against(whole, transport("h264", units(), lost=range(20, 80)), tmp_path)
    sent = checksums(whole)
    assert checksums(clip_of(cut)) == sent[:20] and cut.end <= 4
    assert checksums(clip_of(back))[:10] == sent[80:90]
    assert cut.telling and back.telling and cut.still and not back.still


def test_damage_without_end_is_kept_in_clips_of_bounded_size(tmp_path):
    received = transport("h264", units(), lost=range(4, FRAMES, 10))
    most = len(received) // 2
    stretches = against(transport("h264", units()), received, tmp_path, clip_bytes=most)
    assert len(stretches) > 2 and all(len(clip_of(each)) <= most for each in stretches)
    assert [each.start for each in stretches[1:]] == [each.end for each in stretches[:-1]]
    assert stretches[0].telling and not all(each.telling for each in stretches)


def test_input_without_pictures_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(tape, "CAPACITY_BYTES", 1_000_000)
    recording, packets = tape.Tape(), np.full((500, 188), 0x47, np.uint8)
    for _ in range(100):
        recording.add_packets(packets, None, frozenset())
    assert 500_000 < sum(len(piece.data) for piece in recording.cut(0, recording.end)) <= 1_000_000


def test_a_fault_in_the_evidence_costs_no_result(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(keeping, "is_bad", lambda _: 1 / 0)
    (tmp_path / "received").write_bytes(transport("h264", units(frames=40), lost={11}))
    assert kept(tmp_path / "received", Link(None, "one")) == []
    assert caplog.text.count("some evidence is lost") == 1
