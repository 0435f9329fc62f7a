"""The small perceptrons that ship with the receiver, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from typing import IO, Any

import numpy as np

from rrvq_common.simd.building import WIDTH, inlined, kernel
from rrvq_common.simd.lanes import clip, floats, load, spread, store

SHIPPED = Path(__file__).with_name("models.npz")
UNTRACKED = SHIPPED.with_name("untracked.npz")
_NETWORKS = ("prior", "fusion", "interval")
# So many neurons are worked out together: their sums fit the registers.
_AT_ONCE = 4


@dataclass(frozen=True, eq=False)
class Network:
    """A perceptron, with ReLU between its layers.

    Each layer is float32 (outputs, inputs + 1), and its last column is the bias.
    """

    layers: tuple[np.ndarray, ...]

    def __call__(self, features: np.ndarray, more: np.ndarray | None = None) -> np.ndarray:
        """The outputs, float32 (outputs, samples), for float32 (inputs, samples).

        The last of the inputs may come apart, as `more`.
        """
        features = np.ascontiguousarray(features, np.float32)
        more = features[:0] if more is None else np.ascontiguousarray(more, np.float32)
        weights, sizes = self._packed
        if len(features) + len(more) != sizes[0] or features.shape[1] != more.shape[1]:
            raise ValueError(f"{features.shape} and {more.shape} are not {sizes[0]} inputs")
        return _run(weights, sizes, features, more)

    @cached_property
    def _packed(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights in their order of use, and the number of values between layers."""
        padded = (np.pad(layer, ((0, -len(layer) % _AT_ONCE), (0, 0))) for layer in self.layers)
        parts = [layer.reshape(-1, _AT_ONCE, layer.shape[1]).swapaxes(1, 2) for layer in padded]
        sizes = [self.layers[0].shape[1] - 1, *map(len, self.layers)]
        return np.concatenate(parts, axis=None, dtype=np.float32), np.array(sizes)


@kernel
def _run(
    weights: np.ndarray, sizes: np.ndarray, features: np.ndarray, more: np.ndarray
) -> np.ndarray:
    """Sixteen samples at a time go through all layers, and so stay in the fastest cache."""
    samples = features.shape[1]
    outputs = np.empty((sizes[-1], samples), np.float32)
    room = (sizes.max() + _AT_ONCE) * WIDTH
    values, results = floats(room), floats(room)
    values[:] = 0
    for first in range(0, samples, WIDTH):
        lanes = min(WIDTH, samples - first)
        for row in range(len(features)):
            _copy(features, row * samples + first, values, row * WIDTH, lanes)
        for row in range(len(more)):
            _copy(more, row * samples + first, values, (len(features) + row) * WIDTH, lanes)
        at = 0
        for layer in range(len(sizes) - 1):
            least = np.float32(0 if layer < len(sizes) - 2 else -np.inf)
            for output in range(0, sizes[layer + 1], _AT_ONCE):
                _neurons(weights[at:], values, sizes[layer], least, results[output * WIDTH :])
                at += _AT_ONCE * (sizes[layer] + 1)
            values, results = results, values
        for row in range(len(outputs)):
            _copy(values, row * WIDTH, outputs, row * samples + first, lanes)
    return outputs


@inlined
def _copy(source: np.ndarray, start: int, target: np.ndarray, to: int, lanes: int) -> None:
    if lanes == WIDTH:
        store(target, to, load(source, start))
    else:
        for lane in range(lanes):
            target.flat[to + lane] = source.flat[start + lane]


@inlined
def _neurons(
    weights: np.ndarray, values: np.ndarray, inputs: int, least: float, results: np.ndarray
) -> None:
    a, b, c, d = _weights_of(weights, inputs)
    for index in range(inputs):
        value = load(values, index * WIDTH)
        p, q, r, s = _weights_of(weights, index)
        a, b, c, d = a + p * value, b + q * value, c + r * value, d + s * value
    for index, result in enumerate((a, b, c, d)):
        store(results, index * WIDTH, clip(result, least, np.float32(np.inf)))


@inlined
def _weights_of(weights: np.ndarray, index: int) -> tuple[Any, ...]:
    at, one = np.uint64(index * _AT_ONCE), np.uint64(1)
    p, q, r, s = weights[at], weights[at + one], weights[at + one + one], weights[at + np.uint64(3)]
    return spread(p), spread(q), spread(r), spread(s)


@dataclass(frozen=True, eq=False)
class Models:
    """The three trained networks of the default profile.

    `shared_width` says how far the errors of a second's frames go together: see intervals.py.
    """

    prior: Network
    fusion: Network
    interval: Network
    shared_width: float

    def save(self, file: IO[bytes]) -> None:
        arrays: dict[str, Any] = {
            f"{name}_{index}": layer
            for name in _NETWORKS
            for index, layer in enumerate(getattr(self, name).layers)
        }
        np.savez(file, shared_width=self.shared_width, **arrays)


@cache
def load_models(path: Path = SHIPPED) -> Models:
    with np.load(path, allow_pickle=False) as saved:
        prior, fusion, interval = (
            Network(tuple(saved[key] for key in sorted(saved) if key.startswith(name)))
            for name in _NETWORKS
        )
        return Models(prior, fusion, interval, float(saved["shared_width"]))
