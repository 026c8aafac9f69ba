"""Sample the sum of two variances and one's share of it, rather than the two.

Where the data fix only the sum, as they do for a nearly white signal plus noise, the posterior of
the two logarithms is a thin ridge with a right-angled bend. In these coordinates it is straight.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array


class VarianceShare(NamedTuple):
    """Two log variances become the log of their sum and their difference, which keeps volume.

    Each is taken as `offset + slope * coordinate`. Any such line leaves the posterior as it is.
    """

    places: np.ndarray  # (2, pairs): each signal above its noise
    offsets: Array
    slopes: Array

    @classmethod
    def tangent_at(
        cls, point: Array, places: np.ndarray, log_variances: Callable[[Array], Array]
    ) -> "VarianceShare":
        """The change whose lines touch `log_variances` at a point."""
        moved = point.copy()
        moved[places] += 0.01
        here = log_variances(point)
        slopes = (log_variances(moved) - here) / 0.01
        return cls(places, here - slopes * point[places], slopes)

    @classmethod
    def none(cls) -> "VarianceShare":
        return cls(np.zeros((2, 0), np.int64), np.zeros((2, 0)), np.zeros((2, 0)))

    def forward(self, point: Array) -> Array:
        signal, noise = self.offsets + self.slopes * point[self.places]
        shared = point.copy()
        shared[self.places] = np.logaddexp(signal, noise), (noise - signal) / 2
        return shared

    def gradient(self, point: Array, by_point: Array) -> Array:
        """In the new coordinates, from that in the old."""
        signal, noise = self.offsets + self.slopes * point[self.places]
        by_signal, by_noise = by_point[self.places] / self.slopes
        by_sum = by_signal + by_noise
        by_shared = by_point.copy()
        by_shared[self.places] = by_sum, 2 * (by_noise - by_sum * special.expit(noise - signal))
        return by_shared
