import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rrvq_common.transport.rtp.depacketiser import Depacketiser
from rrvq_common.transport.rtp.headers import read_rtp
from rrvq_lab.impair.packetising import as_datagrams, nal_payloads, rtp_packet

quick = settings(max_examples=30, derandomize=True, deadline=None)
SLICE_HEADERS = {"h264": b"\x65", "hevc": b"\x26\x01"}
START = b"\0\0\0\1"
codecs = pytest.mark.parametrize("codec", SLICE_HEADERS)


def unpack(codec, pictures, batch=100, lose=()):
    """`pictures` holds the payloads of each; `lose` counts packets through all of them."""
    packets = [
        rtp_packet(payload, 0, 3600 * n, kind=96 + 128 * (index == len(payloads) - 1))
        for n, payloads in enumerate(pictures)
        for index, payload in enumerate(payloads)
    ]
    kept = np.setdiff1d(np.arange(len(packets)), lose)
    lost = np.diff(kept, prepend=-1) - 1
    depacketiser, units = Depacketiser(codec), []
    for at in range(0, len(kept), batch):
        part = [packets[n] for n in kept[at : at + batch]]
        payloads = read_rtp(as_datagrams(part, np.zeros(len(part))))
        payloads.rows["lost"] = lost[at : at + batch]
        units += depacketiser.push(payloads, payloads.starts)
    return units + depacketiser.flush()


@codecs
@quick
@given(
    st.lists(st.lists(st.integers(1, 70), min_size=1, max_size=4), max_size=4), st.integers(1, 9)
)
def test_units_come_back_as_they_were_sent(codec, sizes, batch):
    sent = [[SLICE_HEADERS[codec] + bytes(range(size)) for size in each] for each in sizes]
    units = unpack(codec, [list(nal_payloads(nals, 30, codec)) for nals in sent], batch)
    assert [unit.data for unit in units] == [b"".join(START + nal for nal in each) for each in sent]
    assert [(unit.pts, unit.gaps) for unit in units] == [(3600 * n, ()) for n in range(len(sent))]


@codecs
@quick
@given(st.lists(st.tuples(st.sampled_from(b"\x78\x7c\x60\x62\x65"), st.binary(max_size=9))))
def test_broken_payloads_give_nothing_but_their_own_bytes(codec, parts):
    payloads = [bytes([first]) + rest for first, rest in parts]
    units = unpack(codec, [payloads, [b""]], 3, lose=[1])
    assert sum(len(unit.data) for unit in units) <= 5 * sum(map(len, payloads))
    assert all(unit.data.startswith(START) for unit in units)
    assert all(0 <= at <= len(unit.data) for unit in units for at, _ in unit.gaps)


@codecs
@pytest.mark.parametrize("batch", [1, 100])
def test_a_loss_takes_the_rest_of_its_unit_and_has_its_position(codec, batch):
    nal = SLICE_HEADERS[codec] + bytes(range(100))
    payloads = list(nal_payloads([nal, nal], 28, codec))
    arrived = START + nal[: len(SLICE_HEADERS[codec]) + 25]
    middle, head, tail = unpack(codec, [payloads] * 3, batch, lose=[1, 8, 21, 22, 23])
    assert middle.data == arrived + START + nal
    assert middle.gaps == ((len(arrived), 3 * len(payloads[0])),)
    assert head.data == START + nal and [at for at, _ in head.gaps] == [0]
    assert tail.data == START + nal + arrived
    cut_short, _ = unpack(codec, [payloads] * 2, batch, lose=[7])
    assert [at for at, _ in cut_short.gaps] == [len(cut_short.data)]


@codecs
@quick
@given(st.randoms(use_true_random=False), st.sampled_from([0, 0.5, 1]), st.sampled_from([0, 1800]))
def test_markers_do_not_decide_where_a_picture_or_field_ends(codec, rng, marked_share, step):
    """Two fields may share a time stamp, and a message may come before either."""
    head, message = SLICE_HEADERS[codec], {"h264": b"\x06abc", "hevc": b"\x4e\x01abc"}[codec]
    slices = [head + b"\x88" + bytes(range(50)), head + b"\x30" + bytes(range(50))]
    sent = [[message] * rng.randint(0, 1) + slices[: rng.randint(1, 2)] for _ in range(4)]
    depacketiser, units = Depacketiser(codec), []
    for n, nals in enumerate(sent):
        for payload in nal_payloads(nals, 30, codec):
            packet = rtp_packet(payload, 0, step * n, kind=96 + 128 * (rng.random() < marked_share))
            payloads = read_rtp(as_datagrams([packet], [0]))
            units += depacketiser.push(payloads, payloads.starts)
    units += depacketiser.flush()
    assert [unit.data for unit in units] == [b"".join(START + nal for nal in each) for each in sent]


@pytest.mark.parametrize("kinds", [(96, 224), (224, 224), (96, 96)])
def test_only_an_honest_marker_says_that_a_picture_is_complete(kinds):
    packets = [rtp_packet(b"\x65\x30", 0, 0, kind=kind) for kind in kinds]
    depacketiser, payloads = Depacketiser("h264"), read_rtp(as_datagrams(packets, [0, 0]))
    depacketiser.push(payloads, payloads.starts)
    assert depacketiser.at_unit_end == (kinds == (96, 224))
