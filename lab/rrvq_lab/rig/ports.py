"""Free ports for the streams of benchmarks and tests."""

from __future__ import annotations

import socket
from contextlib import ExitStack, suppress

from rrvq_common.errors import RrvqError
from rrvq_common.transport.rtp.fec import Direction

_SPARE_TRIES = 100


def free_ports(count: int, *, fec: bool = False) -> list[int]:
    """UDP ports on loopback that nothing uses now. With `fec`, each has FEC's ports free too."""
    ports: list[int] = []
    with ExitStack() as stack:

        def probe(port: int) -> int:
            held = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            held.bind(("127.0.0.1", port))
            return held.getsockname()[1]

        for _ in range(count + _SPARE_TRIES):
            if len(ports) == count:
                return ports
            port = probe(0)
            with suppress(OSError, OverflowError):
                for ports_up in Direction if fec else ():
                    probe(port + ports_up)
                ports.append(port)
    raise RrvqError("there are too few free UDP ports")
