"""The fuzzer's cases for the lists that operators keep: of channels, and of homes."""

from __future__ import annotations

import logging
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from random import Random
from unittest import mock
from zoneinfo import ZoneInfo

from rrvq_common.runtime.m3u import read_m3u
from rrvq_headend.homes.sheet import read_changes
from rrvq_lab.benchmarks.mutation import mutated

_CHANNELS = """#EXTM3U
#EXTINF:-1 tvg-id="one.uk" group-title="News, more",Één HD
udp://127.0.0.1@232.1.1.1:1234?iface=lo#program=1&fec=off
#EXTINF:-1 tvg-name='Film 4',
#EXTVLCOPT:program=2
rtp://@[ff05::1]:5002
#EXTINF:90.5 radio=false,Web
#EXTVLCOPT:http-user-agent=Box/1
https://a:b@localhost:80/x.m3u8?t=1#header=X-Key:1|Referer=a%20b
#EXTINF:0,Gone
#udp://239.1.1.2:1
srt://:9000?latency=200ms
#EXTINF:1,Itself
./list#size=64x36&rate=30000/1001
"""
_HOMES = '''Our homes
Receiver;Region;contract_start;Contract end;retired
ada;"Nörth; ""east""";2030-01-31;31.12.2031;2031-03-30T02:30:00+01:00
="007";'=x;1/2/2030;2031-1-5;2031-10-26 02:30
ben;;5 Jan 2030;;
'''
_ODD_WORDS = ("", "0", "1", "-1", "13", "9999", "9" * 20, "9" * 5000, "²", "٣", "\0", "~", '"', "%")


@contextmanager
def _spoilt_file(text: str, rng: Random) -> Iterator[Path]:
    """Changed bytes mostly break a text's syntax, so half the time its words are changed."""
    lines = [line for line in text.splitlines() if rng.random() < 0.9]
    text, by_words = rng.choice(("\n", "\r\n", "\r")).join(lines), rng.random() < 0.5
    if by_words:
        text = re.sub(
            r"\w+", lambda found: rng.choice(_ODD_WORDS) if rng.random() < 0.03 else found[0], text
        )
    data = text.encode(rng.choice(("utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252")), "replace")
    logging.disable(logging.WARNING)
    try:
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder, "list")).write_bytes(data if by_words else mutated(data, rng))
            yield path
    finally:
        logging.disable(logging.NOTSET)


def feed_channels(_: None, rng: Random) -> None:
    # A spoilt address may read as a host's name, for which no name server is to be asked.
    offline = mock.patch("socket.getaddrinfo", side_effect=OSError)
    with _spoilt_file(_CHANNELS, rng) as path, offline:
        assert all(read_m3u(path, rng.choice(((), (), ("Web", "Film 4")))))


def feed_homes(_: None, rng: Random) -> None:
    zone = ZoneInfo(rng.choice(("UTC", "Europe/Berlin", "America/New_York")))
    with _spoilt_file(_HOMES, rng) as path:
        changes = read_changes(path, ["ada", "ben"], zone, rng.choice((None, "dmy", "mdy")))
    assert all(change.name for change in changes)
