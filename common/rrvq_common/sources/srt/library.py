"""The system's libsrt, as sockets that never block. The numbers are those of its srt.h."""

from __future__ import annotations

import atexit
import ctypes
import socket
import struct
import sys
from collections.abc import Callable
from ctypes import byref, c_char_p, c_int, c_int32, c_int64, c_size_t, c_void_p
from enum import IntEnum
from functools import cache
from typing import Any

from rrvq_common.errors import RrvqError

NAMES = tuple(
    f"libsrt{build}.so.{version}" for version in ("1.5", "1.4") for build in ("", "-gnutls")
)
_FAILED = -1
_NOTHING_YET = 6002
_LOG_NOTHING = 0
_LARGEST_PACKET_BYTES = 1500
# The start of SRT_TRACEBSTATS, to pktRcvRetrans. Newer versions only add to the structure's end.
_STATISTICS = struct.Struct("@3q7iq3i7Q2q4i")
_LOST, _RETRANSMITTED = -3, -1
_STATISTICS_BYTES = 4096
_Doorkeeper = ctypes.CFUNCTYPE(c_int, c_void_p, c_int, c_int, c_void_p, c_char_p)


class Option(IntEnum):
    """SRT_SOCKOPT."""

    RCVSYN = 2
    FC = 4
    RCVBUF = 6
    PASSPHRASE = 26
    PBKEYLEN = 27
    RCVLATENCY = 43
    STREAMID = 46
    IPV6ONLY = 54
    PACKETFILTER = 60


class State(IntEnum):
    """SRT_SOCKSTATUS."""

    INIT, OPENED, LISTENING, CONNECTING, CONNECTED, BROKEN, CLOSING, CLOSED, NONEXIST = range(1, 10)


class Rejection(IntEnum):
    """Those of SRT_REJECT_REASON that we have words of our own for."""

    UNKNOWN = 0
    PEER = 2
    BADSECRET = 10
    UNSECURE = 11
    TIMEOUT = 16


class SrtError(RrvqError):
    """A call of libsrt failed. Its texts are fixed, and so hold no secret."""


class _MessageControl(ctypes.Structure):
    _fields_ = (
        *((name, c_int) for name in ("flags", "msgttl", "inorder", "boundary")),
        ("srctime", c_int64),
        ("pktseq", c_int32),
        ("msgno", c_int32),
        ("grpdata", c_void_p),
        ("grpdata_size", c_size_t),
    )


@cache
def load() -> ctypes.CDLL:
    for name in NAMES:
        try:
            library = ctypes.CDLL(name)
        except OSError:
            continue
        library.srt_getlasterror_str.restype = library.srt_rejectreason_str.restype = c_char_p
        # It would write to standard error, past our log.
        library.srt_setloglevel(_LOG_NOTHING)
        library.srt_startup()
        atexit.register(library.srt_cleanup)
        return library
    raise RrvqError("srt:// needs libsrt: install the package libsrt1.5-openssl, or srt-libs")


class SrtSocket:
    """A new socket, or the one with that `number`."""

    def __init__(self, number: int | None = None) -> None:
        self._library = load()
        self._number = (
            self._checked(self._library.srt_create_socket()) if number is None else number
        )
        self._buffer = ctypes.create_string_buffer(_LARGEST_PACKET_BYTES)
        self._control = _MessageControl()
        # This keeps the interpreter's lock. Winning it back from a decoder takes up to 5 ms, which
        # would allow only 200 packets a second.
        self._receive = ctypes.PYFUNCTYPE(c_int, c_int, c_void_p, c_int, c_void_p)(
            ("srt_recvmsg2", self._library)
        )
        self._doorkeeper: object = None
        self.set(Option.RCVSYN, 0)

    @property
    def state(self) -> State:
        return State(self._library.srt_getsockstate(self._number))

    @property
    def latency_ms(self) -> int:
        """The latency that both ends have agreed on."""
        value, size = c_int(), c_int(4)
        self._library.srt_getsockflag(self._number, Option.RCVLATENCY, byref(value), byref(size))
        return value.value

    def rejection(self) -> tuple[int, str]:
        """Why a call has failed, as a number and in the library's words."""
        reason = self._library.srt_getrejectreason(self._number)
        return reason, self._library.srt_rejectreason_str(reason).decode()

    def set(self, option: Option, value: int | bytes) -> None:
        data = value if isinstance(value, bytes) else struct.pack("i", value)
        self._checked(self._library.srt_setsockflag(self._number, option, data, len(data)))

    def connect(self, family: int, address: Any) -> None:
        packed = _packed(family, address)
        self._checked(self._library.srt_connect(self._number, packed, len(packed)))

    def listen(self, family: int, address: Any, admits: Callable[[bytes], bool]) -> None:
        """`admits` is asked about each caller's stream id, in a thread of the library's."""
        if family == socket.AF_INET6:
            self.set(Option.IPV6ONLY, 0)
        packed = _packed(family, address)
        self._checked(self._library.srt_bind(self._number, packed, len(packed)))
        self._doorkeeper = _Doorkeeper(lambda *call: 0 if admits(call[-1] or b"") else _FAILED)
        self._checked(self._library.srt_listen_callback(self._number, self._doorkeeper, None))
        self._checked(self._library.srt_listen(self._number, 1))

    def accept(self) -> SrtSocket | None:
        number = self._library.srt_accept(self._number, None, None)
        return None if number == _FAILED else SrtSocket(number)

    def receive(self) -> tuple[int, bytes] | None:
        """The next packet that is due, after its sequence number. Raises once the link is gone."""
        size = self._receive(self._number, self._buffer, len(self._buffer), byref(self._control))
        if size == _FAILED and self._library.srt_getlasterror(None) == _NOTHING_YET:
            return None
        return (self._control.pktseq, self._buffer[:size]) if self._checked(size) else None  # type: ignore[return-value]

    def take_counts(self) -> tuple[int, int]:
        """The packets found missing, and the retransmissions that came, since the last call."""
        statistics = ctypes.create_string_buffer(_STATISTICS_BYTES)
        self._library.srt_bstats(self._number, statistics, 1)
        values = _STATISTICS.unpack_from(statistics)
        return values[_LOST], values[_RETRANSMITTED]

    def close(self) -> None:
        self._library.srt_close(self._number)

    def _checked(self, result: int) -> int:
        if result == _FAILED:
            raise SrtError(self._library.srt_getlasterror_str().decode(errors="replace"))
        return result


def _packed(family: int, address: Any) -> bytes:
    """An address of getaddrinfo's as Linux's sockaddr_in or sockaddr_in6."""
    head = family.to_bytes(2, sys.byteorder) + address[1].to_bytes(2, "big")
    host = socket.inet_pton(family, address[0].partition("%")[0])
    if family == socket.AF_INET:
        return head + host + bytes(8)
    return head + bytes(4) + host + address[3].to_bytes(4, sys.byteorder)
