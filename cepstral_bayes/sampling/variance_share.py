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
    """A change of variables for pairs of log variances: a for a signal, and b for its noise.

        (a, b) becomes (log(exp(a) + exp(b)), (b - a) / 2)

    Each of a and b is taken as `offset + slope * coordinate`. The Jacobian is constant for any such
    lines, so they need not be exact, and the posterior stays as it is.
    """

    places: np.ndarray  # (2, pairs), as are the others: the signals' row, then the noises' row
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
        """The gradient in the new coordinates, from the gradient `by_point` in the old ones."""
        signal, noise = self.offsets + self.slopes * point[self.places]
        by_signal, by_noise = by_point[self.places] / self.slopes
        by_sum = by_signal + by_noise
        by_shared = by_point.copy()
        by_shared[self.places] = by_sum, 2 * (by_noise - by_sum * special.expit(noise - signal))
        return by_shared
