"""The demo's live run: a headend, a receiver in each home, and the sending to them on loopback."""

from __future__ import annotations

import io
import logging
import math
import sqlite3
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from heapq import merge
from pathlib import Path

import numpy as np

from rrvq_common.errors import RrvqError
from rrvq_common.results.codec import decode_second
from rrvq_common.transport.mpegts.packets import PACKET_BYTES
from rrvq_common.v1.results_pb2 import SecondResult
from rrvq_lab.demo import homes
from rrvq_lab.impair.playout import Impairments, Sender
from rrvq_lab.impair.relay import HOST, Relay
from rrvq_lab.impair.schedule import scheduled
from rrvq_lab.rig.children import Child, running_headend, started, stop_together
from rrvq_lab.rig.ports import free_ports

DATABASE = "headend.db"
# The children run in the folder, so its name never has to be quoted in a database URL.
CENTRAL = f"--db=sqlite:///{DATABASE}"
# The ends tune in to the stream's last seconds, so that all of the story can be measured.
RUN_IN_S = 3.5
# A transcoder takes time. A copy that is in step with the headend may not be placed.
TRANSCODING_S = 0.6
RESULTS_TIMEOUT_S = 300
# What a live source says once it has listened in vain for a few seconds.
_LISTENING = "no picture: nothing arrives"
_LOOK_EVERY_S = 0.25

log = logging.getLogger(__name__)

# Its time in the story, whom it is for, and what of it arrives.
Datagram = tuple[float, str, bytes]


def broadcast(
    folder: Path, encoded: bytes, arriving: Mapping[str, np.ndarray], options: Sequence[str]
) -> range:
    """Play the story, and return its seconds in Unix time once the headend has them all.

    `options` are the headend's.
    """
    ports = zip((homes.HEADEND, *homes.HOMES), free_ports(1 + len(homes.HOMES)), strict=True)
    urls = {name: f"udp://{HOST}:{port}" for name, port in ports}
    channel = f"--channel=demo={urls[homes.HEADEND]}"
    # The ends stop before the sending does, or they would see dead air once more.
    with ExitStack() as sending, ExitStack() as ends:
        headend, address = ends.enter_context(running_headend(folder, channel, CENTRAL, *options))
        log.info("3/4 starting five homes' receivers, which ask the headend at %s", address)
        line = ends.enter_context(Relay(int(address.rpartition(":")[2])))
        children = [headend]
        for home in homes.HOMES:
            own = [urls[home], f"--id={home}", f"--db=sqlite:///{home}.db", "--channel=demo"]
            own += ["--copy"] * (home == homes.TRANSCODED)
            link = f"--headend={line.address if home == homes.OUTAGE else address}"
            children.append(ends.enter_context(started(folder, "receiver", *own, link, name=home)))
        ends.callback(stop_together, children[1:])
        for child in children:
            child.awaited(f"{child.name}.log", _LISTENING)

        log.info("4/4 sending live for %d s, and waiting for the homes' results", homes.DURATION_S)
        start = math.ceil(time.time() + RUN_IN_S)
        period = range(start, start + homes.DURATION_S)
        transcoded = (folder / f"{homes.TRANSCODED}.ts").read_bytes()
        datagrams = merge(_story(encoded, arriving), _transcoded(transcoded))
        playing = sending.enter_context(_playing(datagrams, urls, line, start))
        _await_results(folder / DATABASE, period, children, playing)
    return period


def _story(encoded: bytes, arriving: Mapping[str, np.ndarray]) -> Iterator[Datagram]:
    """The stream in a loop, whose second lap is the story.

    The laps after it are whole, and let a slow receiver catch up.
    """
    offset = -len(encoded)
    for looped_s, datagram in scheduled(io.BytesIO(encoded), loop=True):
        time_s, packet = looped_s - homes.DURATION_S, offset // PACKET_BYTES
        offset += len(datagram)
        for name, arrives in arriving.items():
            yield time_s, name, datagram if packet < 0 else homes.kept(datagram, arrives[packet:])


def _transcoded(laps: bytes) -> Iterator[Datagram]:
    """The transcoder's two laps in a loop. The whole one leads up to the story."""
    for looped_s, datagram in scheduled(io.BytesIO(laps), loop=True):
        yield looped_s - 2 * homes.DURATION_S + TRANSCODING_S, homes.TRANSCODED, datagram


@contextmanager
def _playing(
    datagrams: Iterator[Datagram], urls: Mapping[str, str], line: Relay, start_s: float
) -> Iterator[Future[None]]:
    """Send for the length of a block, with the story from this Unix time."""
    stopping = threading.Event()
    origin_s = time.monotonic() + start_s - time.time()

    def play(senders: Mapping[str, Sender]) -> None:
        for time_s, name, data in datagrams:
            if time_s < -RUN_IN_S:
                continue
            if stopping.wait(origin_s + time_s - time.monotonic()):
                return
            if int(time_s) in homes.DEAD_LINE_S:
                line.flowing.clear()
            else:
                line.flowing.set()
            if data:
                senders[name].send(time_s + RUN_IN_S, data)

    with ExitStack() as stack:
        senders = {
            name: stack.enter_context(closing(Sender(url, Impairments())))
            for name, url in urls.items()
        }
        thread = stack.enter_context(ThreadPoolExecutor(1))
        stack.callback(stopping.set)
        yield thread.submit(play, senders)


def _await_results(
    database: Path, period: range, children: Sequence[Child], playing: Future[None]
) -> None:
    deadline = time.monotonic() + len(period) + RESULTS_TIMEOUT_S
    while late := sorted(set(homes.HOMES) - _complete(database, period)):
        for child in children:
            child.check_running()
        if playing.done():
            playing.result()
        if time.monotonic() > deadline:
            raise RrvqError(f"the headend still lacks results of {', '.join(late)}: see the logs")
        time.sleep(_LOOK_EVERY_S)


def _complete(database: Path, period: range) -> set[str]:
    """The homes whose seconds of this period the headend has all stored and settled."""
    query = """
        SELECT receiver, latest FROM feeds WHERE latest IS NOT NULL AND id NOT IN
        (SELECT feed_id FROM unsettled WHERE start >= ? AND start < ?)
    """
    with closing(sqlite3.connect(f"{database.absolute().as_uri()}?mode=ro", uri=True)) as reading:
        feeds = reading.execute(query, (period.start, period.stop)).fetchall()
    return {
        home
        for home, latest in feeds
        if decode_second(SecondResult.FromString(latest)).start >= period[-1]
    }
