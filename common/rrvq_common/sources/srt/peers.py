"""The two ways to come by an SRT connection: calling and listening. Neither ever blocks."""

from __future__ import annotations

import logging
import math
import socket
import threading
from concurrent.futures import Future
from typing import Any

from rrvq_common.clock import CLOCK
from rrvq_common.errors import RrvqError
from rrvq_common.sources.live import Inbox
from rrvq_common.sources.srt.address import Address
from rrvq_common.sources.srt.library import Option, Rejection, SrtError, SrtSocket, State

RETRY_S = 1.0
# The rest of a handshake is the library's own work, and takes milliseconds.
HANDSHAKE_S = 1.0
_WARN_EVERY_S = 60
# Packets wait in the library for the whole latency. This is 14 s at 50 Mbit/s.
_BUFFER_PACKETS, _PACKET_BYTES = 1 << 16, 1472
_WRONG_SECRET: dict[int, str] = {
    Rejection.BADSECRET: "the passphrase is wrong",
    Rejection.UNSECURE: "only one end has a passphrase",
}
_REASONS: dict[int, str] = {
    **_WRONG_SECRET,
    Rejection.UNKNOWN: "no SRT listener answers",
    Rejection.TIMEOUT: "no SRT listener answers",
    Rejection.PEER: "the listener refuses the call: it is busy, or wants another stream id",
}
# From here on, a reason is the listening program's own: 1000 more than its HTTP status.
_APPLICATION_REASONS = 1000
log = logging.getLogger(__name__)


class Caller:
    """Calls until a listener answers. A wrong passphrase at the first call ends the source."""

    def __init__(self, address: Address, name: str) -> None:
        self._address = address
        self._name = name
        self._lookup: Future[list[Any]] | None = None
        self._socket: SrtSocket | None = None
        self._calls = 0
        self._due_s = -math.inf
        # What the library refuses is then an error at once.
        _configured(address).close()

    def poll(self, inbox: Inbox, *, wanted: bool) -> SrtSocket | None:
        """A new connection, if one is `wanted` and has come about."""
        if self._socket:
            return self._outcome(self._socket, inbox)
        if self._lookup is None:
            if wanted and CLOCK.now_s() >= self._due_s:
                self._lookup = _looked_up(self._address)
        elif self._lookup.done():
            self._call(self._lookup, inbox)
        return None

    def replaces(self, _quiet_s: float) -> bool:
        """A connection is kept until the library finds it broken."""
        return False

    def close(self) -> None:
        if self._socket:
            self._socket.close()
        self._socket = None

    def _call(self, lookup: Future[list[Any]], inbox: Inbox) -> None:
        self._lookup = None
        self._calls += 1
        try:
            # The host's addresses take turns.
            found = lookup.result()
            self._socket = _configured(self._address)
            self._socket.connect(*found[(self._calls - 1) % len(found)])
        except RrvqError as error:
            self._failed(str(error), inbox)

    def _outcome(self, calling: SrtSocket, inbox: Inbox) -> SrtSocket | None:
        state = calling.state
        if state is State.CONNECTED:
            self._socket, self._due_s = None, CLOCK.now_s() + RETRY_S
            return calling
        if state is not State.CONNECTING:
            reason, words = calling.rejection()
            if reason in _WRONG_SECRET and self._calls == 1:
                raise RrvqError(f"cannot open {self._name}: {_WRONG_SECRET[reason]}")
            words = f"code {reason}" if reason >= _APPLICATION_REASONS else words
            self._failed(_REASONS.get(reason, f"the listener refuses the call ({words})"), inbox)
        return None

    def _failed(self, reason: str, inbox: Inbox) -> None:
        self.close()
        inbox.problem, self._due_s = f"{reason}; calling again", CLOCK.now_s() + RETRY_S


class Listener:
    """Takes one caller at a time, and with a stream id only callers that give the same."""

    def __init__(self, address: Address, name: str) -> None:
        self._address = address
        self._name = name
        self._wanted = True
        self._admitted_s: float | None = None
        self._refusal: str | None = None
        self._warned_s: dict[str, float] = {}
        self._socket = _configured(address)
        try:
            family, place = _resolve(address)[0]
            self._socket.listen(family, place, self._admits)
        except RrvqError as error:
            self.close()
            in_use = "the port is in use, or the address is not this machine's"
            reason = in_use if isinstance(error, SrtError) else error
            raise RrvqError(f"cannot listen on {name}: {reason}") from None

    def poll(self, inbox: Inbox, *, wanted: bool) -> SrtSocket | None:
        """A new connection, if one is `wanted` and has come about."""
        self._wanted, admitted_s, now_s = wanted, self._admitted_s, CLOCK.now_s()
        if accepted := self._socket.accept():
            self._admitted_s, self._wanted = None, False
            return accepted
        # The library tells only the caller why it has refused one that we admitted.
        if admitted_s is not None and now_s - admitted_s > HANDSHAKE_S:
            self._admitted_s = None
            self._refusal = "most likely the passphrase is wrong, or only one end has one"
        refusal, self._refusal = self._refusal, None
        if refusal and now_s > self._warned_s.get(refusal, -math.inf) + _WARN_EVERY_S:
            self._warned_s[refusal] = now_s
            log.warning("%s: a caller was refused: %s", self._name, refusal)
        inbox.problem = inbox.problem or ("waiting for a caller" if wanted else None)
        return None

    def replaces(self, quiet_s: float) -> bool:
        """A restarted sender need not wait the 5 s until its old connection counts as broken."""
        return quiet_s > RETRY_S

    def close(self) -> None:
        self._socket.close()

    def _admits(self, stream_id: bytes) -> bool:
        if self._address.stream_id not in (b"", stream_id):
            self._refusal = "it has another stream id"
        elif not self._wanted:
            self._refusal = "another is still sending"
        else:
            self._admitted_s = self._admitted_s or CLOCK.now_s()
            return True
        return False


def _configured(address: Address) -> SrtSocket:
    made = SrtSocket()
    options: dict[Option, int | bytes | None] = {
        Option.FC: _BUFFER_PACKETS,
        Option.RCVBUF: _BUFFER_PACKETS * _PACKET_BYTES,
        Option.RCVLATENCY: address.latency_ms,
        Option.PASSPHRASE: address.passphrase or None,
        Option.PBKEYLEN: address.key_bytes or None,
        Option.STREAMID: address.stream_id or None,
        Option.PACKETFILTER: address.packet_filter or None,
    }
    for option, value in options.items():
        try:
            if value is not None:
                made.set(option, value)
        except SrtError as error:
            made.close()
            raise RrvqError(f"libsrt refuses the {option.name.lower()}: {error}") from None
    return made


def _resolve(address: Address) -> list[Any]:
    """The families and addresses of the host, IPv4 first, which is all that many senders speak."""
    try:
        found = socket.getaddrinfo(address.host or "0.0.0.0", address.port, type=socket.SOCK_DGRAM)
    except (OSError, ValueError):
        raise RrvqError("the host's name is unknown") from None
    return sorted(((each[0], each[4]) for each in found), key=lambda each: each[0])


def _looked_up(address: Address) -> Future[list[Any]]:
    """A name server may take long, and an executor's thread would be waited for at exit."""
    lookup: Future[list[Any]] = Future()

    def run() -> None:
        try:
            lookup.set_result(_resolve(address))
        except RrvqError as error:
            lookup.set_exception(error)

    threading.Thread(target=run, name="name lookup", daemon=True).start()
    return lookup
