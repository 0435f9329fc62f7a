from contextlib import suppress
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.sources.source_spec import Source, parse_source, with_choices
from rrvq_common.sources.udp.sockets import Address, endpoint, parse_address


def test_choices_in_the_text_override_the_options(tmp_path):
    assert parse_source("a#b.ts#program=3&live", program=1, flow=2) == Source(
        "a#b.ts", program=3, flow=2, live=True
    )
    assert with_choices("x.pcap#flow=2", flow=1, program=5) == "x.pcap#program=5&flow=2"
    assert parse_source("file:///a%20b.ts#flow=1") == Source("/a b.ts", flow=1)
    (odd := tmp_path / "x.ts#program=3").touch()
    assert parse_source(str(odd)) == Source(str(odd))
    with pytest.raises(RrvqError, match="takes a number"):
        parse_source("x.ts#program=one")


@pytest.mark.parametrize("password", ["secret", "se@cret", "se/cret", "se?cret", "se#cret"])
def test_a_name_holds_no_secret(password):
    assert Source(f"rtsp://me:{password}@host:554/a?key=secret").name == "rtsp://host:554/a"


@pytest.mark.parametrize(
    ("url", "host", "port", "senders", "interface"),
    [
        ("udp://@:5000", "0.0.0.0", 5000, [], None),
        ("udp://@", "0.0.0.0", 1234, [], None),
        ("RTP://localhost:5000/", "127.0.0.1", 5000, [], None),
        ("udp://@239.1.1.1:5000?pkt_size=1316&reuse=1&fifo_size=9", "239.1.1.1", 5000, [], None),
        ("udp://10.0.0.1@232.1.1.1:1?iface=eth1", "232.1.1.1", 1, ["10.0.0.1"], "eth1"),
        (
            "udp://232.1.1.1:1?sources=10.0.0.1,10.0.0.2",
            "232.1.1.1",
            1,
            ["10.0.0.1", "10.0.0.2"],
            None,
        ),
        ("udp://239.1.1.1:1?localaddr=10.0.0.9", "239.1.1.1", 1, [], "10.0.0.9"),
        ("rtp://[fd00::1]@[ff32::1%eth1]:1", "ff32::1", 1, ["fd00::1"], "eth1"),
    ],
)
def test_addresses_of_ffmpeg_and_vlc(url, host, port, senders, interface):
    expected = Address(ip_address(host), port, tuple(map(ip_address, senders)), interface)
    assert parse_address(url) == expected


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("udp://239.1.1.1", "is not like"),
        ("udp://ff05::1:5000", "is not like"),
        ("udp://239.1.1:5000", "not an IP address"),
        ("udp://239.1.1.1:70000", "not a port"),
        ("udp://239.1.1.1:1?source=10.0.0.1", "unknown option 'source'"),
        ("udp://239.1.1.1:1?sources=", "needs a value"),
        ("udp://[::1]@239.1.1.1:1", "cannot be a sender"),
    ],
)
def test_a_wrong_address_names_its_fault(url, cause):
    with pytest.raises(RrvqError, match=cause):
        parse_address(url)


@given(st.ip_addresses(), st.integers(1, 65535))
def test_any_address_is_read_as_written(host, port):
    assert parse_address(f"udp://{endpoint(host, port)}") == Address(host, port)


@given(st.lists(st.sampled_from([*"@:[]/?&=%,.-", "::", "1", "239.1.1.1", ":80", "?sources="])))
def test_any_text_is_an_address_or_a_clear_error(parts):
    with suppress(RrvqError):
        assert 0 < parse_address("udp://" + "".join(parts)).port < 65536
