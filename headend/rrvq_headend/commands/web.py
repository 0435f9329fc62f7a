"""The command `rrvq web`."""

from __future__ import annotations

import signal
import threading
from pathlib import Path

import click

from rrvq_common.runtime.parameters import Address
from rrvq_common.wire import WEB_PORT
from rrvq_headend.commands.report import results_option

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command()
@results_option
@click.option(
    "--listen",
    type=Address("http", WEB_PORT),
    metavar="HOST:PORT",
    default=f"127.0.0.1:{WEB_PORT}",
    show_default=True,
    help="Where browsers connect. Port 0 takes any free one.",
)
@click.option("--policy", "policy_file", type=_FILE, help="The contract's terms, as TOML.")
@click.option("--certificate", type=_FILE, help="Serve HTTPS, with a login. A PEM file.")
@click.option("--key", type=_FILE, help="The certificate's private key.")
@click.option("--require-tokens", is_flag=True, help="Ask for a login on loopback too.")
@click.option("--insecure", is_flag=True, help="Allow plain HTTP beyond loopback, with a login.")
def web(
    *,
    db: str,
    listen: str,
    policy_file: Path | None,
    certificate: Path | None,
    key: Path | None,
    require_tokens: bool,
    insecure: bool,
) -> None:
    """Show the homes, their incidents and the SLA report in a browser."""
    from rrvq_common.storage.store import open_store
    from rrvq_headend.reports.policy import load_policy
    from rrvq_headend.web.serving import check_page, serve_page

    check_page(listen, certificate=certificate, key=key, insecure=insecure)
    policy = load_policy(policy_file)
    stopping = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stopping.set())
    with (
        open_store(db, create=False) as store,
        serve_page(
            store,
            listen,
            policy,
            certificate=certificate,
            key=key,
            require_tokens=require_tokens,
            insecure=insecure,
        ),
    ):
        stopping.wait()
