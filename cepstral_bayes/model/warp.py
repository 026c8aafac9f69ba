"""Changes of variables that bring a posterior near a standard normal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..solvers.algebra import Array

Density = Callable[[Array], Sequence[Array]]


@dataclass(frozen=True)
class Affine:
    """point = centre + root @ z, or with a vector `root`, centre + root * z."""

    centre: Array
    root: Array

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Sequence[Array]]:
        full = self.root.ndim == 2
        point = self.centre + (self.root @ z if full else self.root * z)
        outputs = function(point)
        return float(outputs[0]), outputs[1] @ self.root if full else outputs[1] * self.root, point, outputs

def mismatch(function, coordinates, rng):
    z = rng.standard_normal((16, len(coordinates.centre)))
    return float(np.mean([np.sum((coordinates.density(function, p)[1] + p) ** 2) for p in z]) / z.shape[1])

def fit_warp(points, gradients, hubs):
    return Affine(points.mean(0), np.linalg.cholesky(np.atleast_2d(np.cov(points.T))))
