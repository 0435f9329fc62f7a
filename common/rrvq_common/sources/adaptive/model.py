"""What HLS and DASH have in common: renditions, their segments, and what a fetch brings."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple, Protocol

from rrvq_common.errors import RrvqError
from rrvq_common.media.picture import Picture

LARGEST_PLAYLIST_BYTES = 16 << 20
LARGEST_INITIALISATION_BYTES = 4 << 20
# A segment is held whole. This is 20 s at 100 Mbit/s.
LARGEST_SEGMENT_BYTES = 256 << 20
MOST_SEGMENTS = 100_000
LONGEST_SEGMENT_S = 86_400
DRM_REFUSAL = "it is protected by DRM or sample encryption; only whole-segment AES-128 can be read"


class Unplayable(RrvqError):
    """A presentation is refused for what it is, such as DRM. Asking again will not help."""


class Malformed(Unplayable):
    """A playlist or manifest breaks its syntax. A live one may have been caught half written."""


@dataclass(frozen=True)
class Rendition:
    """One encoding of a presentation's video. What its playlist does not declare is None.

    `name` is unique in the presentation, and does not depend on hosts or tokens: "720p", or
    "720p-3000k" where two have that height. `codec` is FFmpeg's name.
    """

    name: str
    width: int | None = None
    height: int | None = None
    bandwidth_bps: int | None = None
    codec: str | None = None
    frame_rate: float | None = None


@dataclass(frozen=True)
class Resource:
    """A URL, or its bytes from `start` up to `end`. The URL may hold a secret: never show it."""

    url: str = field(repr=False)
    start: int = 0
    end: int | None = None
    key: Key | None = None


@dataclass(frozen=True)
class Key:
    """Where the key of an AES-128 resource is, and its initialisation vector."""

    url: str = field(repr=False)
    vector: bytes


@dataclass(frozen=True)
class Segment:
    """A few seconds of one rendition.

    With `rendition`, `number` names it alike at both ends: HLS's media sequence number, or DASH's
    start in milliseconds. `start_s` is on a timeline that all renditions of one open presentation
    share, and that runs on across discontinuities. Its zero may differ between the two ends.

    `epoch` changes at each discontinuity or period, where clock, PID and codec may change.
    `gap` says that the origin itself declares it absent. `date_s` is its Unix time, if declared.
    """

    rendition: str
    number: int
    start_s: float
    duration_s: float
    resource: Resource
    initialisation: Resource | None = None
    epoch: int = 0
    gap: bool = False
    date_s: float | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + self.duration_s

    @property
    def middle_s(self) -> float:
        return self.start_s + self.duration_s / 2


@dataclass(frozen=True)
class Listing:
    """The segments of one rendition that can be fetched now, oldest first.

    Unless it has `ended`, ask again after `refresh_s`. `target_s` is the longest that a segment
    should last, and `hold_back_s` how far behind the live edge a player is asked to stay.
    """

    segments: tuple[Segment, ...]
    ended: bool
    target_s: float
    refresh_s: float
    hold_back_s: float

    @property
    def edge_s(self) -> float:
        """The live edge: where the newest segment ends."""
        return self.segments[-1].end_s if self.segments else 0.0

    def at(self, time_s: float) -> Segment | None:
        """The segment to go on with from this time: the first that lies mostly after it.

        It begins later if the window has moved on. None means that it is not there yet.
        """
        index = bisect_right(self.segments, time_s, key=lambda segment: segment.middle_s)
        return self.segments[index] if index < len(self.segments) else None

    def after(self, segment: Segment) -> Segment | None:
        """The segment to play after this one, which may be of another rendition."""
        return self.at(segment.end_s)

    def first(self) -> Segment | None:
        """Where a player begins: at the start, or if live `hold_back_s` before the edge."""
        if not self.segments:
            return None
        if self.ended:
            return self.segments[0]
        return self.at(self.edge_s - self.hold_back_s) or self.segments[-1]


class Fault(Enum):
    """Why a fetch did not bring all its bytes."""

    # The origin declares that there is no such segment, so none was asked for.
    GAP = "gap"
    # An error status, or no connection.
    MISSING = "missing"
    # The server fell silent, or the caller gave up.
    LATE = "late"
    # It ends before its declared length.
    SHORT = "short"
    # It is too large, or cannot be decrypted.
    DAMAGED = "damaged"


@dataclass(frozen=True, eq=False)
class Download:
    """The answer to one request, as far as it came.

    `url` is where it came from after redirects. `first_byte_s` and `elapsed_s` count from the
    request. `problem` words the `fault` for a log, without a URL. `server_s` is the Unix time on
    the server's clock, to the second.
    """

    data: bytes = field(repr=False)
    url: str = field(repr=False)
    first_byte_s: float | None = None
    elapsed_s: float = 0.0
    fault: Fault | None = None
    problem: str | None = None
    server_s: float | None = None


class Progress(NamedTuple):
    """How far a running request has come. `size_bytes` is None until the server declares it."""

    elapsed_s: float
    received_bytes: int
    size_bytes: int | None


# It is asked in the caller's thread about twenty times a second, even while nothing arrives.
GiveUp = Callable[[Progress], bool]


class Loader(Protocol):
    """What fetches a presentation's bytes: the web and the disk, or a simulated line."""

    def load(
        self, resource: Resource, limit_bytes: int, give_up: GiveUp | None = None
    ) -> Download: ...

    def close(self) -> None: ...


@dataclass(frozen=True, eq=False)
class Fetched:
    """A segment as it arrived, decrypted, with its initialisation segment.

    With a `fault`, `data` is what came before it, and may be empty. The times and `size_bytes` are
    of the segment's own request, without its key or initialisation.
    """

    segment: Segment
    data: bytes = field(default=b"", repr=False)
    initialisation: bytes = field(default=b"", repr=False)
    first_byte_s: float | None = None
    elapsed_s: float = 0.0
    size_bytes: int = 0
    fault: Fault | None = None
    problem: str | None = None

    @property
    def throughput_kbps(self) -> float | None:
        """Its bits over the whole time of the request, the wait for the first byte included."""
        return self.size_bytes / 125 / self.elapsed_s if self.elapsed_s > 0 else None


class Decoded(NamedTuple):
    """A picture, the segment that carried it, and its time on the presentation's timeline."""

    picture: Picture
    segment: Segment
    time_s: float


class Origin(Protocol):
    """Where lists and segments come from: an open presentation, or a simulated one."""

    def listing(self, rendition: Rendition, give_up: GiveUp | None = None) -> Listing: ...
    def fetch(self, segment: Segment, give_up: GiveUp | None = None) -> Fetched: ...


class Decoder(Protocol):
    """What turns segments into pictures. It may hold a segment's last ones until it is paused."""

    def push(self, fetched: Fetched, /) -> Iterable[Decoded]: ...
    def pause(self) -> Iterable[Decoded]: ...
    def flush(self) -> Iterable[Decoded]: ...
