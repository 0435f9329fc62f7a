"""The command `rrvq web`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from rrvq_common.runtime.parameters import Address
from rrvq_common.runtime.reloading import Options, Reloader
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
@click.pass_context
def web(
    ctx: click.Context, /, *, db: str, listen: str, policy_file: Path | None, **access: Any
) -> None:
    """Show alarms, channels, homes, incidents and the SLA report in a browser.

    SIGHUP takes up a changed policy and certificate.
    """
    with Reloader(ctx, ("policy_file",)).listening() as reloader:
        from rrvq_common.storage.store import open_store
        from rrvq_headend.reports.policy import load_policy
        from rrvq_headend.web.serving import check_page, open_page

        def check() -> None:
            check_page(listen, certificate=certificate, key=key, insecure=access["insecure"])

        def take_up(options: Options) -> None:
            check()
            page.prepare(load_policy(options["policy_file"]), certificate, key)()

        certificate, key = access["certificate"], access["key"]
        check()
        policy = load_policy(policy_file)
        reloader.end_on_signals()
        with (
            open_store(db, create=False) as store,
            open_page(store, listen, policy, **access) as page,
        ):
            while not reloader.ended:
                reloader.wait(take_up)
