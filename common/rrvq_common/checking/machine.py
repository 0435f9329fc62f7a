"""Tries this machine: its folders, database, ports and socket buffer."""

from __future__ import annotations

import os
import shutil
import socket
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

from rrvq_common import wire
from rrvq_common.checking.findings import Finding, Grade, tried
from rrvq_common.errors import RrvqError
from rrvq_common.sources.source_spec import Source
from rrvq_common.sources.udp import sockets
from rrvq_common.storage.database import Database
from rrvq_common.storage.migrate import needs_migration

_LEAST_FREE_MB = 10


def room_in(subject: str, folder: Path, wanted_mb: float, text: str) -> Finding:
    """Whether `folder`, or the one that it would be made in, takes so much more."""
    there = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    if not (there.is_dir() and os.access(there, os.W_OK | os.X_OK)):
        raise RrvqError(f"this user cannot write in {there}: choose another place, or allow it")
    free_mb = shutil.disk_usage(there).free / 1e6
    if free_mb < _LEAST_FREE_MB:
        raise RrvqError(f"the disk of {there} is full")
    if free_mb < wanted_mb:
        text += f", but may grow by {wanted_mb:,.0f} MB, and only {free_mb:,.0f} MB are free"
    return Finding(Grade.NOTE if free_mb < wanted_mb else Grade.OK, subject, text)


def database(url: str, max_mb: int = 0) -> Finding:
    """It is neither made nor migrated."""

    def attempt() -> str | Finding:
        with closing(Database(url)) as opened:
            file = Path(opened.name)
            if opened.is_sqlite and not file.exists():
                return room_in("database", file.parent, max_mb, f"{file} will be made")
            state = "will be set up or upgraded" if needs_migration(opened) else "is ready"
            if not opened.is_sqlite:
                return f"{opened.name} answers, and {state}"
            if not os.access(file, os.W_OK):
                raise RrvqError(f"this user cannot write to {file}")
            wanted_mb = max_mb - file.stat().st_size / 1e6
            return room_in("database", file.parent, wanted_mb, f"{file} {state}")

    return tried("database", attempt)


def port(subject: str, address: str) -> Finding:
    def attempt() -> str:
        try:
            found = socket.getaddrinfo(*wire.split_address(address), type=socket.SOCK_STREAM)[0]
            socket.create_server(found[4], family=found[0]).close()
        except (OSError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            reason = os.strerror(number) if number > 0 else "its host is unknown"
            raise RrvqError(f"cannot listen on {address}: {reason}") from None
        return f"{address} is free"

    return tried(subject, attempt)


def metrics(address: str, *, exposed: bool) -> Finding:
    from rrvq_common.runtime.metrics_endpoint import check_exposure

    def attempt() -> Finding:
        check_exposure(address, exposed=exposed)
        return port("metrics", address)

    return tried("metrics", attempt)


def socket_buffer(sources: Iterable[Source]) -> Iterator[Finding]:
    """Only sources that come as datagrams need one."""
    if not any(s.scheme in ("udp", "rtp") or s.location.lower().endswith(".sdp") for s in sources):
        return
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        sockets.enlarge_buffer(udp)
        # Linux reports twice what it has granted, for its own bookkeeping.
        size = udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // (2 if sockets.LINUX else 1)
    if size >= sockets.BUFFER_BYTES:
        yield Finding(Grade.OK, "socket buffer", f"{size >> 20} MiB")
        return
    setting = f"net.core.rmem_max={sockets.BUFFER_BYTES}"
    advice = f"run `sysctl {setting}` as root, and put that setting in /etc/sysctl.d/"
    yield Finding(
        Grade.MEND,
        "socket buffer",
        f"only {size >> 10} KiB, so this machine would drop packets whenever it is busy: "
        + (advice if sockets.LINUX else f"let a socket have {sockets.BUFFER_BYTES} bytes"),
    )
