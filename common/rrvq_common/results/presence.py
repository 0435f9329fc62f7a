"""Who is there: the running headends, and what they last heard of live receivers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum

# A live receiver calls this often, with or without results.
CALL_EVERY_S = 5
# Older results are a backlog, and say nothing of the present.
FRESH_S = 30


class HomeState(StrEnum):
    """What a home's last call showed."""

    LIVE = "live"
    # It has just come back, is working off a backlog, or waits for the headend's database.
    BEHIND = "behind"
    ENDED = "ended"


@dataclass(frozen=True)
class Heard:
    """A home's last call: its Unix time, and the id of the headend that took it."""

    at_s: float
    headend: str
    state: HomeState


@dataclass(frozen=True)
class Uploaded:
    """The last second that a live feed has uploaded, and the last that may be bad, or else 0."""

    last: int
    troubled: int

    def merged(self, other: Uploaded) -> Uploaded:
        return Uploaded(max(self.last, other.last), max(self.troubled, other.troubled))


@dataclass(frozen=True)
class HeadendRun:
    """One headend process, which has listened without a break from `since_s` to `seen_s`.

    It is `reading` some live channels, and the sources of those in `stopped` have ended. It sends
    alarms to `destinations`: a digest and a name for each.
    """

    id: str
    since_s: float
    seen_s: float
    reading: Sequence[str] = ()
    stopped: Sequence[str] = ()
    destinations: Mapping[str, str] = field(default_factory=dict)
