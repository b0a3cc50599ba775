"""Projecting an estimate onto the norm balls of Assumption 4 (paper, Algorithm 1, line 6)."""

import math

import numpy as np

from popbias_gym import Problem
from popbias_gym._checks import FloatArray, IntArray
from popbias_gym._numba.kernel import KernelState, kernel

_TOLERANCE = 1e-6
_STEPS_PER_BALL = 25


class NormBalls(KernelState):
    """The bounds L_q and L_p, as a ball for each position's θ and another for its φ.

    Attributes:
        ball: The ball of each parameter: even for θ, and odd for φ.
        enforced: Whether estimates are projected. The bounds change with the features' units, so
            only `qp-theory` and rankers from files of format 1 use them.
    """

    def __init__(self, problem: Problem, form: tuple[int, ...], n_quality: int, width: int) -> None:
        n_positions, size = form[0] if form else 1, math.prod(form) * width
        in_phi = np.arange(size) % max(width, 1) >= n_quality
        self.ball = 2 * np.repeat(np.arange(n_positions), size // n_positions) + in_phi
        self.radius = np.tile([problem.quality_norm, problem.popularity_norm], n_positions)
        if problem.skill_selections:
            # The gain from skill joins θ, and the bound that is told leaves it out.
            self.radius[::2] *= 2
        self.enforced = np.array(False)

    def project(self, psi: FloatArray, covariance: FloatArray, design: FloatArray) -> FloatArray:
        """The nearest point within the balls, if they are enforced."""
        if not self.enforced or is_inside(psi, self.ball, self.radius):
            return psi
        return project(psi, covariance, design, self.ball, self.radius)


@kernel
def lengths(psi: FloatArray, ball: IntArray, n_balls: int) -> FloatArray:
    """The length of the part of ψ in each ball; `ball[k]` is the ball of `psi[k]`."""
    squares = np.zeros(n_balls)
    for k in range(len(psi)):
        squares[ball[k]] += psi[k] ** 2
    for index in range(n_balls):
        squares[index] = math.sqrt(squares[index])
    return squares


@kernel
def is_inside(psi: FloatArray, ball: IntArray, radius: FloatArray) -> bool:
    """Whether ψ needs no projection."""
    length = lengths(psi, ball, len(radius))
    inside = True
    for index in range(len(radius)):
        inside &= length[index] <= radius[index]
    return inside


@kernel
def project(
    estimate: FloatArray,
    covariance: FloatArray,
    design: FloatArray,
    ball: IntArray,
    radius: FloatArray,
) -> FloatArray:
    """The ψ in the balls that minimises ‖g(ψ) − g(estimate)‖ in the norm of V⁻¹.

    The exact g costs a pass over all rounds, so it is taken to first order: its Jacobian is the
    inverse of `covariance`. The minimum is then (I + B·diag(μ))⁻¹·estimate with
    B = covariance·V·covariance, and Newton steps find each ball's multiplier μ in turn.
    """
    size, n_balls = len(estimate), len(radius)
    metric = covariance @ design @ covariance
    multiplier, psi = np.zeros(n_balls), estimate.copy()
    inverse, system, part = np.eye(size), np.empty((size, size)), np.empty(size)
    for _ in range(_STEPS_PER_BALL * n_balls):
        length = lengths(psi, ball, n_balls)
        worst, error = 0, 0.0
        for index in range(n_balls):
            excess = length[index] / radius[index] - 1
            if (excess > 0 or multiplier[index] > 0) and abs(excess) > abs(error):
                worst, error = index, excess
        if abs(error) < _TOLERANCE:
            break
        for k in range(size):
            part[k] = psi[k] if ball[k] == worst else 0.0
        slope = part @ (inverse @ (metric @ part))
        if not slope > 0:
            break
        multiplier[worst] = max(0.0, multiplier[worst] + error * length[worst] ** 2 / slope)
        for j in range(size):
            for k in range(size):
                system[j, k] = (j == k) + metric[j, k] * multiplier[ball[k]]
        inverse = np.ascontiguousarray(np.linalg.inv(system))
        psi = inverse @ estimate
    length = lengths(psi, ball, n_balls)
    for k in range(size):
        if length[ball[k]] > radius[ball[k]]:
            psi[k] *= radius[ball[k]] / length[ball[k]]
    return psi
