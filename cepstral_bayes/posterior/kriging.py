"""The gaps' mean and variance from few solves, for grids so large that each solve counts."""

from collections.abc import Iterable

import numpy as np

from ..solvers.algebra import Array
from ..solvers.interface import Solver
from .prediction import Moments


def krige(
    values: Array, draws: Iterable[tuple[Array, Solver]], errors: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Over `draws` of a trend and a covariance, each with this many simulated errors.

    The mean has no simulation error. The variance's is sqrt(2 / all the errors) of itself.
    """
    moments, nothing = Moments(), np.zeros(values.shape)
    for trend, solver in draws:
        squares = sum(solver.complete(nothing, rng) ** 2 for _ in range(errors))
        moments.add(trend + solver.conditional_mean(values - trend), squares / max(errors, 1))
    return moments.mean, moments.sd**2
