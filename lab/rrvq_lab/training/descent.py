"""Fits a perceptron by Adam. scikit-learn has neither soft labels nor quantile losses for one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rrvq_receiver.estimation.fusion.network import Network

# From outputs and targets, each (values, samples), to the loss's gradient in the outputs.
Gradient = Callable[[np.ndarray, np.ndarray], np.ndarray]
_DECAYS = (0.9, 0.99)


@dataclass(frozen=True)
class Recipe:
    """A network's layer sizes, its loss, and the settings of its descent."""

    sizes: tuple[int, ...]
    gradient: Gradient
    steps: int
    batch: int = 512
    rate: float = 6e-3
    weight_decay: float = 0.3
    noise: float = 0.1


def fit(
    recipe: Recipe, features: np.ndarray, targets: np.ndarray, weights: np.ndarray, seed: int
) -> Network:
    """A network fitted to weighted samples. The arrays have one row for each sample."""
    rng = np.random.default_rng(seed)
    some = features[:: max(1, len(features) // 100_000)].astype(np.float64)
    centre, spread = some.mean(axis=0), some.std(axis=0) + 0.05
    centre, spread = centre.astype(np.float32), spread.astype(np.float32)
    layers = []
    for inputs, outputs in pairwise((features.shape[1], *recipe.sizes)):
        layers.append(rng.normal(0, inputs**-0.5, (outputs, inputs + 1)).astype(np.float32))
    layers[-1] *= 0.1
    first, second = ([np.zeros_like(layer) for layer in layers] for _ in _DECAYS)
    weights = (weights / weights.mean() / recipe.batch).astype(np.float32)
    noise = recipe.noise * rng.standard_normal((61, features.shape[1], recipe.batch), np.float32)
    for step in range(1, recipe.steps + 1):
        chosen = rng.integers(len(features), size=recipe.batch)
        values = [((features[chosen] - centre) / spread).T]
        # Noise keeps a network from recognising the few clips that it learns from.
        values[0] += noise[step % len(noise)]
        for layer in layers:
            output = layer[:, :-1] @ values[-1] + layer[:, -1:]
            values.append(output if layer is layers[-1] else np.maximum(output, 0))
        error = recipe.gradient(values.pop(), targets[chosen].T) * weights[chosen]
        rate = recipe.rate * min(step / 100, 1 - (step - 1) / recipe.steps)
        for index in reversed(range(len(layers))):
            layer, inputs = layers[index], values[index]
            slope = np.column_stack([error @ inputs.T, error.sum(axis=1)])
            if index:
                error = (layer[:, :-1].T @ error) * (inputs > 0)
            first[index] += (1 - _DECAYS[0]) * (slope - first[index])
            second[index] += (1 - _DECAYS[1]) * (slope * slope - second[index])
            layer *= 1 - rate * recipe.weight_decay
            layer -= rate * first[index] / (np.sqrt(second[index]) + 1e-8)
    # The scaling is folded into the first layer, so that the receiver can give it raw features.
    layers[0][:, :-1] /= spread
    layers[0][:, -1] -= layers[0][:, :-1] @ centre
    return Network(tuple(layers))
