"""Streams that no encoder at hand writes: access units are changed, and multiplexed as we like."""

import io
import re
from collections import Counter
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

import av
import numpy as np

from support.structures import VIDEO_PID, packets_of

WIDTH, HEIGHT = 160, 96
ENCODERS = {"h264": "libx264", "hevc": "libx265", "mpeg2video": "mpeg2video", "av1": "libsvtav1"}
_OWN_OPTIONS = {
    "h264": ("x264-params", "scenecut=0:b-adapt=0:qp=24"),
    "hevc": ("x265-params", "log-level=none:pools=1:scenecut=0:b-adapt=0:qp=24:repeat-headers=1"),
}
_FIRST_SLICE = {
    "h264": re.compile(b"\0\0\1[\x01\x21\x41\x61\x25\x45\x65]"),
    "hevc": re.compile(b"\0\0\1[\0\2\4\6\x08\x0a\x0c\x0e\x10\x12\x26\x28\x2a]"),
}


@dataclass(frozen=True)
class Unit:
    """An access unit. `frame` is its place in display order."""

    data: bytes
    frame: int
    key: bool
    pts: int | None


@cache
def encoded(
    codec,
    params="",
    *,
    frames=72,
    gop=18,
    b_frames=3,
    rate=50,
    container="mpegts",
    size=(WIDTH, HEIGHT),
):
    """A noisy texture that pans. `params` are x264's or x265's."""
    options = {"g": str(gop), "bf": str(b_frames)}
    if codec in _OWN_OPTIONS:
        name, usual = _OWN_OPTIONS[codec]
        options |= {"preset": "veryfast", name: f"{usual}:{params}".rstrip(":")}
    elif codec == "av1":
        options = {"preset": "10", "svtav1-params": params}
    else:
        options |= {"qmin": "4", "qmax": "4", "sc_threshold": "1000000000"}
    (width, height), rng, file = size, np.random.default_rng(2), io.BytesIO()
    texture = rng.integers(40, 200, (height // 4, width + frames)).repeat(4, 0).repeat(4, 1)
    with av.open(file, "w", format=container) as out:
        stream = out.add_stream(ENCODERS[codec], rate=rate, options=options)
        stream.width, stream.height = size
        stream.codec_context.thread_count = 1
        for index in range(frames):
            planes = np.full((height * 3 // 2, width), 128, np.uint8)
            planes[:height] = texture[:, 2 * index :][:, :width]
            planes[:height] += rng.integers(0, 16, (height, width), np.uint8)
            frame = av.VideoFrame.from_ndarray(planes, format="yuv420p")
            frame.pts, frame.time_base = index, 1 / Fraction(rate)
            out.mux(stream.encode(frame))
        out.mux(stream.encode(None))
    return file.getvalue()


def units_of(data, bitstream_filter="null"):
    with av.open(io.BytesIO(data)) as container:
        stream = container.streams.video[0]
        context = av.BitStreamFilterContext(bitstream_filter, stream)
        packets = [p for each in container.demux(stream) if each.size for p in context.filter(each)]
    shown = sorted(packet.pts for packet in packets)
    return [Unit(bytes(p), shown.index(p.pts), p.is_keyframe, p.pts + 90_000) for p in packets]


def stamped_only(units, keep):
    return [unit if keep(unit) else replace(unit, pts=None) for unit in units]


def transport_units(codec, units, *, restart=False):
    """The packets of each unit, with tables before key pictures, where counters may `restart`."""
    tables, counters, result = _tables(codec), Counter(), []
    for unit in units:
        packets = []
        if unit.key:
            counters = Counter() if restart else counters
            for table in tables:
                packets.append(table[:3] + bytes([0x10 | counters[table] % 16]) + table[4:])
                counters[table] += 1
        stamp = b""
        if unit.pts is not None:
            pts = unit.pts % 2**33
            bits = 2 << 36 | pts >> 30 << 33 | (pts >> 15 & 0x7FFF) << 17 | (pts & 0x7FFF) << 1
            stamp = (bits | 0x100010001).to_bytes(5)
        pes = b"\0\0\1\xe0\0\0\x80" + bytes([0x80 * bool(stamp), len(stamp)]) + stamp + unit.data
        for at in range(0, len(pes), 184):
            spare = max(at + 184 - len(pes), 0)
            field = bytes([spare - 1, 0]).ljust(spare, b"\xff")[:spare] if spare else b""
            control = (0x30 if spare else 0x10) | counters[VIDEO_PID] % 16
            head = b"\x47" + ((not at) << 14 | VIDEO_PID).to_bytes(2) + bytes([control])
            packets.append(head + field + pes[at : at + 184])
            counters[VIDEO_PID] += 1
        result.append(b"".join(packets))
    return result


def transport(codec, units, lost=(), **options):
    """A transport stream that has lost the units of these places in decoding order."""
    parts = transport_units(codec, units, **options)
    return b"".join(part for order, part in enumerate(parts) if order not in lost)


def _tables(codec):
    rows = packets_of(encoded(codec, frames=6))
    return [next(bytes(r) for r in rows if bytes(r[1:3]) == pid) for pid in (b"\x40\0", b"\x50\0")]


def remuxed(data, container):
    file = io.BytesIO()
    with av.open(io.BytesIO(data)) as source, av.open(file, "w", format=container) as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        packets = [packet for packet in source.demux(video=0) if packet.size]
        for packet, dts in zip(packets, sorted(each.pts for each in packets), strict=True):
            packet.stream, packet.dts = stream, dts - 20_000
            target.mux(packet)
    return file.getvalue()


def unsigned(value):
    return f"{value + 1:b}".zfill(2 * (value + 1).bit_length() - 1)


def signed(value):
    return unsigned(2 * abs(value) - (value > 0))


def as_bytes(bits):
    """With a stop bit, and zeros up to a whole byte."""
    bits += "1" + "0" * (-(len(bits) + 1) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def nal_unit(header, body):
    return b"\0\0\1" + header + re.sub(b"\0\0(?=[\0-\3])", b"\0\0\3", body)


def with_message(codec, unit, kind, bits):
    """The unit with an SEI message before its first slice."""
    body, at = as_bytes(bits), _FIRST_SLICE[codec].search(unit.data).start()
    header = b"\x06" if codec == "h264" else b"\x4e\x01"
    message = nal_unit(header, bytes([kind, len(body)]) + body + b"\x80")
    return replace(unit, data=unit.data[:at] + message + unit.data[at:])


def with_grain(codec, unit):
    """Asks for grain in this picture's luma, by frequency filtering (H.274)."""
    model = "0" + "00" + "0" + "00" + "0011" + "100"
    luma = f"{0:08b}" + "010" + f"{0:08b}{255:08b}" + signed(90) + signed(10) + signed(12)
    return with_message(codec, unit, 19, model + luma + ("1" if codec == "h264" else "0"))


def field_coded(order_type, frames=60, gop=20):
    """H.264 at 25 frames a second in field pictures of raw macroblocks, each a unit of its own.

    With `order_type` 0, every second frame is decoded before the one that it follows.
    """
    u, rng = unsigned, np.random.default_rng(3)
    order = {0: u(1), 1: "1" + signed(0) + signed(1) + u(2) + signed(2) * 2, 2: ""}[order_type]
    clock = "1" + f"{1:032b}{50:032b}" + "1"
    vui = "1" + "0000" + clock + "000" + "11" + u(0) * 2 + u(9) * 2 + u(1) + u(2)
    sequence = f"{77:08b}{0:08b}{30:08b}" + u(0) + u(0) + u(order_type) + order
    sequence += u(1) + "0" + u(3) + u(0) + "0010" + vui
    picture = u(0) * 2 + "00" + u(0) * 3 + "000" + signed(0) * 3 + "000"
    sets = nal_unit(b"\x67", as_bytes(sequence)) + nal_unit(b"\x68", as_bytes(picture))
    units = []
    for index in range(frames):
        start, number = index - index % gop, index % gop
        shown = number + (1 if number % 2 else -1) * (order_type == 0 and 0 < number < gop - 1)
        for bottom in (0, 1):
            idr = not (number or bottom)
            bits = u(0) + u(7) + u(0) + f"{number % 16:04b}1{bottom}" + u(index // gop) * idr
            bits += f"{(2 * shown + bottom) % 32:05b}" * (order_type == 0)
            bits += ("00" if idr else "0") + signed(0)
            for _ in range(4):
                bits += u(25)
                bits += "0" * (-len(bits) % 8) + "".join(
                    f"{n:08b}" for n in rng.integers(16, 235, 384)
                )
            data = (
                b"\0\0\0\1\x09\x10"
                + sets * idr
                + nal_unit(b"\x65" if idr else b"\x61", as_bytes(bits))
            )
            units.append(
                Unit(data, start + shown, idr, 90_000 + 3600 * (start + shown) + 1800 * bottom)
            )
    return units


def telecined(codec, cadence, frames=72):
    """Units at 60000/1001 fields a second, which last `cadence` fields in turn; and their times."""
    params = {
        "h264": "pic-struct=1:nal-hrd=vbr:bitrate=300:vbv-maxrate=400:vbv-bufsize=400",
        "hevc": "interlace=tff",
    }
    rate = Fraction(30_000, 1001)
    units = units_of(encoded(codec, params.get(codec, ""), frames=frames, rate=rate))
    fields = np.resize(cadence, frames)
    times = [180_000 + int(1501.5 * n) for n in np.cumsum([0, *fields])]
    change = _repeat_in_mpeg2 if codec == "mpeg2video" else _repeat_in_message
    return [
        replace(
            unit, data=change(codec, unit.data, fields[unit.frame], cadence), pts=times[unit.frame]
        )
        for unit in units
    ], times


def _repeat_in_mpeg2(_, data, fields, cadence):
    data = bytearray(data)
    for at in (match.end() for match in re.finditer(b"\0\0\1\xb5", bytes(data))):
        if data[at] >> 4 == 1 and 3 in cadence:
            data[at + 1] &= ~8
        elif data[at] >> 4 == 8:
            data[at + 3] = data[at + 3] & ~0x82 | {2: 0, 3: 0x82, 4: 2, 6: 0x82}[fields]
    return bytes(data)


def _repeat_in_message(codec, data, fields, _):
    """Rewrites the timing message. x264's has two delays before pic_struct, which stay."""
    header = b"\x06" if codec == "h264" else b"\x4e\x01"
    found = re.search(b"\0\0\1" + header + b"\1.(.*?)\x80\0?(?=\0\0\1)", data, re.DOTALL)
    bits = "".join(f"{byte:08b}" for byte in found[1].replace(b"\0\0\3", b"\0\0"))
    structure = f"{ {2: 0, 3: 5, 4: 7, 6: 8}[fields]:04b}"
    if codec == "h264":
        # After the delays come pic_struct, one flag, and the stop bit.
        bits = bits.rstrip("0")[:-6] + structure + "0" * {2: 1, 3: 3, 4: 2, 6: 3}[fields]
    else:
        bits = structure + "010"
    body = as_bytes(bits)
    message = nal_unit(header, bytes([1, len(body)]) + body + b"\x80")
    return data[: found.start()] + message + data[found.end() :]
