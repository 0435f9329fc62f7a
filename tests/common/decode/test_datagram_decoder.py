from functools import cache, reduce
from itertools import dropwhile

import numpy as np
import pytest

from rrvq_common.decode.datagram_decoder import DatagramDecoder
from rrvq_common.media.picture import SignalLoss
from rrvq_common.results.metrics import METRICS
from rrvq_common.sources.live import Arrival, Inbox, LiveEvents
from rrvq_common.transport.datagrams import RtpVideo
from rrvq_common.transport.figures import merged, per_second
from rrvq_lab.impair.packetising import as_datagrams, cut, rtp_packet, video_packets
from support.fec import batches, protected
from support.structures import FRAMES, VIDEO_PID, coded, packets_of, pictures_of, unit_rows

START_S, STEP_S = 1_900_000_000, 0.004
ERRORS = [m.name for m in METRICS if m.name.startswith("ts_")] + ["mdi_loss_rate", "own_drops"]


def in_rtp(payloads, first=65_500, ssrc=1, stamp=2**32 - 9000):
    return [rtp_packet(p, first + n, stamp + 360 * n, ssrc=ssrc) for n, p in enumerate(payloads)]


def feed(decoder, payloads, start=0, batch=16, overloaded=False):
    times_s = START_S + STEP_S * (start + np.arange(len(payloads)))
    parts = (slice(at, at + batch) for at in range(0, len(payloads), batch))
    arrivals = (as_datagrams(payloads[p], times_s[p], overloaded=overloaded) for p in parts)
    return [picture for each in arrivals for picture in decoder.push(each)]


def receive(payloads, batch=16, **options):
    decoder = DatagramDecoder(**options)
    return feed(decoder, payloads, batch=batch) + list(decoder.flush())


def figures(pictures):
    return per_second(reduce(merged, (picture.transport for picture in pictures)), 1)


def pixels(pictures):
    return [hash(picture.luma.tobytes()) for picture in pictures]


def gaps(pictures):
    return [size for picture in pictures for _, size in picture.coded.gaps]


@cache
def sent(structure="sliced"):
    return pixels(pictures_of(coded(structure)))


def padded(before, after):
    return cut(
        np.pad(packets_of(coded("sliced")), ((0, 0), (before, after))).tobytes(),
        7 * (188 + before + after),
    )


CARRIAGES = {
    "bare": lambda: cut(coded("sliced")),
    "bare, 192": lambda: padded(4, 0),
    "bare, 204": lambda: padded(0, 16),
    "rtp": lambda: in_rtp(cut(coded("sliced"))),
    "rtp, 204": lambda: in_rtp(padded(0, 16)),
}


@pytest.mark.parametrize(
    ("carriage", "batch"), [*((c, 16) for c in CARRIAGES), ("bare", 1), ("rtp", 1)]
)
def test_swaps_and_duplicates_do_no_harm(carriage, batch):
    payloads = CARRIAGES[carriage]()
    for at in range(5, len(payloads) - 5, 11):
        payloads[at], payloads[at + 1] = payloads[at + 1], payloads[at]
    payloads.insert(33, payloads.pop(30))
    payloads[42:42] = payloads[41], payloads[36]
    pictures = receive(payloads, batch)
    assert pixels(pictures) == sent() and not gaps(pictures)
    found = figures(pictures)
    assert {found[name] for name in ERRORS} == {0}
    assert set(found) <= {metric.name for metric in METRICS}
    if "rtp" in carriage:
        assert (found["rtp_lost"], found["rtp_duplicates"]) == (0, 2)
        assert found["rtp_reordered"] == len(range(5, len(payloads) - 7, 11)) + 1


def test_datagrams_that_cut_packets_in_two():
    payloads = cut(coded("sliced"), 1472)
    payloads.insert(20, payloads[19])
    pictures = receive(payloads, 3)
    assert pixels(pictures) == sent()
    assert figures(pictures)["bit_rate_kbps"] == round(len(coded("sliced")) / 125)


