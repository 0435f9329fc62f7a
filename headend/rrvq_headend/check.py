"""Tries a headend's site as `rrvq headend` would use it, and stores nothing."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, suppress
from datetime import UTC, datetime
from functools import partial
from typing import Any

import click
from cryptography import x509

from rrvq_common.checking import machine
from rrvq_common.checking.findings import Finding, Grade, failed, tried
from rrvq_common.checking.sampling import side_by_side, try_source
from rrvq_common.errors import RrvqError
from rrvq_common.sources.opening import open_video
from rrvq_common.sources.source_spec import parse_source
from rrvq_common.storage import tokens
from rrvq_common.storage.database import Database
from rrvq_common.storage.store import Store
from rrvq_headend.alarms.destinations import parse_destinations
from rrvq_headend.reports.policy import load_policy
from rrvq_headend.server import check_exposure
from rrvq_headend.service import HeadendSettings
from rrvq_headend.web.serving import check_page

SOON_DAYS = 30
# What adjtimex returns for a clock that nothing keeps right, and room for its struct.
_TIME_ERROR, _TIMEX_BYTES = 5, 512


def check_headend(given: Mapping[str, Any]) -> Iterator[Finding]:
    """`given` are the options of `rrvq headend`."""
    settings, sources = HeadendSettings(**given), {}
    try:
        sources = {name: source for name, (source, _) in settings.read_channels().items()}
        parsed = [parse_source(source) for source in sources.values()]
        parse_destinations(settings.webhooks, settings.alertmanagers)
        count = f"{len(sources)} channel{'s' * (len(sources) > 1)}"
        yield Finding(Grade.OK, "settings", f"a headend with {count}")
    except (RrvqError, OSError, click.ClickException) as error:
        sources, parsed = {}, []
        yield failed("settings", error)
    if settings.policy:
        yield tried("policy", partial(_policy, settings))
    if settings.certificate or settings.key:
        yield tried("certificate", partial(_certificate, settings))
    yield from _addresses(settings)
    yield (found := machine.database(settings.db))
    if (settings.certificate or settings.require_tokens) and found.grade is not Grade.MEND:
        yield _tokens(settings.db)
    yield from _clock()
    yield from machine.socket_buffer(parsed)
    yield from side_by_side(_channel, sources.items())


def _policy(settings: HeadendSettings) -> str:
    load_policy(settings.policy)
    return f"{settings.policy} is valid"


def _certificate(settings: HeadendSettings) -> Finding:
    pair = settings.read_key_pair()
    assert pair is not None
    own = x509.load_pem_x509_certificates(pair.chain)[0]
    hosts = "no host"
    with suppress(x509.ExtensionNotFound):
        names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        hosts = ", ".join(str(name.value) for name in names)
    text = f"for {hosts}, until {own.not_valid_after_utc:%Y-%m-%d}"
    if (own.not_valid_after_utc - datetime.now(UTC)).days < SOON_DAYS:
        return Finding(Grade.NOTE, "certificate", f"{text}: renew it before then")
    return Finding(Grade.OK, "certificate", text)


def _addresses(settings: HeadendSettings) -> Iterator[Finding]:
    def listen() -> Finding:
        encrypted = settings.certificate is not None
        check_exposure(settings.listen, encrypted=encrypted, insecure=settings.insecure)
        return machine.port("listen", settings.listen)

    def page(address: str) -> Finding:
        # The key pair has a line of its own.
        check_page(address, insecure=settings.insecure or settings.certificate is not None)
        return machine.port("page", address)

    yield tried("listen", listen)
    if settings.web:
        yield tried("page", partial(page, settings.web))
    if settings.metrics:
        exposed = settings.expose_metrics or settings.insecure
        yield machine.metrics(settings.metrics, exposed=exposed)


def _tokens(url: str) -> Finding:
    homes = 0
    # A database that is yet to be made has none.
    with suppress(RrvqError), closing(Database(url, create=False)) as database:
        holders = tokens.valid(Store(database)).values()
        homes = sum(holder.role is tokens.Role.RECEIVER for holder in holders)
    if not homes:
        return Finding(Grade.MEND, "tokens", "no home has one: run `rrvq token issue NAME`")
    return Finding(Grade.OK, "tokens", f"valid for {homes:,} home{'s' * (homes > 1)}")


def _clock() -> Iterator[Finding]:
    """With all its fields at zero, adjtimex only reads."""
    if sys.platform != "linux":
        return
    state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    now = f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC"
    if 0 <= state < _TIME_ERROR:
        yield Finding(Grade.OK, "clock", f"it shows {now}, and is synchronised")
    else:
        text = f"it shows {now}, but no NTP is seen to keep it. All homes take their time from it"
        yield Finding(Grade.NOTE, "clock", text)


def _channel(named: tuple[str, str]) -> Iterator[Finding]:
    name, source = named
    yield try_source(f"channel {name}", parse_source(source), partial(open_video, source))[0]
