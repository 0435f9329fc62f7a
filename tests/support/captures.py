"""Writes packet captures."""

import struct
from ipaddress import ip_address

LINKS = {
    "ethernet": (1, lambda kind: bytes(12) + kind),
    "vlan": (1, lambda kind: bytes(12) + b"\x81\0\0\7" + kind),
    "qinq": (1, lambda kind: bytes(12) + b"\x88\xa8\0\1\x81\0\0\7" + kind),
    "cooked": (113, lambda kind: bytes(14) + kind),
    "cooked2": (276, lambda kind: kind + bytes(18)),
    "raw": (101, lambda kind: b""),
    "loopback": (0, lambda kind: b"\2\0\0\0"),
}


def packet(body, protocol=17, version=4, link="ethernet", group=1):
    if version == 4:
        header = struct.pack(">BxH5xB2x", 0x45, 20 + len(body), protocol)
        header += bytes([10, 0, 0, 1, 239, 1, 1, group])
    else:
        # With a header of hop-by-hop options.
        header = struct.pack(">B3xHBx", 0x60, 8 + len(body), 0) + ip_address("fd00::1").packed
        header += ip_address(f"ff05::{group}").packed + bytes([protocol, 0]) + bytes(6)
    return LINKS[link][1](b"\x08\0" if version == 4 else b"\x86\xdd") + header + body + b"FCS!"


def udp(payloads, **form):
    return [packet(struct.pack(">HHH2x", 9, 5004, 8 + len(p)) + p, **form) for p in payloads]


def pcap(packets, link=1, order="<", times=None):
    """A hundred packets a second, unless `times` has each one's in seconds."""
    data = struct.pack(order + "IHH8xII", 0xA1B2C3D4, 2, 4, 65535, link)
    return data + b"".join(
        struct.pack(order + "IIII", *divmod(round((1000 + at_s) * 1e6), 10**6), len(p), len(p)) + p
        for at_s, p in zip(
            [n / 100 for n in range(len(packets))] if times is None else times, packets, strict=True
        )
    )


def pcapng(packets, link=1, order="<"):
    def block(kind, form, *values, tail=b""):
        body = struct.pack(order + form, *values) + tail + bytes(-len(tail) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    data = block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)
    data += block(1, "H2xIHHB3x4x", link, 65535, 9, 1, 9)
    for n, p in enumerate(packets):
        data += block(6, "5I", 0, *divmod(10**12 + n * 10**7, 2**32), len(p), len(p), tail=p)
    return data
