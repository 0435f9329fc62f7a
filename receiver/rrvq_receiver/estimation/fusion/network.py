"""The small perceptrons that ship with the receiver, as plain arrays."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

SHIPPED = Path(__file__).with_name("models.npz")
UNTRACKED = SHIPPED.with_name("untracked.npz")
_NETWORKS = ("prior", "fusion", "interval")


@dataclass(frozen=True, eq=False)
class Network:
    """A perceptron, with ReLU between its layers.

    Each layer is float32 (outputs, inputs + 1), and its last column is the bias.
    """

    layers: tuple[np.ndarray, ...]

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """The outputs, float32 (outputs, samples), for float32 (inputs, samples)."""
        values = features
        for index, layer in enumerate(self.layers):
            if index:
                np.maximum(values, 0, out=values)
            values = layer[:, :-1] @ values
            values += layer[:, -1:]
        return values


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
