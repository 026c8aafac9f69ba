"""Hamiltonian Monte Carlo that solves the standard normal part of a density exactly."""

from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..log_density import Density
from .transport import TransportMap


class Move(NamedTuple):
    z: Array
    evaluation: Any  # the density's own, at z
    acceptance_rate: float


def trajectory(
    density: Density,
    coordinates: TransportMap,
    start: Array,
    angle: float,
    steps: int,
    rng: np.random.Generator,
) -> Move:
    """Make one trajectory from `start`, and accept or reject its end by a Metropolis step.

    In the `coordinates`, the log-density is split into -½ |z - c|² and a remainder. The centre c is
    the gradient at 0, which is the mean if the density is a unit normal. The motion under the first
    part is an exact rotation of (z - c, momentum), through `angle` in all. The remainder's gradient
    changes the momentum before and after each of the `steps`.
    """
    # The centre must not depend on the current point, or the move would not be reversible.
    centre = coordinates.density(density, np.zeros(len(start))).gradient
    first = last = coordinates.density(density, start)
    z = start - centre
    momentum = rng.standard_normal(len(start))
    energy = momentum @ momentum / 2 - first.value
    size = angle / steps
    for _ in range(steps):
        momentum = momentum + size / 2 * (last.gradient + z)
        z, momentum = (
            z * np.cos(size) + momentum * np.sin(size),
            momentum * np.cos(size) - z * np.sin(size),
        )
        last = coordinates.density(density, centre + z)
        momentum = momentum + size / 2 * (last.gradient + z)
    gain = energy - (momentum @ momentum / 2 - last.value)
    acceptance_rate = float(np.exp(np.minimum(gain, 0.0))) if np.isfinite(gain) else 0.0
    if rng.random() < acceptance_rate:
        return Move(centre + z, last.at_point, acceptance_rate)
    return Move(start, first.at_point, acceptance_rate)
