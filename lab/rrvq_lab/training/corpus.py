"""Many different streams and losses from a few clips, all drawn from a seed."""

from __future__ import annotations

import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import xxhash
from PIL import Image

from rrvq_common.sources.opening import open_video
from rrvq_lab.encoding import SETTINGS, Setting, cache_folder, encode_pictures
from rrvq_lab.impair.loss import BurstyLoss, Loss, RandomLoss

FRAMES = 75
_KINDS = ("sd", "hd", "sd", "mpeg2", "sd", "hevc", "sd", "hd", "mpeg2", "hevc")
_SIZES = ((704, 576), (704, 576), (640, 360), (720, 480), (960, 540), (1280, 720))
_BITS_PER_PIXEL = {"sd": 0.2, "hd": 0.13, "mpeg2": 0.3, "hevc": 0.1}


@dataclass(frozen=True)
class Variant:
    """A clip filmed anew: `views` are the first and last crop, as centre x, centre y and size."""

    clip: Path
    setting: Setting
    skip: int
    speed: int
    views: tuple[tuple[float, float, float], ...]
    turned: bool
    losses: tuple[Loss, ...]
    seed: int


def variants(clip: Path, count: int, seed: int) -> list[Variant]:
    return [
        _variant(clip, _KINDS[index % len(_KINDS)], random.Random(f"{seed} {clip.name} {index}"))
        for index in range(count)
    ]


def stream_of(variant: Variant) -> Path:
    """A variant's stream from the cache, encoded first if need be."""
    # Losses come after encoding, and the clip counts by its content, so neither path nor losses are
    # in the key.
    looks = replace(variant, clip=Path(), losses=(), seed=0)
    key = xxhash.xxh3_64_hexdigest(repr(looks).encode() + variant.clip.read_bytes())
    path = cache_folder() / f"{key}.ts"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        encode_pictures(_pictures(variant), path, variant.setting)
    return path


def _variant(clip: Path, kind: str, chance: random.Random) -> Variant:
    width, height = chance.choice(_SIZES)
    bits = width * height * 30 * _BITS_PER_PIXEL[kind] * 2 ** chance.uniform(-1.2, 0.7)
    setting = replace(
        SETTINGS[kind],
        width=width,
        height=height,
        frames=FRAMES,
        bit_rate=int(bits),
        gop=chance.choice((12, 15, 15, 15, 25, 50)),
        b_frames=chance.choice((0, 2, 2, 2, 3)),
    )
    views = [(0.5, 0.5, 1.0)] * 2
    if chance.random() < 0.5:
        sizes = chance.uniform(0.5, 1), chance.uniform(0.5, 1)
        views = [(*(chance.uniform(s / 2, 1 - s / 2) for _ in "xy"), s) for s in sizes]  # type: ignore[misc]
    # With one slice a frame, a loss costs the rest of the picture.
    scale = 1 if kind in ("sd", "mpeg2") else 0.4
    light, heavy = (scale * 2 ** chance.uniform(*span) for span in ((-1.5, 1.5), (0.5, 3.7)))
    losses = [RandomLoss(light), RandomLoss(heavy)]
    bursty = chance.randrange(3)
    return Variant(
        clip,
        setting,
        skip=chance.randrange(150),
        speed=chance.choice((1, 1, 1, 2, 3)),
        views=tuple(views),
        turned=chance.random() < 0.3,
        losses=tuple(
            BurstyLoss(loss.percent, chance.uniform(1.2, 6)) if index == bursty else loss
            for index, loss in enumerate(losses)
        ),
        seed=chance.getrandbits(32),
    )


def _looped(clip: Path) -> Iterator:
    while True:
        with open_video(str(clip)) as video:
            yield from video


def _pictures(variant: Variant) -> Iterator[np.ndarray]:
    width, height = variant.setting.width, variant.setting.height
    chosen = islice(_looped(variant.clip), variant.skip, None, variant.speed)
    for view, picture in zip(
        np.linspace(variant.views[0], variant.views[1], FRAMES), chosen, strict=False
    ):
        x, y, size = view
        crop = np.clip([x - size / 2, y - size / 2, x + size / 2, y + size / 2], 0, 1)
        parts = []
        for plane, side in zip(picture.planes, (1, 2, 2), strict=True):
            plane = (plane >> (picture.bit_depth - 8)).astype(np.uint8)
            image = Image.fromarray(plane.T if variant.turned else plane)
            box = tuple(crop * np.tile(image.size, 2))
            parts.append(
                image.resize((width // side, height // side), Image.Resampling.BICUBIC, box)
            )
        yield np.concatenate([np.asarray(part).ravel() for part in parts]).reshape(-1, width)
