"""Sample the sum of two variances and one's share of it, rather than the two.

Where the data fix only the sum, as they do for a nearly white signal plus noise, the posterior of
the two logarithms is a thin ridge with a right-angled bend. In these coordinates it is straight.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from ..solvers.algebra import Array, Cells
from ..solvers.native import given, kernel
from .transport import Coordinates, Density


@dataclass(frozen=True)
class VarianceShare:
    """Two log variances become the log of their sum and their difference, which keeps volume.

    Each is taken as `offset + slope * coordinate`. Any such line leaves the posterior as it is.
    """

    places: np.ndarray  # (2, pairs): each signal above its noise
    offsets: Array
    slopes: Array

    @classmethod
    def near(
        cls, point: Array, places: np.ndarray, log_variances: Callable[[Array], Array]
    ) -> "VarianceShare":
        """The change whose lines touch `log_variances` at a point."""
        moved = point.copy()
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
    for pair in range(places.shape[1]):
        first, second = places[0, pair], places[1, pair]
        gap = 2 * shared[second]
        signal = shared[first] - np.logaddexp(0.0, gap)
        point[first] = (signal - offsets[0, pair]) / slopes[0, pair]
        point[second] = (signal + gap - offsets[1, pair]) / slopes[1, pair]
        by_noise = by_point[second] / slopes[1, pair]
        by_shared[first] = by_point[first] / slopes[0, pair] + by_noise
        by_shared[second] = 2 * (by_noise - by_shared[first] / (1 + np.exp(-gap)))
    return point, by_shared


@dataclass(frozen=True)
class Shared:
    """Coordinates that were found after a `VarianceShare`."""

    share: VarianceShare
    inner: Coordinates

    def density(self, function: Density, z: Array) -> tuple[float, Array, Array, Any]:
        value, gradient, _, found = self.inner.density(self.share.of(function), z)
        return value, gradient, found[2], found[3]
