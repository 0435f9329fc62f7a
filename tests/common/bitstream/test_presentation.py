from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.bitstream.outline import outline
from rrvq_common.bitstream.parameters import Parameters, update_parameters
from rrvq_common.bitstream.presentation import PresentationReader
from rrvq_common.bitstream.syntax import sei_messages
from rrvq_common.media.picture import CodedPicture
from support.muxing import as_bytes, nal_unit, signed
from support.muxing import unsigned as u

CODECS = st.sampled_from(["h264", "hevc", "mpeg2video"])
HEADS = st.sampled_from(
    [*(bytes([n]) for n in b"\0\1\6\x41\x65\x67\x68\xb5\xb8"), b"\x42\1", b"\x44\1"]
)


def h264_sets(order_bits=4, crop=(0, 0, 0, 0), delays=None, chroma=1, fields=False):
    """20 by 12 macroblocks, with pic_struct; `delays` are the HRD's lengths."""
    bits = f"{244:08b}{30:016b}" + u(0) + u(chroma) + "0" * (chroma == 3) + u(0) * 2 + "00"
    bits += u(0) + u(0) + u(order_bits - 4) + u(2) + "0" + u(19)
    bits += (u(5) + "00" if fields else u(11) + "1") + "1" + "1" + "".join(map(u, crop))
    bits += (
        "1" + "1" + "1" * 8 + "01" * 16 + "11" + "1" + "00001" + "01" * 12 + "1" + u(1) * 2 + "0"
    )
    if delays:
        hrd = u(1) + "0" * 8 + (u(900) * 2 + "1") * 2 + "10101"
        hrd += "".join(f"{length - 1:05b}" for length in delays) + "11000"
        bits += "1" + hrd + "1" + hrd + "0"
    else:
        bits += "00"
    picture = u(0) * 2 + "01"
    return nal_unit(b"\x67", as_bytes(bits + "10")) + nal_unit(b"\x68", as_bytes(picture))


def h264_slice(count, order_bits=4, to_bottom=0):
    bits = u(0) * 3 + "0000" + f"{count % 2**order_bits:0{order_bits}b}" + signed(to_bottom)
    return nal_unit(b"\x41", as_bytes(bits))


def coded(codec, data, gaps=()):
    return CodedPicture(codec, 0, data, gaps)


@given(st.integers(4, 16), st.lists(st.tuples(st.integers(-7, 8), st.integers(-1, 1)), max_size=40))
def test_order_counts_are_followed_over_their_wraps(order_bits, steps):
    reader, count = PresentationReader(), 0
    for step, to_bottom in steps:
        count += step
        data = h264_sets(order_bits) + h264_slice(count, order_bits, to_bottom)
        assert reader.read(coded("h264", data)).turn.order_count == count + min(to_bottom, 0)


@given(st.lists(st.integers(-300, 300), max_size=30))
def test_temporal_references_are_followed_without_a_gop_header(steps):
    reader, count = PresentationReader(), 0
    for step in steps:
        count += step
        data = b"\0\0\1\0" + (count % 1024 << 6 | 15).to_bytes(2) + b"\xff\xf8"
        assert reader.read(coded("mpeg2video", data)).turn.order_count == count


@given(
    st.none() | st.tuples(st.integers(1, 32), st.integers(1, 32)), st.integers(0, 8), st.randoms()
)
def test_pic_struct_is_found_behind_any_delays(delays, structure, rng):
    before = "".join(rng.choices("0001", k=sum(delays or ())))
    body = as_bytes(before + f"{structure:04b}")
    message = nal_unit(b"\x06", b"\5\2ab" + bytes([1, len(body)]) + body + b"\x80")
    found = PresentationReader().read(
        coded("h264", h264_sets(delays=delays) + message + h264_slice(0))
    )
    assert found.fields == (2, 2, 2, 2, 2, 3, 3, 4, 6)[structure]


@given(st.tuples(*[st.integers(0, 20)] * 4), st.integers(0, 3), st.booleans())
def test_the_crop_is_in_pixels(crop, chroma, fields):
    across, down = [(1, 1), (2, 2), (2, 1), (1, 1)][chroma]
    down *= 1 + fields
    left, right, top, bottom = crop[0] * across, crop[1] * across, crop[2] * down, crop[3] * down
    data = h264_sets(crop=crop, chroma=chroma, fields=fields)
    parameters = update_parameters(Parameters(), coded("h264", data))
    assert parameters.crop_to(320 - left - right, 192 - top - bottom) == (left, top, right, bottom)
    assert parameters.crop_to(322, 192) == (0, 0, 0, 0)


@given(st.lists(st.tuples(st.integers(0, 600), st.binary(max_size=300)), max_size=4))
def test_any_sei_messages_are_told_apart(messages):
    def number(value):
        return b"\xff" * (value // 255) + bytes([value % 255])

    body = b"".join(number(kind) + number(len(data)) + data for kind, data in messages)
    assert list(sei_messages(nal_unit(b"", body + b"\x80")[3:])) == messages


@given(CODECS, st.lists(st.tuples(HEADS, st.binary(max_size=40)), max_size=6), st.integers(0, 99))
def test_any_bytes_are_read_without_an_error(codec, units, gap):
    data = h264_sets() + b"".join(b"\0\0\1" + head + body for head, body in units)
    unit, reader = coded(codec, data, ((min(gap, len(data)), 184),)), PresentationReader()
    first, second = reader.read(unit), reader.read(unit)
    assert first.fields in (2, 3, 4, 6) and outline(unit).size <= len(data)
    assert second.turn.run > first.turn.run and second.turn.near_loss
