"""Maximising a smooth function of several arrays, each under a Gaussian prior."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from popbias_gym._checks import FloatArray


class Unknown(NamedTuple):
    """One of the arrays to be found.

    Attributes:
        penalty: Half of this × each entry's square is taken off the function.
        curvature: Roughly the function's own, for all entries or broadcast to them.
        is_held: Whether it stays at its `start`.
    """

    start: FloatArray
    penalty: float
    curvature: float | FloatArray
    is_held: bool = False


def ascend(
    function: Callable[..., float], parts: Sequence[Unknown], steps: int
) -> list[FloatArray]:
    """The best arrays that L-BFGS finds in so many steps.

    Args:
        function: Takes the arrays, and then as many more, to which it adds its gradient.
    """
    shapes, sizes = [part.start.shape for part in parts], [part.start.size for part in parts]

    def joined(values: Sequence[float | FloatArray]) -> FloatArray:
        return np.concatenate([each.ravel() for each in map(np.broadcast_to, values, shapes)])

    def split(weights: FloatArray) -> list[FloatArray]:
        return list(map(np.reshape, np.split(weights, np.cumsum(sizes[:-1])), shapes))

    weights, penalties = joined([x.start for x in parts]), joined([x.penalty for x in parts])
    curvatures, is_held = joined([x.curvature for x in parts]), joined([x.is_held for x in parts])
    # Scaling each weight by roughly its curvature's root saves most of the steps.
    scales = np.sqrt(penalties + curvatures)

    def loss(scaled: FloatArray) -> tuple[float, FloatArray]:
        weights, slopes = scaled / scales, np.zeros(len(scaled))
        value = function(*split(weights), *split(slopes))
        gradient = np.where(is_held, 0.0, (penalties * weights - slopes) / scales)
        return float(penalties @ weights**2) / 2 - value, gradient

    if len(weights):
        limits = {"maxiter": steps, "ftol": 1e-5, "maxcor": 6}
        found = optimize.minimize(loss, weights * scales, (), "L-BFGS-B", True, options=limits)
        weights = found.x / scales
    return split(weights)
