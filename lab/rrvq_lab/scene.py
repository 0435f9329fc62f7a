"""A generated scene: balloons over ranges of hills, which pass at different speeds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import av
import numpy as np
from PIL import Image, ImageDraw

_PAN_WIDTHS = 2
_OVERSAMPLING = 3
# From far to near: the ridge's level and swing as shares of the height, and its two colours.
_RANGES = (
    (0.50, 0.070, (104, 122, 160), (196, 204, 224)),
    (0.62, 0.050, (58, 96, 104), (122, 152, 140)),
    (0.75, 0.035, (36, 84, 44), (128, 160, 72)),
    (0.88, 0.020, (84, 88, 28), (226, 194, 92)),
)
_BALLOON_COLOURS = ((214, 58, 48), (30, 98, 182), (240, 150, 28), (128, 62, 160))


@dataclass(frozen=True)
class _Layer:
    """A picture that repeats sideways every `period` pixels."""

    image: Image.Image
    period: int
    speed_px: float
    left: float = 0
    top: float = 0
    bob_px: float = 0


def scene(width: int, height: int, frames: int, seed: int = 0) -> Iterator[np.ndarray]:
    """Yield yuv420p pictures, uint8 (height * 3 / 2, width). Both sides must be even."""
    rng = np.random.default_rng(seed)
    period = _PAN_WIDTHS * width
    layers = [_Layer(_sky(rng, period, height), period, width / 1400)]
    for depth, (level, swing, dark, light) in enumerate(_RANGES):
        hills = _hills(rng, period, height, level, swing, dark, light)
        layers.append(_Layer(hills, period, (depth + 1) ** 1.4 * width / 700))
        balloon = _balloon(max(8, height * (depth + 2) // 16), _BALLOON_COLOURS[depth])
        left, top = width * (0.618 * depth % 1), height * rng.uniform(0.08, 0.4)
        speed_px = (-1) ** (depth + 1) * (depth + 2) * width / 1500
        layers.append(_Layer(balloon, width + balloon.width, speed_px, left, top, height / 25))
    for index in range(frames):
        canvas = Image.new("RGB", (width, height))
        for phase, layer in enumerate(layers):
            left = round(layer.left - index * layer.speed_px) % layer.period
            top = round(layer.top + layer.bob_px * np.sin(index / 18 + phase))
            for x in (left - layer.period, left):
                canvas.paste(layer.image, (x, top), layer.image)
        frame = av.VideoFrame.from_ndarray(np.asarray(canvas), format="rgb24")
        yield frame.reformat(format="yuv420p").to_ndarray()


def _noise(rng: np.random.Generator, rows: int, columns: int, smoothness: float) -> np.ndarray:
    """Noise of unit variance that tiles, with a spectrum falling as frequency ** -smoothness."""
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns))
    spectrum = np.fft.rfft2(rng.standard_normal((rows, columns)))
    noise = np.fft.irfft2(spectrum / (frequency + 4 / columns) ** smoothness, (rows, columns))
    return (noise - noise.mean()) / noise.std()


def _mix(first: np.ndarray | tuple, second: np.ndarray | tuple, share: np.ndarray) -> np.ndarray:
    share = share.clip(0, 1)[..., None]
    return np.asarray(first) * (1 - share) + np.asarray(second) * share


def _image(colour: np.ndarray, opacity: np.ndarray) -> Image.Image:
    return Image.fromarray(np.dstack([colour, 255 * opacity.clip(0, 1)]).astype(np.uint8))


def _sky(rng: np.random.Generator, width: int, height: int) -> Image.Image:
    clear = _mix((58, 118, 204), (244, 222, 196), np.linspace(0, 1.6, height)[:, None])
    clouds = _noise(rng, 2 * height, width, 1.9)[::2]
    return _image(_mix(clear, (252, 250, 248), 0.5 * clouds - 0.05), np.ones((height, width)))


def _hills(
    rng: np.random.Generator,
    width: int,
    height: int,
    level: float,
    swing: float,
    dark: tuple[int, int, int],
    light: tuple[int, int, int],
) -> Image.Image:
    ridge = height * (level + swing * _noise(rng, 1, width, 1.7))
    below = np.arange(height)[:, None] - ridge
    shade = 0.6 + 0.2 * _noise(rng, height, width, 1.2) - below / height
    return _image(_mix(dark, light, shade), below)


def _balloon(height: int, colour: tuple[int, int, int]) -> Image.Image:
    unit = height * _OVERSAMPLING / 100
    image = Image.new("RGBA", (round(72 * unit), round(100 * unit)))
    draw = ImageDraw.Draw(image)
    turn = np.linspace(0, 0.9 * np.pi, 40)
    radius, drop = 35 * np.sin(turn) * (1 + 0.25 * np.cos(turn)) / 1.04, 41 * (1 - np.cos(turn))
    for stripe, reach in enumerate((1, 0.82, 0.55, 0.2)):
        outline = np.c_[36 + reach * np.r_[radius, -radius[::-1]], np.r_[drop, drop[::-1]]]
        draw.polygon((outline * unit).ravel().tolist(), (250, 240, 216) if stripe % 2 else colour)
    ropes = np.array([28, 80, 32, 91, 40, 91, 44, 80]) * unit
    draw.line(ropes.tolist(), (60, 44, 30), max(1, round(unit)))
    draw.rectangle((np.array([31, 90, 41, 99]) * unit).tolist(), (112, 74, 38))
    return image.reduce(_OVERSAMPLING)
