"""The soak's homes. To soak another source or mode, add a line to HOMES."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from rrvq_lab.benchmarks.soak_studio import CODECS, TRANSCODED, Studio
from rrvq_lab.impair.fec import Matrix
from rrvq_lab.impair.loss import Loss, RandomLoss
from rrvq_lab.impair.playout import Impairments, Outage

TURN_S = 20
# Long enough for an alarm.
_OUTAGE = Outage(45, 12, every_s=180)
# A datagram in half a minute or so, which lets a light receiver's decoder rest in between.
_RARE = RandomLoss(0.4)
# The folder is full after a few minutes, and so gives up old files for most of the run.
_EVIDENCE = ("--evidence-mb=2", "--evidence-upload=all")


@dataclass(frozen=True)
class Home:
    """One receiver. `sources` gives each of its channels a source, for the loss that was chosen."""

    sources: Callable[[Studio, Loss], dict[str, str]]
    options: tuple[str, ...] = ()


def reference(studio: Studio, channel: str) -> str:
    """The headend's source. A channel is named after its codec, or is "hls" or "dash"."""
    return studio.rtp(channel) if channel in CODECS else studio.adaptive(channel)


def _lossy(studio: Studio, loss: Loss) -> dict[str, str]:
    return {"h264": studio.rtp("h264", Impairments(loss, 1, 1, (_OUTAGE,)))}


def _light(studio: Studio, _: Loss) -> dict[str, str]:
    faults = (Impairments(_RARE, seed=seed) for seed in range(len(CODECS)))
    return {codec: studio.rtp(codec, each) for codec, each in zip(CODECS, faults, strict=True)}


def _turns(studio: Studio, loss: Loss) -> dict[str, str]:
    return {
        "h264": studio.rtp("h264", Impairments(loss), Matrix(4, 4)),
        "mpeg2": studio.rtp("mpeg2", Impairments(loss)),
        "hls": studio.adaptive("hls"),
    }


HOMES = {
    "lossy": Home(_lossy, ("--evidence=evidence-lossy", *_EVIDENCE)),
    "light": Home(_light, ("--light", "--evidence=evidence-light", *_EVIDENCE)),
    "turns": Home(_turns, (f"--turn={TURN_S}",)),
    "transcoded": Home(
        lambda studio, loss: {"h264": studio.rtp(TRANSCODED, Impairments(loss))}, ("--copy",)
    ),
    "pipe": Home(lambda studio, _: {"h264": studio.pipe()}, ("--copy",)),
    "hls": Home(
        lambda studio, _: {"hls": studio.adaptive("hls", through_line=True)},
        ("--evidence=evidence-hls", *_EVIDENCE),
    ),
    "dash": Home(lambda studio, _: {"dash": studio.adaptive("dash", through_line=True)}),
}
