"""Tries a home's site as `rrvq receiver` would use it, and stores nothing at either end."""

from __future__ import annotations

import socket
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import click
import grpc

from rrvq_common import wire
from rrvq_common.checking import machine
from rrvq_common.checking.findings import Finding, Grade, failed, tried
from rrvq_common.checking.sampling import complaints, side_by_side, try_source
from rrvq_common.clock import TOLERANCE_S
from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import check_name
from rrvq_common.runtime.options import MAX_DISK_MB
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_common.v1.results_pb2 import EvidencePart, UploadRequest
from rrvq_common.v1.results_pb2_grpc import EvidenceStub, ResultsStub
from rrvq_receiver.alignment.adaptive.switching import has_renditions
from rrvq_receiver.client import connection as connections
from rrvq_receiver.client.link import Link
from rrvq_receiver.command import agent_settings, only_channel
from rrvq_receiver.evidence.courier import describe
from rrvq_receiver.playing.opening import open_received
from rrvq_receiver.settings import AgentSettings, ChannelSettings, read_lineup
from rrvq_receiver.upload.unsynced import EARLIEST_BOOT_S

CALL_TIMEOUT_S = 10
# A live headend may have a picture this much later than the home: see docs/guides/live.md.
LEAD_S = 15.0
_DARK_MS = 3000
_TOKEN_CODES = (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED)


def check_receiver(given: Mapping[str, Any]) -> Iterator[Finding]:
    """`given` are the options of `rrvq receiver`."""
    try:
        settings = agent_settings(given)
        check_name("receiver", settings.name)
        lineup = read_lineup(given) if given["source"] is None else None
        channels = list(lineup.channels.values()) if lineup else [only_channel(given)]
        sources = [channel.parsed for channel in channels]
    except (RrvqError, OSError, click.ClickException) as error:
        yield failed("settings", error)
        return
    count = f"{len(channels)} channel{'s' * (len(channels) > 1)}"
    yield Finding(Grade.OK, "settings", f"the home {settings.name!r}, with {count}")
    yield from _own_machine(settings)
    yield from machine.socket_buffer(sources)
    with ExitStack() as stack:
        headend = _Headend(settings, channels[0].name)
        yield from headend.greet(stack)
        check = partial(_channel, headend.connection)
        # A line that takes turns may carry no more channels at once.
        yield from side_by_side(check, channels, lineup.seats if lineup else 1)


def _own_machine(settings: AgentSettings) -> Iterator[Finding]:
    max_mb = MAX_DISK_MB if settings.max_disk_mb is None else settings.max_disk_mb
    yield machine.database(settings.db, max_mb)
    if kept := settings.evidence:
        used_mb = sum(file.stat().st_size for file in kept.folder.glob("*Z-*.ts")) / 1e6
        room = kept.folder, kept.max_mb - used_mb, f"{kept.folder} can be written"
        yield tried("evidence", partial(machine.room_in, "evidence", *room))
    if settings.metrics:
        exposed = settings.expose_metrics or settings.insecure
        yield machine.metrics(settings.metrics, exposed=exposed)


@dataclass
class _Headend:
    """The calls that concern no one channel. `connection` is set once the headend has let us in."""

    settings: AgentSettings
    channel: str
    connection: grpc.Channel | None = None

    def greet(self, stack: ExitStack) -> Iterator[Finding]:
        settings, address = self.settings, self.settings.headend
        if not address:
            text = "none is set, so nothing is measured against a reference, or uploaded"
            yield Finding(Grade.NOTE, "headend", text)
            yield _clock_alone()
            return
        trust: dict[str, Any] = {"ca": settings.ca, "insecure": settings.insecure}
        try:
            connection = connections.connect(address, token=settings.token, **trust)
        except (RrvqError, OSError) as error:
            yield failed("headend", error)
            return
        stack.enter_context(connection)
        encrypted = connections.uses_tls(address, **trust)
        call, _ = self._ask_time(connection)
        if call.code() not in (grpc.StatusCode.OK, *_TOKEN_CODES):
            yield Finding(Grade.MEND, "headend", _why_not(address, call, encrypted=encrypted))
            yield _clock_alone()
            return
        yield Finding(Grade.OK, "headend", f"{address} answers, with{'out' * (not encrypted)} TLS")
        if call.code() in _TOKEN_CODES:
            yield Finding(Grade.MEND, "token", connections.printable(call.details()))
            yield _clock_alone()
            return
        self.connection = connection
        yield Finding(
            Grade.OK,
            "token",
            "the headend lets this home in" if settings.token else "none is needed",
        )
        yield self._clock(connection)
        if settings.evidence and settings.evidence.upload != "none":
            yield self._evidence(connection)

    def _ask_time(self, connection: grpc.Channel) -> tuple[grpc.Future, float]:
        """An upload of nothing, and this machine's time in the middle of it."""
        sent_s = time.time()
        call = ResultsStub(connection).Upload.future(
            UploadRequest(receiver=self.settings.name),
            metadata=wire.channel_metadata(self.channel),
            timeout=CALL_TIMEOUT_S,
        )
        call.code()
        return call, (sent_s + time.time()) / 2

    def _clock(self, connection: grpc.Channel) -> Finding:
        # The first call also connected, and so told the time less exactly.
        call, own_s = self._ask_time(connection)
        if call.code() is not grpc.StatusCode.OK or not call.result().time_ms:
            return Finding(Grade.MEND, "clock", "the headend did not tell its time")
        ahead_s = own_s - call.result().time_ms / 1000
        if abs(ahead_s) <= TOLERANCE_S:
            return Finding(Grade.OK, "clock", f"{abs(ahead_s):.1f} s from the headend's")
        return Finding(
            Grade.MEND,
            "clock",
            f"{abs(ahead_s):,.0f} s {'ahead of' if ahead_s > 0 else 'behind'} the headend's: turn "
            "NTP on at both ends. Results take the headend's time, but those that are measured "
            "out of touch before a reboot could not be uploaded",
        )

    def _evidence(self, connection: grpc.Channel) -> Finding:
        """A headend that takes evidence refuses an empty part for what it is."""
        call = EvidenceStub(connection).Store.future(
            EvidencePart(receiver=self.settings.name),
            metadata=wire.channel_metadata(self.channel),
            timeout=CALL_TIMEOUT_S,
        )
        if call.code() is grpc.StatusCode.INVALID_ARGUMENT:
            return Finding(Grade.OK, "evidence", "the headend takes it")
        return Finding(Grade.MEND, "evidence", describe(call.code(), call.details() or ""))


