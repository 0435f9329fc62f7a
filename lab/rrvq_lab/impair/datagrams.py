"""Reads a file as the datagrams that would carry it, and writes those that arrive."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

import av

from rrvq_common.errors import RrvqError
from rrvq_common.runtime.logs import progress
from rrvq_common.sources.opening import open_video
from rrvq_common.transport.mpegts.packets import PacketFramer
from rrvq_lab.files import refuse_overwriting, replacing
from rrvq_lab.impair.loss import DATAGRAM_BYTES, Loss

VIDEO_CODECS = frozenset({"h264", "hevc", "mpeg1video", "mpeg2video"})
AUDIO_CODECS = frozenset({"aac", "ac3", "eac3", "mp2", "mp3"})
_READ_BYTES = 1 << 18


@dataclass(frozen=True)
class Tally:
    """How many datagrams were sent, how many were lost, and in how many bursts."""

    datagrams: int
    lost: int
    bursts: int

    def __str__(self) -> str:
        bursts = f" in {self.bursts} burst{'s' * (self.bursts > 1)}" if self.lost else ""
        share = self.lost / max(self.datagrams, 1)
        return f"lost {self.lost} of {self.datagrams} datagrams ({share:.2%}){bursts}"


def impair(source: Path, target: Path, loss: Loss, seed: int) -> Tally:
    refuse_overwriting(source, target)
    count = lost = bursts = 0
    previous = False
    with open_transport_stream(source) as file, replacing(target) as output:
        sent = progress(datagrams(file), "datagrams")
        for datagram, dropped in zip(sent, loss.marks(seed), strict=False):
            count, lost, bursts = count + 1, lost + dropped, bursts + (dropped and not previous)
            previous = dropped
            if not dropped:
                output.write(datagram)
        if not count:
            raise RrvqError(f"{source} holds too few transport packets")
    return Tally(count, lost, bursts)


def datagrams(file: IO[bytes]) -> Iterator[bytes]:
    """A file's datagrams, of seven whole packets each, and fewer in the last.

    Bytes between packets are left out.
    """
    framer, pending = PacketFramer(), b""
    while data := file.read(_READ_BYTES):
        pending += framer.push(data).tobytes()
        whole = len(pending) - len(pending) % DATAGRAM_BYTES
        yield from (pending[at : at + DATAGRAM_BYTES] for at in range(0, whole, DATAGRAM_BYTES))
        pending = pending[whole:]
    if pending:
        yield pending


@contextmanager
def open_transport_stream(source: Path) -> Iterator[IO[bytes]]:
    """The file itself, or its video and audio remuxed without re-encoding."""
    # An unusable source then fails with the same words as in every other command.
    open_video(str(source)).close()
    with ExitStack() as stack:
        try:
            with av.open(str(source.absolute()), metadata_errors="replace") as container:
                if container.format.name == "mpegts":
                    file: IO[bytes] = stack.enter_context(source.open("rb"))
                else:
                    file = stack.enter_context(tempfile.TemporaryFile())
                    _remux(container, source, file)
                    file.seek(0)
        except av.FFmpegError as error:
            raise RrvqError(
                f"cannot put {source} in a transport stream: {error.strerror}"
            ) from None
        yield file


def _remux(container: av.container.InputContainer, source: Path, file: IO[bytes]) -> None:
    cover = av.stream.Disposition.attached_pic
    video = next(stream for stream in container.streams.video if not stream.disposition & cover)
    if _codec(video) not in VIDEO_CODECS:
        raise RrvqError(
            f"{source} is {_codec(video)}, which cannot go in a transport stream: "
            "encode it as H.264, HEVC or MPEG-2 first"
        )
    if container.format.flags & cast(int, av.format.Flags.no_timestamps.value):
        raise RrvqError(f"{source} is a bare stream without timestamps: put it in a container")
    kept: list[av.stream.Stream] = [video]
    kept += [stream for stream in container.streams.audio if _codec(stream) in AUDIO_CODECS]
    with av.open(file, "w", format="mpegts") as output:
        copies = {stream.index: output.add_stream_from_template(stream) for stream in kept}
        for packet in progress(container.demux(kept), "remuxing"):
            if packet.size:
                packet.stream = copies[packet.stream.index]
                output.mux(packet)


def _codec(stream: av.stream.Stream) -> str:
    return stream.codec_context.codec.canonical_name if stream.codec_context else "unknown"