def test_arrivals_and_figures_do_not_depend_on_the_batches():
    payloads = CARRIAGES["rtp"]()
    del payloads[60]
    small, large = receive(payloads, 5), receive(payloads, 10_000)
    assert [p.arrival_s for p in small] == [p.arrival_s for p in large]
    assert len({picture.arrival_s for picture in large}) > FRAMES / 2
    for name in ("bytes", "rtp_lost", "ts_continuity_errors"):
        assert [p.transport[name] for p in small] == [p.transport[name] for p in large]


@pytest.mark.parametrize("carriage", ["bare", "rtp"])
@pytest.mark.parametrize("overloaded", [False, True])
def test_a_loss_is_the_networks_or_our_own(carriage, overloaded):
    payloads, decoder = CARRIAGES[carriage](), DatagramDecoder()
    pictures = feed(decoder, payloads[:4])
    pictures += feed(decoder, payloads[5:7], 5, overloaded=overloaded)
    pictures += feed(decoder, payloads[7:], 7) + list(decoder.flush())
    found, theirs = figures(pictures), not overloaded
    assert gaps(pictures) == [7 * 184]
    assert (found["ts_continuity_errors"], found["mdi_loss_rate"]) == (theirs, 7 * theirs)
    assert found["own_drops"] == overloaded == pictures[0].overloaded
    assert found.get("rtp_lost") == (theirs if carriage == "rtp" else None)


def test_rtp_shows_a_loss_that_the_counter_cannot():
    payloads = in_rtp(cut(coded("sliced"), 4 * 188))
    del payloads[3:7]
    pictures = receive(payloads)
    assert gaps(pictures) == [16 * 184]
    assert (figures(pictures)["rtp_lost"], figures(pictures)["mdi_loss_rate"]) == (4, 16)


@pytest.mark.parametrize("ssrc", [1, 2])
def test_a_restarted_sender_is_no_loss(ssrc):
    again = in_rtp(cut(coded("sliced")), 20_000, ssrc, 12345678)
    pictures = receive(CARRIAGES["rtp"]() + again)
    assert pixels(pictures) == sent() * 2 and not gaps(pictures)
    assert {figures(pictures)[name] for name in [*ERRORS, "rtp_lost"]} == {0}


def test_a_second_sender_and_rtcp_are_ignored():
    ours = CARRIAGES["rtp"]()
    other = in_rtp(cut(coded("mpeg2") * 3), ssrc=9)
    report = b"\x80\xc8\x00\x06" + bytes(24)
    assert (
        pixels(receive([p for pair in zip(ours, other, strict=False) for p in (report, *pair)]))
        == sent()
    )


@pytest.mark.parametrize(("structure", "codec"), [("sliced", "h264"), ("hevc", "hevc")])
def test_video_directly_in_rtp(structure, codec):
    payloads = video_packets(coded(structure), first=65_530, shift=2**32 - 45_000)
    payloads[8], payloads[9] = payloads[9], payloads[8]
    pictures = receive(payloads, rtp_video=RtpVideo(codec, 96))
    assert pixels(pictures) == sent(structure) and not gaps(pictures)
    assert set(np.diff([picture.pts for picture in pictures])) == {3600}
    del payloads[4]
    lossy = receive(payloads, rtp_video=RtpVideo(codec))
    assert len(lossy) == FRAMES and lossy[0].coded.gaps and figures(lossy)["rtp_lost"] == 1


def test_parameter_sets_come_from_the_sdp():
    payloads = video_packets(coded("sliced"), 30)
    sets = [p[12:] for p in payloads if p[12] & 0x1F in (7, 8)][:2]
    assert len(sets) == 2
    # A filler unit takes the position of each set.
    payloads = [p[:12] + b"\x0c\x80" if p[12:] in sets else p for p in payloads]
    video = RtpVideo("h264", 96, b"".join(b"\0\0\1" + each for each in sets))
    assert pixels(receive(payloads, 500, rtp_video=video)) == sent()
    assert not receive(payloads, 500, rtp_video=RtpVideo("h264", 96))


