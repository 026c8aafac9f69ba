"""Sample the total variance and the noise's share of it, rather than the two variances.

Where a field is nearly white, the data fix only the sum of the signal's and the nugget's
variances. In their logarithms that is a thin ridge with a right-angled bend; here it is straight.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from ..solvers.algebra import Array, Cells
from ..solvers.native import given, kernel
from ..spectra import Cepstral, Nugget
from .nuts import Coordinates
from .target import Target
from .warp import Density


@dataclass(frozen=True)
class NoiseShare:
    """Two log variances become the log of their sum and their difference, which keeps volume.

    Each is taken as `offset + slope * coordinate`. Any such line leaves the posterior as it is.
    """

    places: np.ndarray  # (signal, noise) by site
    offsets: Array
    slopes: Array

    @classmethod
    def near(cls, target: Target, function: Density, point: Array) -> "NoiseShare | None":
        """The change for a posterior's first scale and first nugget, if it has both."""
        problem = target.problem
        names = {
            (type(owner), own): name
            for name, (owner, own) in reversed(problem.spectrum._named().items())
            if name in problem.free_shapes
        }
        theta, sigma = names.get((Cepstral, "theta")), names.get((Nugget, "sigma"))
        if theta is None or sigma is None:
            return None
        sites = target.places(sigma).size

        def pair(theta: Any, sigma: Any) -> Any:
            return np.array([np.reshape(theta, (sites, -1))[:, 0], np.ravel(sigma)])

        def log_variances(at: Array) -> Array:
            values = target.parameters_at(function(at))
            return pair(values[theta], np.log(values[sigma] ** 2))

        places, moved = pair(target.places(theta), target.places(sigma)), point.copy()
        moved[places] += 0.01
        here = log_variances(point)
        slopes = (log_variances(moved) - here) / 0.01
        return cls(places, here - slopes * point[places], slopes)

    def forward(self, point: Array) -> Array:
        signal, noise = self.offsets + self.slopes * point[self.places]
        shared = point.copy()
        shared[self.places] = np.logaddexp(signal, noise), (noise - signal) / 2
        return shared

    def backward(self, shared: Array) -> Array:
        return _unshare(shared, self.places, self.offsets, self.slopes, shared)[0]

    def of(self, function: Density) -> Density:
        """The density and its gradient in the new coordinates, then the point and its outputs."""
        line = self.places, self.offsets, self.slopes

        def shared_function(shared: Array) -> Sequence[Any]:
            point = self.backward(shared)
            outputs = function(point)
            return outputs[0], _unshare(shared, *line, outputs[1])[1], point, outputs

        return shared_function


@kernel(given(1), given(2, types.int64), given(2), given(2), given(1))
def _unshare(
    shared: Array, places: Cells, offsets: Array, slopes: Array, by_point: Array
) -> tuple[Array, Array]:
    """The point; and given the gradient there, that in `shared`."""
    point, by_shared = shared.copy(), by_point.copy()
    for site in range(places.shape[1]):
        first, second = places[0, site], places[1, site]
        gap = 2 * shared[second]
        signal = shared[first] - np.logaddexp(0.0, gap)
        point[first] = (signal - offsets[0, site]) / slopes[0, site]
        point[second] = (signal + gap - offsets[1, site]) / slopes[1, site]
        by_noise = by_point[second] / slopes[1, site]
        by_shared[first] = by_point[first] / slopes[0, site] + by_noise
        by_shared[second] = 2 * (by_noise - by_shared[first] / (1 + np.exp(-gap)))
    return point, by_shared


@dataclass(frozen=True)
class Shared:
    """Coordinates that were found after a `NoiseShare`."""

    share: NoiseShare
    inner: Coordinates

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Any]:
        value, gradient, _, found = self.inner.density(self.share.of(function), z)
        return value, gradient, found[2], found[3]
