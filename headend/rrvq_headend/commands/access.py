"""The commands `rrvq certificate` and `rrvq token`, which enrol homes."""

from __future__ import annotations

import logging
from datetime import UTC, datetime
from pathlib import Path

import click

from rrvq_common.notation import did_you_mean
from rrvq_common.runtime.options import headend_db_option
from rrvq_common.runtime.parameters import WholeDuration

log = logging.getLogger(__name__)

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command()
@click.argument("hosts", metavar="HOST...", nargs=-1, required=True)
@click.option(
    "--certificate",
    type=_FILE,
    default="headend.crt",
    show_default=True,
    help="Where to write the certificate, which every receiver needs.",
)
@click.option(
    "--key",
    type=_FILE,
    default="headend.key",
    show_default=True,
    help="Where to write the private key, which stays at the headend.",
)
@click.option(
    "--days",
    type=WholeDuration(1, 36500, unit_s=86_400),
    default=3650,
    show_default=True,
    help="How long the certificate is valid.",
)
def certificate(hosts: tuple[str, ...], certificate: Path, key: Path, days: int) -> None:
    """Make a key and a self-signed certificate for a headend's names and addresses."""
    from rrvq_headend.auth.certificate import KeyPair

    KeyPair.self_signed(hosts, days).write(certificate, key)
    log.info("wrote %s, which is secret, and %s, for each receiver's --ca", key, certificate)


@click.group()
def token() -> None:
    """Issue, list and revoke the tokens of receivers and viewers."""


@token.command()
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(["receiver", "viewer"]),
    default="receiver",
    show_default=True,
    help="A receiver measures and uploads. A viewer reads the web page.",
)
@headend_db_option
def issue(name: str, role: str, db: str) -> None:
    """Print a new token for NAME. It is shown only this once."""
    from rrvq_common.storage import tokens
    from rrvq_common.storage.store import open_store

    with open_store(db) as store:
        click.echo(tokens.issue(store, name, tokens.Role(role)))


@token.command("list")
@click.argument("name", required=False)
@headend_db_option
def list_tokens(name: str | None, db: str) -> None:
    """List all tokens or those of NAME, without their secrets."""
    from rrvq_common.storage import tokens
    from rrvq_common.storage.store import open_store

    with open_store(db, create=False) as store:
        everyone = tokens.holders(store)
    holders = [holder for holder in everyone if name in (None, holder.name)]
    if name and not holders:
        log.warning("no token has that name%s", did_you_mean(name, (h.name for h in everyone)))
    rows = [("name", "role", "issued", "revoked")]
    rows += [(h.name, h.role.value, _date(h.issued), _date(h.revoked)) for h in holders]
    width = max(len(row[0]) for row in rows)
    for holder, role, issued, revoked in rows:
        click.echo(f"{holder:{width}}  {role:8}  {issued:20}  {revoked}")


@token.command()
@click.argument("name")
@headend_db_option
def revoke(name: str, db: str) -> None:
    """Revoke the token of NAME. Running headends end its calls within seconds."""
    from rrvq_common.storage import tokens
    from rrvq_common.storage.store import open_store

    with open_store(db, create=False) as store:
        tokens.revoke(store, name)
    log.info("the token of %s is revoked; its results stay", name)


def _date(time_s: int | None) -> str:
    return "-" if time_s is None else f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
