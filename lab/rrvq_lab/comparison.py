"""Both ends on two files in one process, joined by real gRPC over loopback."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from rrvq_common.errors import RrvqError
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.second import Second
from rrvq_common.sources.source_spec import parse_source
from rrvq_headend.server import serve
from rrvq_receiver.alignment.adaptive.switching import has_renditions
from rrvq_receiver.client.link import Link, connect
from rrvq_receiver.frames import FrameResult, Slot
from rrvq_receiver.outputs import OutputPaths
from rrvq_receiver.playing.opening import open_received
from rrvq_receiver.scoring.summary import Summary
from rrvq_receiver.session import measure

CHANNEL = "reference"


@contextmanager
def linked(reference: str, scheme: Scheme, max_kbps: float | None = None) -> Iterator[Link]:
    """A link to a headend of our own that serves the reference."""
    with (
        serve({CHANNEL: (reference, scheme)}, "127.0.0.1:0", None) as port,
        connect(f"127.0.0.1:{port}") as connection,
        closing(Link(connection, CHANNEL, max_kbps)) as link,
    ):
        yield link


def run_both_ends(
    reference: str,
    received: str,
    scheme: Scheme,
    paths: OutputPaths,
    on_second: Callable[[Second, list[FrameResult]], None] = lambda *_: None,
    max_kbps: float | None = None,
    *,
    copy: bool = False,
    on_screen: Callable[[Slot], None] = lambda _: None,
) -> Summary:
    sources = parse_source(reference), parse_source(received)
    if all(source.is_standard_input for source in sources):
        raise RrvqError("only one of the two can come from standard input")
    paths.refuse_overwriting(*(source.location for source in sources))
    paths.refuse_other_formats()
    # The headend is asked about only once the video is read, and so once there is a link.
    with open_received(sources[1], lambda: has_renditions(link), copy=copy) as video:
        if video.live:
            raise RrvqError(f"{sources[1].name} is live: measure it with rrvq receiver")
        with linked(reference, scheme, max_kbps) as link:
            return measure(video, link, 0, paths, on_second, on_screen, copy=copy)
