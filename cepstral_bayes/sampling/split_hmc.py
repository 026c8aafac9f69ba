"""Hamiltonian Monte Carlo that solves the standard normal part of a density exactly."""

from collections.abc import Sequence

import numpy as np

from ..solvers.algebra import Array
from .transport import Density, TransportMap


def trajectory(
    density: Density,
    coordinates: TransportMap,
    start: Array,
    angle: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Sequence[Array], float]:
    """One Metropolised trajectory: its end, the density's outputs there, and its chance."""
    # The centre must not depend on the current point, or the move would not be reversible.
    centre = coordinates.density(density, np.zeros(len(start)))[1]
    first = found = coordinates.density(density, start)
    z, momentum = start - centre, rng.standard_normal(len(start))
    energy, size = momentum @ momentum / 2 - first[0], angle / steps
    for _ in range(steps):
        momentum = momentum + size / 2 * (found[1] + z)
        z, momentum = (
            z * np.cos(size) + momentum * np.sin(size),
            momentum * np.cos(size) - z * np.sin(size),
        )
        found = coordinates.density(density, centre + z)
        momentum = momentum + size / 2 * (found[1] + z)
    gain = energy - (momentum @ momentum / 2 - found[0])
    chance = float(np.exp(np.minimum(gain, 0.0))) if np.isfinite(gain) else 0.0
    if rng.random() < chance:
        return centre + z, found[3], chance
    return start, first[3], chance