def _clock_alone() -> Finding:
    now = time.strftime("%Y-%m-%d %H:%M UTC", time.gmtime())
    if time.time() < EARLIEST_BOOT_S:
        return Finding(Grade.MEND, "clock", f"it shows {now}, so it was never set: turn NTP on")
    return Finding(Grade.NOTE, "clock", f"it shows {now}, and was not held against a headend's")


def _why_not(address: str, call: grpc.Future, *, encrypted: bool) -> str:
    code, details = call.code(), call.details() or ""
    if connections.is_out_of_date(details):
        return "its certificate is not valid at the date of this machine's clock: mend either"
    if cause := connections.mistake(code, details):
        return cause
    try:
        socket.create_connection(wire.split_address(address), CALL_TIMEOUT_S / 2).close()
    except (socket.gaierror, UnicodeError):
        return f"the host in {address} is unknown: look at its spelling, and at DNS"
    except ConnectionRefusedError:
        return f"nothing listens on {address}: start the headend, or look at its --listen"
    except OSError as error:
        return (
            f"{address} is out of reach ({error.strerror or error}): look at routes and firewalls"
        )
    if not encrypted and connections.speaks_tls(address):
        return "the headend uses TLS: give its certificate with --ca"
    if code in (grpc.StatusCode.ABORTED, grpc.StatusCode.RESOURCE_EXHAUSTED):
        return connections.printable(details)
    return f"something listens on {address}, but does not answer as a headend: look at the port"


def _channel(connection: grpc.Channel | None, channel: ChannelSettings) -> Iterator[Finding]:
    subject = f"channel {channel.name}"
    complaints()
    try:
        link = Link(connection, channel.name)
    except RrvqError as error:
        yield failed(subject, error)
        link = Link(None, channel.name)
    else:
        if connection and link.scheme is None:
            yield Finding(Grade.MEND, subject, _loss())
    with closing(link):
        source, renditions = channel.parsed, partial(has_renditions, link)
        opener = partial(open_received, source, renditions, channel.buffer_s, copy=channel.copy)
        finding, sample = try_source(subject, source, opener)
        yield finding
        if link.scheme:
            yield tried(subject, partial(_reference, link, sample.digests, channel))


def _loss() -> str:
    cause = next(iter(complaints()[-1:]), ": it does not answer").partition(": ")[2]
    return f"the headend gives no reference: {cause}"


def _reference(link: Link, digests: Sequence[int], channel: ChannelSettings) -> str:
    """Whether the headend has a signal, and in it one of the home's pictures."""
    if channel.copy and not link.signatures:
        raise RrvqError("the headend cannot compare a copy of this channel: leave out --copy")
    wanted = [] if channel.copy else digests[:: -max(len(digests) // 4, 1)]
    until_s = time.monotonic() + LEAD_S
    while True:
        for digest in wanted or [0]:
            query = pb.LocateQuery(digest=digest, wait_ms=100)
            if (answer := link.ask(pb.Query(locate=query))) is None:
                raise RrvqError(_loss())
            last = answer.locate
            if wanted and last.HasField("frame"):
                return "the headend has the same pictures"
        is_dark = not last.end or last.age_ms > _DARK_MS
        if not wanted and not is_dark:
            return "the headend has it, but no pictures were compared"
        is_late = last.progress == pb.PROGRESS_LIVE and time.monotonic() > until_s
        if is_late or last.progress == pb.PROGRESS_ENDED:
            break
        if time.monotonic() > until_s + 3 * LEAD_S:
            return "the headend has not read as far as these pictures yet"
    if is_dark:
        raise RrvqError("the headend has no signal of it: run `rrvq check headend` there")
    raise RrvqError(
        "none of its pictures is the headend's. Look whether both ends have the same channel "
        "under this name; for a transcode or a capture, give --copy"
    )
