"""Linux's UDP counters, which are for the whole machine and tell what no socket does."""

from __future__ import annotations

import socket
from pathlib import Path


def udp_counter(name: str, family: socket.AddressFamily) -> int | None:
    """A counter by its name in /proc/net/snmp, or None where there is no such file.

    An IPv6 socket may hear IPv4 as well, so it gets the sum of both.
    """
    try:
        lines = Path("/proc/net/snmp").read_text().splitlines()
        names, values = (line.split() for line in lines if line.startswith("Udp:"))
        count = int(values[names.index(name)])
        if family == socket.AF_INET6:
            words = Path("/proc/net/snmp6").read_text().split()
            count += int(words[words.index(f"Udp6{name}") + 1])
    except (OSError, ValueError):
        return None
    return count
