"""The fuzzer's cases for a light receiver: streams that are left undecoded, and synopses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from random import Random

from google.protobuf.message import DecodeError

from rrvq_common.decode.payload_decoders import TransportDecoder
from rrvq_common.decode.skimming import witnessed
from rrvq_common.media.picture import CodedPicture, Picture, Voucher
from rrvq_common.media.synopsis import SYNOPSIS_BYTES, Synopsis
from rrvq_common.reference import announcement
from rrvq_common.reference.digest import digest
from rrvq_common.v1 import reference_pb2 as pb
from rrvq_lab.benchmarks.mutation import mistreated, mutated
from rrvq_receiver.client import answers


class _Witness:
    """Vouches for the clean stream's pictures, and if `credulous` for any other too."""

    def __init__(self, clean: Sequence[Picture], rng: Random) -> None:
        self._vouchers = {
            each.trail: Voucher(digest(each.planes), each.luma.shape, Synopsis(0)) for each in clean
        }
        self._rng, self._credulous = rng, rng.random() < 0.5

    def confirms(self, coded: CodedPicture) -> bool:
        return True

    def vouch(self, trail: int) -> Voucher | None:
        if trail in self._vouchers or not self._credulous:
            return self._vouchers.get(trail)
        told = Synopsis.from_bytes(self._rng.randbytes(SYNOPSIS_BYTES))
        return next(iter(self._vouchers.values()))._replace(synopsis=told)

    def give_up(self, reason: str) -> None:
        pass


def feed_skimmer(
    datagrams: Sequence[bytes], clean: Sequence[Picture], decoder: TransportDecoder, rng: Random
) -> None:
    """A whole lap lets the decoder rest, and a spoilt one follows. Some pictures are recalled."""
    spoilt = mistreated(datagrams, rng, keep_size=True)
    whole = datagrams[: rng.randint(len(datagrams) // 2, len(datagrams))]
    with witnessed(_Witness(clean, rng)):
        for data in (*whole, *spoilt):
            paused = rng.random() < 0.02
            for picture in (*decoder.push(data), *(decoder.pause() if paused else ())):
                if picture.undecoded and rng.random() < 0.1:
                    picture.undecoded.recall()
        if rng.random() < 0.3:
            list(decoder.flush())


def feed_synopses(_: None, rng: Random) -> None:
    """A spoilt announcement is refused, or else all that it says can be used."""
    frames = [
        announcement.Announced(n, n, 3000 * n, 3000, 64, 36, synopsis=rng.randbytes(SYNOPSIS_BYTES))
        for n in range(rng.randint(1, 4))
    ]
    sent = pb.Answer(announce=announcement.pack(frames, with_synopses=True))
    sent.announce.progress = pb.PROGRESS_LIVE
    try:
        answer = pb.Answer.FromString(mutated(sent.SerializeToString(), rng))
    except DecodeError:
        return
    if answers.fault(pb.Query(announce=pb.AnnounceQuery(at_most=30)), answer):
        return
    for frame in announcement.unpack(answer.announce):
        if frame.synopsis:
            told = Synopsis.from_bytes(frame.synopsis)
            assert math.isfinite((told.change or 0) + (told.quantiser or 0))
            assert Synopsis.from_bytes(told.to_bytes()) == told
