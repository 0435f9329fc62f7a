"""The spellings of an srt:// URL."""

import logging
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rrvq_common.errors import RrvqError
from rrvq_common.runtime import logs
from rrvq_common.sources.source_spec import parse_source
from rrvq_common.sources.srt.address import Address, Mode, parse_address

CALLER, LISTENER = Mode.CALLER, Mode.LISTENER


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("srt://host:9000", Address(CALLER, "host", 9000)),
        ("srt://[::1]:9000/?mode=client&pkt_size=1316", Address(CALLER, "::1", 9000)),
        ("srt://:9000", Address(LISTENER, "", 9000)),
        ("srt://:9000?adapter=127.0.0.1", Address(LISTENER, "127.0.0.1", 9000)),
        ("srt://0.0.0.0:9000?mode=listener&tlpktdrop=1", Address(LISTENER, "0.0.0.0", 9000)),
        ("srt://h:1?latency=200", Address(CALLER, "h", 1, 200)),
        ("srt://h:1?latency=200000", Address(CALLER, "h", 1, 200)),
        ("srt://h:1?latency=20000", Address(CALLER, "h", 1, 20)),
        ("srt://h:1?rcvlatency=8000&latency=120", Address(CALLER, "h", 1, 8000)),
        ("srt://h:1?latency=20000ms", Address(CALLER, "h", 1, 20_000)),
        (
            "srt://h:1?streamid=#!::r=a,m=request#program=2",
            Address(CALLER, "h", 1, stream_id=b"#!::r=a,m=request"),
        ),
    ],
)
def test_urls_of_ffmpeg_and_srt_live_transmit(url, expected):
    assert parse_address(parse_source(url).location) == expected


@pytest.mark.parametrize(
    ("rest", "cause"),
    [
        ("h", "HOST:PORT"),
        ("h:65536", "HOST:PORT"),
        (":1?mode=caller", "needs a host"),
        ("h:1?mode=rendezvous", "rendezvous"),
        ("h:1?latency=15000", "either unit"),
        ("h:1?latency=66s", "at most"),
        ("h:1?latency=1&latency=2", "twice"),
        ("h:1?passphrase=short", "10 to 79"),
        ("h:1?pbkeylen=17", "16, 24 or 32"),
        ("h:1?transtype=file", "live"),
        ("h:1?enforced_encryption=0", "switched off"),
        ("h:1?latancy=200", "no option latancy"),
    ],
)
def test_a_wrong_url_names_its_cause(rest, cause):
    with pytest.raises(RrvqError, match=cause):
        parse_address(f"srt://{rest}")


@given(st.binary(min_size=10, max_size=79), st.binary(max_size=512), st.integers(20, 9999))
def test_any_terms_can_be_written_in_both_units(passphrase, stream_id, latency_ms):
    url = f"srt://h:1?passphrase={quote(passphrase)}&streamid={quote(stream_id)}&latency="
    expected = Address(CALLER, "h", 1, latency_ms, passphrase, stream_id)
    assert parse_address(f"{url}{latency_ms}") == parse_address(f"{url}{latency_ms}000") == expected


@given(
    st.sampled_from("?&/#; "),
    st.lists(st.sampled_from([*"&=@/?#:% ", "secret", "mode=", "latency="]), max_size=6),
)
def test_no_text_holds_a_piece_of_the_passphrase(separator, pieces):
    source = parse_source(f"srt://h:1{separator}passphrase=secret{''.join(pieces)}secret")
    line = logs._handler.format(logging.makeLogRecord({"msg": source.location, "levelno": 0}))
    texts = [source.name, line]
    try:
        texts.append(repr(parse_address(source.location)))
    except RrvqError as error:
        texts.append(str(error))
    assert "secret" not in "".join(texts)