@pytest.mark.parametrize("structure", ["sliced", "pyramid", "mpeg2", "hevc"])
def test_a_pause_lets_pictures_out_and_does_no_harm(structure):
    data, decoder = coded(structure), DatagramDecoder()
    edges = [
        0,
        *(188 * unit_rows(data, order)[0] + 188 * n for order, n in ((5, 0), (8, 1), (16, 0))),
        len(data),
    ]
    pictures = []
    for index in range(4):
        pictures += feed(decoder, cut(data[edges[index] : edges[index + 1]]), 1000 * index)
        pictures += decoder.idle(START_S + STEP_S * 1000 * index + 3)
    assert pixels(pictures) == sent(structure) and not gaps(pictures)
    assert not list(decoder.flush())


def changed(change):
    packets = packets_of(coded("sliced")).copy()
    video = (packets[:, 1].astype(int) & 0x1F) << 8 | packets[:, 2] == VIDEO_PID
    if change == "scrambled":
        packets[video, 3] |= 0x80
    return cut((packets[~video] if change == "no video" else packets).tobytes())


@pytest.mark.parametrize(
    ("payloads", "options", "words"),
    [
        (lambda: changed("scrambled"), {}, "the video is encrypted"),
        (lambda: changed("no video"), {}, "carries no packets"),
        (lambda: changed(None), {"program": 7}, "it has no programme 7; it has 1"),
        (lambda: video_packets(coded("sliced")), {}, "payload type 96, which needs an SDP file"),
        (lambda: video_packets(coded("hevc")), {"rtp_video": RtpVideo("hevc", 97)}, "says 97"),
        (lambda: [b"words" * 99, b""] * 9, {}, "it is not MPEG-TS"),
    ],
)
def test_the_cause_is_named_when_no_picture_comes(payloads, options, words):
    decoder = DatagramDecoder(**options)
    assert decoder.diagnosis() is None
    assert not feed(decoder, payloads())
    assert words in decoder.diagnosis()


def test_a_stray_datagram_does_not_change_the_format_but_a_new_sender_does():
    payloads = CARRIAGES["rtp"]()
    payloads.insert(30, cut(coded("mpeg2"))[9])
    pictures = receive(payloads + CARRIAGES["bare"]() * 2, 1)
    assert pixels(pictures[: FRAMES - 1]) == sent()[:-1]
    assert pixels(pictures[-FRAMES:]) == sent()


@pytest.mark.parametrize("lost", [[140, 141], [140, 141, 150, 151]])
def test_waiting_for_fec_is_no_loss_of_signal_and_moves_no_picture(lost):
    """At this rate a matrix takes 2 s. The second loss is beyond repair."""
    payloads = in_rtp(cut(coded("sliced") * 2, 4 * 188))

    def events(sent):
        live = LiveEvents("x", Inbox(), DatagramDecoder, START_S)
        for batch in batches(sent, step_s=0.02, size=6):
            times_s = batch.arrival_s if len(batch.starts) else batch.fec.arrival_s
            yield from live.take(Arrival(times_s[0], times_s[-1], batch))

    sent = protected(payloads, "10x10")
    # A duplicate takes each lost datagram's turn, so that all others keep their times.
    gone = [payloads[n] for n in lost]
    lossy = [(0, payloads[139]) if data in gone else (up, data) for up, data in sent]
    # At this rate even the first picture takes over a second.
    clean, found = (
        list(dropwhile(lambda event: isinstance(event, SignalLoss), events(each)))
        for each in (sent, lossy)
    )
    assert not any(isinstance(event, SignalLoss) for event in found)
    assert [p.arrival_s for p in found] == pytest.approx(
        [p.arrival_s for p in clean], abs=0.1, rel=0
    )
    assert (pixels(found) == pixels(clean)) == (len(lost) == 2)
