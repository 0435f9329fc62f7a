"""Lossy runs as a box or a copy shows them: pictures without a tracker, already aligned."""

from __future__ import annotations

import io
import random
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import av
import numpy as np

from rrvq_common.media.motion_energy import motion_energy, to_level
from rrvq_common.media.picture import Picture, black_picture, read_planes
from rrvq_common.media.statistics import StatisticsMeter
from rrvq_common.reference.announcement import Announced
from rrvq_common.reference.scheme import Scheme
from rrvq_common.results.origin import Comparison, Condition, Reception
from rrvq_lab.encoding import Setting, encode_pictures
from rrvq_lab.impair.loss import Loss, lose
from rrvq_lab.rig.truth import block_mse
from rrvq_lab.training.runs import Known, Run
from rrvq_receiver.estimation.fusion.evidence import EvidenceTaker
from rrvq_receiver.frames import CopyView, FrameMatch, Slot
from rrvq_receiver.tracking.track import Track

# FFmpeg's ways to conceal, which stand for those of different boxes. The last is our decoder's.
CONCEALMENTS = ("favor_inter", "favor_inter+deblock", "guess_mvs", "guess_mvs+deblock")
# A copy's signature gives each frame's MSE with this many degrees of freedom.
_SIGNATURE_PROJECTIONS = 8
_FALSE_ALARMS, _LINGERING_ALARMS = 0.03, 0.4


@dataclass(frozen=True)
class Chain:
    """What lies between the reference's stream and the pictures that are measured.

    A transcoder comes before the loss, if there is an `again`. A capture card comes after the box:
    it mixes in the share `blur` of each neighbouring pixel, and adds `noise` in grey levels. A
    copy's frame raises an alarm when the loss alone gives it `alarm_mse`. The picture is held over
    the `frozen` frames.
    """

    concealment: str = CONCEALMENTS[0]
    again: Setting | None = None
    blur: float = 0
    noise: float = 0
    alarm_mse: float = 1
    frozen: range = range(0)

    @property
    def is_copy(self) -> bool:
        return bool(self.again or self.blur or self.noise)


def transcoder(setting: Setting, scale: float, bit_rate: float, *, sliced: bool = True) -> Setting:
    """The setting of a quick H.264 encoder that takes a stream of this one."""
    width, height = (round(side * scale / 2) * 2 for side in (setting.width, setting.height))
    parameters = "scenecut=0:cpu-independent=1" + ":slice-max-size=1300" * sliced
    options = ("preset", "veryfast"), ("x264-params", parameters)
    return Setting(width, height, setting.frames, int(bit_rate), "libx264", options, b_frames=3)


def draw_chains(setting: Setting, chance: random.Random) -> list[Chain]:
    """A box, a capture and a transcode of a stream, each of some likely kind."""
    scale, sliced = chance.choice((1, 1, 0.75, 0.5, 0.5)), chance.random() < 0.75
    bit_rate = setting.bit_rate * scale**1.5 * chance.uniform(0.25, 0.8)
    again = replace(
        transcoder(setting, scale, bit_rate, sliced=sliced),
        gop=chance.choice((15, 15, 25, 50)),
        b_frames=chance.choice((0, 2, 3, 3)),
    )
    boxes = chance.choices(CONCEALMENTS, (3, 1, 1, 1), k=2)
    chains = [
        Chain(boxes[0]),
        Chain(boxes[1], blur=chance.uniform(0.02, 0.25), noise=chance.uniform(0.3, 3.5)),
        Chain(chance.choices(CONCEALMENTS, (1, 0, 0, 5))[0], again),
    ]
    for index, chain in enumerate(chains):
        first = chance.randrange(5, setting.frames)
        frozen = range(first, first + chance.randint(2, 20) * (chance.random() < 0.12))
        chains[index] = replace(chain, alarm_mse=2 ** chance.uniform(-2.5, 2), frozen=frozen)
    return chains


def record_screen(
    clip: str, reference: Path, chain: Chain, loss: Loss, seed: int, scheme: Scheme
) -> Run:
    stream = reference.read_bytes()
    frames = _reference_frames(stream)
    sent = _on_screen(frames, frames)
    whole = frames
    if chain.again:
        stream = _transcoded(frames, chain.again)
        whole = _decoded(stream, chain.concealment)
    lossy = _decoded(lose(stream, loss, seed, 0.05), chain.concealment)
    lossy = {index: frame for index, frame in lossy.items() if index not in chain.frozen}
    shown = _on_screen(lossy, frames)
    clean = _on_screen(whole, frames) if chain.again else sent
    if chain.blur or chain.noise:
        clean, shown = (list(_captured(lumas, chain, seed)) for lumas in (clean, shown))
    # A box repeats a picture that it lacks, but a transcode's gap shows in its timestamps.
    fresh = [index in lossy or not chain.again for index in range(len(sent))]
    return Run(clip, list(_known(sent, clean, shown, fresh, chain, seed, scheme)), scheme)


