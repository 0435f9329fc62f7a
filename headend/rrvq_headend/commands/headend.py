"""The command `rrvq headend`."""

from __future__ import annotations

import logging
import resource
import signal
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

import click

from rrvq_common.runtime import options
from rrvq_common.runtime.options import metrics_options, scheme_options
from rrvq_common.runtime.parameters import Address, Duration
from rrvq_common.sources.source_spec import parse_source
from rrvq_common.wire import HEADEND_PORT, WEB_PORT, quieten_grpc
from rrvq_headend.rpc.limits import Limits

# Results expire in whole hours.
EXPIRE_EVERY_S = 3600
_DAYS = Duration(0, 36_500, unit_s=86_400)
log = logging.getLogger(__name__)


def _sources(ctx: click.Context, param: click.Parameter, pairs: tuple[str, ...]) -> dict[str, str]:
    sources: dict[str, str] = {}
    for pair in pairs:
        name, _, source = pair.partition("=")
        if not name or not source or parse_source(name).scheme:
            # The source's name, not its text: a URL may hold a password.
            raise click.BadParameter(f"{parse_source(pair).name!r} is not NAME=SOURCE")
        if name in sources:
            raise click.BadParameter(f"the channel {name!r} is named twice")
        sources[name] = source
    return sources


@click.command()
@click.option(
    "--channel",
    "sources",
    metavar="NAME=SOURCE",
    multiple=True,
    required=True,
    callback=_sources,
    help="A channel and its reference stream. Repeat it for more channels.",
)
@click.option(
    "--listen",
    type=Address("grpc", HEADEND_PORT),
    metavar="HOST:PORT",
    default=f"127.0.0.1:{HEADEND_PORT}",
    show_default=True,
    help="Where receivers connect. Port 0 takes any free one.",
)
@click.option(
    "--db",
    metavar="URL",
    default=options.HEADEND_DB,
    show_default=True,
    help="The database for uploaded results.",
)
@click.option(
    "--certificate",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Serve with TLS, and only receivers with a token. A PEM file, with any chain.",
)
@click.option(
    "--key",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The certificate's private key.",
)
@click.option(
    "--require-tokens",
    is_flag=True,
    help="Ask for tokens even without --certificate, as behind a proxy that ends TLS.",
)
@click.option("--insecure", is_flag=True, help="Allow listening beyond loopback without TLS.")
@click.option(
    "--max-calls",
    type=click.IntRange(2, 1_000_000),
    default=Limits.calls,
    show_default=True,
    help="Open calls of all receivers. Each keeps one, and another while it uploads.",
)
@click.option(
    "--detail-days",
    type=_DAYS,
    metavar="DAYS",
    help="Delete older maps, metrics and thumbnails. Reports keep their figures.  [default: never]",
)
@click.option(
    "--report-days",
    type=_DAYS,
    metavar="DAYS",
    help="Delete all older results, so that no report can cover them.  [default: never]",
)
@click.option(
    "--web",
    type=Address("http", WEB_PORT),
    metavar="HOST:PORT",
    help="Also serve the web page there.",
)
@click.option(
    "--policy",
    type=click.Path(dir_okay=False, path_type=Path),
    help="The contract's terms for the web page, in TOML.",
)
@scheme_options
@metrics_options
def headend(
    *,
    sources: dict[str, str],
    listen: str,
    db: str,
    certificate: Path | None,
    key: Path | None,
    require_tokens: bool,
    insecure: bool,
    max_calls: int,
    detail_days: float | None,
    report_days: float | None,
    web: str | None,
    policy: Path | None,
    profile: str,
    block: int | None,
    projections: int | None,
    metrics: str | None,
    expose_metrics: bool,
) -> None:
    """Serve the reduced reference of channels, and collect the receivers' results."""
    quieten_grpc()
    from rrvq_common.reference.scheme import Scheme
    from rrvq_common.runtime.periodic import repeating
    from rrvq_common.storage.retention import Retention
    from rrvq_common.storage.store import open_store
    from rrvq_headend.auth.certificate import KeyPair
    from rrvq_headend.server import check_exposure, serve

    if (certificate is None) != (key is None):
        raise click.UsageError("--certificate and --key go together")
    tls = KeyPair.read(certificate, key) if certificate and key else None
    check_exposure(listen, encrypted=tls is not None, insecure=insecure)
    if web:
        from rrvq_headend.reports.policy import load_policy
        from rrvq_headend.web.serving import check_page, serve_page

        check_page(web, certificate=certificate, key=key, insecure=insecure)
        terms = load_policy(policy)
    _allow_open_files()
    channels = {
        name: (source, Scheme.for_channel(name, profile, block, projections))
        for name, source in sources.items()
    }
    retention = Retention(detail_days, report_days)

    def expire() -> None:
        if rows := store.expire(retention):
            log.info("%d old rows have expired", rows)

    stopping = threading.Event()
    with ExitStack() as stack:
        registry = None
        if metrics:
            from rrvq_common.runtime.metrics_endpoint import serve_metrics

            registry = stack.enter_context(
                serve_metrics(metrics, exposed=expose_metrics or insecure)
            )
        store = stack.enter_context(open_store(db))
        port = stack.enter_context(
            serve(
                channels,
                listen,
                store,
                tls=tls,
                require_tokens=require_tokens,
                insecure=insecure,
                limits=Limits(calls=max_calls),
                metrics=registry,
            )
        )
        if web:
            stack.enter_context(
                serve_page(
                    store,
                    web,
                    terms,
                    certificate=certificate,
                    key=key,
                    require_tokens=require_tokens,
                    insecure=insecure,
                )
            )
        stack.enter_context(repeating("expiry of old results", expire, EXPIRE_EVERY_S))
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stopping.set())
        log.info("listening on %s:%d", listen.rpartition(":")[0], port)
        stopping.wait()


def _allow_open_files() -> None:
    """Raise the limit on open files: each receiver takes one, and the usual limit is 1024."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
