"""The tokens of receivers and viewers. The database holds only their digests."""

from __future__ import annotations

import hashlib
import time
from dataclasses import dataclass
from enum import StrEnum

import sqlalchemy as sa

from rrvq_common.errors import RrvqError
from rrvq_common.notation import did_you_mean
from rrvq_common.results.codec import check_name
from rrvq_common.storage.schema import tokens
from rrvq_common.storage.store import Store
from rrvq_common.wire import new_token

_VALID = tokens.c.revoked.is_(None)


class Role(StrEnum):
    """What a token allows: measuring and uploading, or reading the web page."""

    RECEIVER = "receiver"
    VIEWER = "viewer"


@dataclass(frozen=True, slots=True)
class Holder:
    """Whose a token is. `issued` and `revoked` are in Unix time."""

    name: str
    role: Role
    issued: int
    revoked: int | None = None


def digest_of(token: str) -> str:
    # 256 random bits cannot be guessed, so a slow or salted hash would add nothing.
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def issue(store: Store, name: str, role: Role = Role.RECEIVER) -> str:
    """Return the new token, which cannot be had again."""
    check_name(role, name)
    token = new_token(name)
    with store.database.writing() as connection:
        if connection.scalar(sa.select(tokens.c.digest).where(tokens.c.name == name, _VALID)):
            raise RrvqError(f"{name!r} already has a token: revoke it first, or take another name")
        row = {"name": name, "role": role.value, "issued": int(time.time())}
        connection.execute(tokens.insert(), {"digest": digest_of(token), **row})
    return token


def revoke(store: Store, name: str) -> None:
    check_name("token", name)
    change = tokens.update().where(tokens.c.name == name, _VALID).values(revoked=int(time.time()))
    with store.database.writing() as connection:
        if not connection.execute(change).rowcount:
            near = did_you_mean(name, connection.scalars(sa.select(tokens.c.name).where(_VALID)))
            advice = near or ": `rrvq token list` shows the names"
            raise RrvqError(f"no valid token has that name{advice}")


def check(store: Store, token: str) -> Holder | None:
    """The holder of a token; None if it is unknown or revoked."""
    return next(iter(_select(store, tokens.c.digest == digest_of(token), _VALID).values()), None)


def holders(store: Store) -> list[Holder]:
    """The holders of all tokens, revoked ones too, in order of name."""
    # An erased home's have no name.
    return list(_select(store, tokens.c.name != "").values())


def valid(store: Store) -> dict[str, Holder]:
    """The holders of the valid tokens, by the token's digest."""
    return _select(store, _VALID)


def edition(store: Store) -> tuple[int, ...]:
    """A cheap value that changes whenever a token is issued or revoked."""
    with store.database.reading() as connection:
        # Rows are never deleted and a revocation is never undone, so both counts only grow.
        query = sa.select(sa.func.count(tokens.c.digest), sa.func.count(tokens.c.revoked))
        return tuple(connection.execute(query).one())


def _select(store: Store, *where: sa.ColumnElement[bool]) -> dict[str, Holder]:
    query = sa.select(tokens).where(*where).order_by(tokens.c.name, tokens.c.issued)
    with store.database.reading() as connection:
        rows = connection.execute(query).all()
    return {row.digest: Holder(row.name, Role(row.role), row.issued, row.revoked) for row in rows}
