"""An srt:// URL, as FFmpeg and srt-live-transmit spell it."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from enum import Enum
from urllib.parse import unquote_to_bytes

from rrvq_common.errors import RrvqError


class Mode(Enum):
    """Which end begins a connection: a caller calls a listener."""

    CALLER = "caller"
    LISTENER = "listener"


@dataclass(frozen=True)
class Address:
    """Whom to call or where to listen, and on what terms. An empty `host` is every address."""

    mode: Mode
    host: str
    port: int
    latency_ms: int | None = None
    passphrase: bytes = field(default=b"", repr=False)
    # Services put their access keys into it.
    stream_id: bytes = field(default=b"", repr=False)
    key_bytes: int = 0
    packet_filter: bytes = b""


_AUTHORITY = re.compile(r"@?(?:\[([0-9A-Fa-f:.]+(?:%\w+)?)\]|([\w.-]*)):([0-9]{1,5})/?", re.ASCII)
_LATENCY = re.compile(r"([0-9]{1,9})(us|ms|s|)")
_MICROSECONDS = {"us": 1, "ms": 1000, "s": 1_000_000}
# FFmpeg counts microseconds and srt-live-transmit milliseconds. No link works with 10 ms, and none
# needs 20 s, so the number tells which is meant.
_MOST_AS_MS, _LEAST_AS_US = 9_999, 20_000
# The handshake has 16 bits for it.
_LONGEST_MS = 65_535
_MODES = {b"caller": Mode.CALLER, b"client": Mode.CALLER}
_MODES |= {b"listener": Mode.LISTENER, b"server": Mode.LISTENER}
_SYNONYMS = {"srt_streamid": "streamid", "tsbpddelay": "latency"}
_READ = {"mode", "adapter", "latency", "rcvlatency", "passphrase", "pbkeylen", "streamid"}
_READ |= {"packetfilter", "transtype"}
# These concern a sender, or buffers and waits that we set ourselves.
_IGNORED = {"peerlatency", "pkt_size", "payload_size", "payloadsize", "maxbw", "inputbw", "oheadbw"}
_IGNORED |= {"snddropdelay", "kmrefreshrate", "kmpreannounce", "linger", "ffs", "fc"}
_IGNORED |= {"sndbuf", "send_buffer_size", "rcvbuf", "recv_buffer_size"}
_IGNORED |= {"timeout", "rw_timeout", "listen_timeout", "connect_timeout", "conntimeo"}
# These are as we have them when switched on.
_ALWAYS_ON = {"tlpktdrop", "nakreport", "tsbpd", "tsbpdmode", "messageapi"}
_ALWAYS_ON |= {"enforced_encryption", "enforcedencryption"}


def parse_address(url: str) -> Address:
    """No error repeats a value, since a misplaced character makes any of them the passphrase."""
    authority, _, query = url.partition("://")[2].partition("?")
    found = _AUTHORITY.fullmatch(authority)
    if not found or not 0 < int(found[3]) < 1 << 16:
        raise RrvqError("write srt://HOST:PORT to call, or srt://:PORT to listen; options follow ?")
    host, options = found[1] or found[2], _options(query)
    mode = _MODES.get(options.get("mode", b"caller" if host else b"listener"))
    if mode is None:
        raise RrvqError("SRT's mode is caller or listener; rendezvous is not supported")
    if mode is Mode.CALLER and (not host or "adapter" in options):
        raise RrvqError("an SRT caller needs a host, and takes no adapter")
    passphrase, stream_id = options.get("passphrase", b""), options.get("streamid", b"")
    if passphrase and not 10 <= len(passphrase) <= 79:
        raise RrvqError("an SRT passphrase has 10 to 79 characters")
    if len(stream_id) > 512:
        raise RrvqError("an SRT stream id has at most 512 characters")
    if (key_bytes := options.get("pbkeylen", b"0")) not in (b"0", b"16", b"24", b"32"):
        raise RrvqError("SRT's pbkeylen is 16, 24 or 32")
    if options.get("transtype", b"live") != b"live":
        raise RrvqError("SRT's transtype must be live")
    latency = options.get("rcvlatency", options.get("latency"))
    return Address(
        mode,
        options.get("adapter", b"").decode("latin-1") or host,
        int(found[3]),
        None if latency is None else _latency_ms(latency.decode("latin-1")),
        passphrase,
        stream_id,
        int(key_bytes),
        options.get("packetfilter", b""),
    )


def _options(query: str) -> dict[str, bytes]:
    options: dict[str, bytes] = {}
    for pair in filter(None, query.split("&")):
        key, _, text = pair.partition("=")
        key, value = (
            _SYNONYMS.get(key, key),
            unquote_to_bytes(text.encode(errors="surrogateescape")),
        )
        if key in _ALWAYS_ON:
            if value not in (b"1", b"true", b"yes", b"on"):
                raise RrvqError(f"SRT's {key} cannot be switched off")
        elif key in _READ:
            if options.setdefault(key, value) != value:
                raise RrvqError(f"SRT's {key} is given twice")
        elif key not in _IGNORED:
            # What follows a passphrase, or is not NAME=VALUE, may be a piece of one.
            if "passphrase" in options or not re.fullmatch(r"[a-z_]{1,24}=.*", pair):
                raise RrvqError("an SRT option is unknown; write %26 for an & within a value")
            raise RrvqError(f"SRT has no option {key} here")
    return options


def _latency_ms(text: str) -> int:
    if not (found := _LATENCY.fullmatch(text)):
        raise RrvqError("write SRT's latency as a whole number, such as latency=200ms")
    number, unit = int(found[1]), found[2]
    if not unit and _MOST_AS_MS < number < _LEAST_AS_US:
        raise RrvqError("SRT's latency could be in either unit: add ms or us to the number")
    latency_ms = number * _MICROSECONDS[unit or ("ms" if number <= _MOST_AS_MS else "us")] // 1000
    if latency_ms > _LONGEST_MS:
        raise RrvqError(f"SRT's latency is at most {_LONGEST_MS} ms")
    return latency_ms