@lru_cache(maxsize=1)
def _reference_frames(stream: bytes) -> dict[int, av.VideoFrame]:
    return _decoded(stream, CONCEALMENTS[-1])


def _decoded(stream: bytes, concealment: str) -> dict[int, av.VideoFrame]:
    """The pictures by their frame's number, as a decoder that is not ours gives them."""
    frames: dict[int, av.VideoFrame] = {}
    with av.open(io.BytesIO(stream), "r", format="mpegts") as container:
        video = container.streams.video[0]
        video.codec_context.thread_count = 1
        video.codec_context.options = {"ec": concealment, "flags": "+output_corrupt"}
        for packet in container.demux(video):
            try:
                decoded = packet.decode()
            except av.FFmpegError:
                continue
            for frame in decoded:
                if isinstance(frame, av.VideoFrame) and frame.pts is not None:
                    start_s = frames[0].time if frames else frame.time
                    frames.setdefault(round((frame.time - start_s) * Setting.fps), frame)
    return frames


def _on_screen(
    frames: dict[int, av.VideoFrame], reference: dict[int, av.VideoFrame]
) -> list[np.ndarray]:
    """The luma at each of the reference's frames, at its size. A picture stays over a gap."""
    width, height = reference[0].width, reference[0].height
    lumas: list[np.ndarray] = []
    for index in range(len(reference)):
        if frame := frames.get(index):
            frame = frame.reformat(width, height, "yuv420p", interpolation="BICUBIC")
        lumas.append(read_planes(frame)[0][0] if frame else lumas[-1])
    return lumas


def _transcoded(frames: dict[int, av.VideoFrame], setting: Setting) -> bytes:
    size = setting.width, setting.height
    pictures = (f.reformat(*size, interpolation="BICUBIC").to_ndarray() for f in frames.values())
    with tempfile.TemporaryDirectory() as folder:
        encode_pictures(pictures, Path(folder) / "again.ts", setting)
        return (Path(folder) / "again.ts").read_bytes()


def _captured(lumas: Sequence[np.ndarray], chain: Chain, seed: int) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(seed)
    size = lumas[0].size
    # One stock of noise, read from a new offset for each frame, saves most of the draws.
    stock = chain.noise * rng.standard_normal(2 * size, np.float32) + np.float32(0.5)
    for luma in lumas:
        soft = luma.astype(np.float32)
        for lines in (soft, soft.T):
            flow = np.diff(lines, axis=0) * np.float32(chain.blur)
            lines[:-1] += flow
            lines[1:] -= flow
        soft += stock[rng.integers(size) :][:size].reshape(luma.shape)
        yield soft.clip(0, 255).astype(np.uint8)


def _known(
    sent: Sequence[np.ndarray],
    clean: Sequence[np.ndarray],
    shown: Sequence[np.ndarray],
    fresh: Sequence[bool],
    chain: Chain,
    seed: int,
    scheme: Scheme,
) -> Iterator[Known]:
    rng, taker, meter = np.random.default_rng(seed), EvidenceTaker(scheme), StatisticsMeter()
    height, width = sent[0].shape
    blank, nothing = black_picture(width, height), np.zeros((0, 0), np.float32)
    noise = [block_mse(a, b, scheme.block) for a, b in zip(sent, clean, strict=True)]
    steady_mse = float(np.mean(noise) * np.exp(rng.normal(0, 0.15)))

    def picture(luma: np.ndarray) -> Picture:
        return replace(blank, planes=(luma,))

    alarmed = False
    for line, luma in enumerate(shown):
        true_mse, copy = block_mse(sent[line], luma, scheme.block), None
        differs = bool(true_mse.any())
        if chain.is_copy:
            harm = block_mse(clean[line], luma, scheme.block).mean()
            doubted = rng.random() < (_LINGERING_ALARMS if alarmed else _FALSE_ALARMS)
            differs = alarmed = bool(harm >= chain.alarm_mse or doubted or not fresh[line])
            luck = rng.chisquare(_SIGNATURE_PROJECTIONS) / _SIGNATURE_PROJECTIONS
            copy = CopyView(picture(luma), steady_mse, float(true_mse.mean() * luck), 0)
        motion = to_level(motion_energy(sent[line], sent[max(line - 1, 0)]))
        announced = Announced(line, 0, 0, 0, width, height, motion)
        verdict = Comparison.DIFFERENT if differs else Comparison.IDENTICAL
        match = FrameMatch(
            announced, fresh[line], Reception.DAMAGED, verdict, Condition.WHOLE, differs
        )
        evidence = taker.take(Slot(picture(luma), match, 0, copy=copy), meter.measure(luma))
        reference = scheme.project(picture(sent[line]), line) if differs else None
        track = Track(line, "P", nothing, nothing, None, None, None)
        yield Known(track, evidence, true_mse, reference, noise[line])
