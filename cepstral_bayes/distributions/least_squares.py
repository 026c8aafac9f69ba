"""Nonlinear least squares from a poor start and in any units, as accurately as a prior needs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..arrays import Array, Cells

_MOST_HALVINGS = 12
_SETTLED = 1e-3  # the search ends when a round removes less than this share of the squares
# A finite difference starts at the first of these, and widens until rounding no longer hides it.
_RELATIVE_WIDTHS = (1e-4, 1.0, 1e4, 1e8)
_CLEAR_OF_ROUNDING = 1e5
_RANK_TOLERANCE = 1e-6


class Minimum(NamedTuple):
    """The point at which a search ended, and its sum of squares."""

    point: Array
    sum_of_squares: float
    rank: int  # of the Jacobian


class _GaussNewtonStep(NamedTuple):
    change: Array
    rank: int


class LeastSquares(NamedTuple):
    """The problem of minimising |residual(point)|^2."""

    residual: Callable[[Array], Array]
    blocks: Sequence[Cells]  # the places in a point of each variable that may move
    rounding: float  # the length of a residual that is only rounding

    def sum_of_squares(self, point: Array) -> float:
        """Return |residual(point)|^2, or inf if the residual holds a NaN."""
        return float(np.nan_to_num(np.sum(self.residual(point) ** 2), nan=np.inf, posinf=np.inf))

    def descend(self, point: Array, rounds: int) -> Minimum:
        """Search for a minimum from `point`, by at most `rounds` rounds of Gauss-Newton steps.

        A linear residual needs one round, and another to confirm it. Far from the answer, a step in
        one variable alone often does better than a step in all: a product such as sd * z is linear
        in each. So each round tries all of those steps, and takes the best.
        """
        squares = self.sum_of_squares(point)
        if not self.blocks or squares == np.inf:
            return Minimum(point, squares, 0)
        everything = np.concatenate(self.blocks)
        for _ in range(rounds):
            before = squares
            errors = self.residual(point)
            slopes = np.zeros((len(errors), len(point)))
            for place in everything:
                slopes[:, place] = self._slope(point, errors, place)
            steps = [_gauss_newton(slopes, errors, block) for block in (everything, *self.blocks)]
            moved = [self._shortened(point, step.change, before) for step in steps]
            point = min(moved, key=self.sum_of_squares)
            squares = self.sum_of_squares(point)
            if squares > (1 - _SETTLED) * before:
                break
        return Minimum(point, squares, steps[0].rank)

    def is_linear_between(self, first: Array, second: Array) -> bool:
        """Test whether the residual at the midpoint is the mean of the residuals at the ends."""
        middle = self.residual((first + second) / 2)
        chord = (self.residual(first) + self.residual(second)) / 2
        return bool(np.linalg.norm(middle - chord) <= _CLEAR_OF_ROUNDING * self.rounding)

    def _slope(self, point: Array, errors: Array, place: int) -> Array:
        """One column of the Jacobian. It is 0 if no width shows more than rounding."""
        for relative in _RELATIVE_WIDTHS:
            width = relative * (1 + abs(point[place]))
            moved = point.copy()
            moved[place] += width
            change = self.residual(moved) - errors
            if _CLEAR_OF_ROUNDING * self.rounding < np.linalg.norm(change) < np.inf:
                return change / width
        return np.zeros(len(errors))

    def _shortened(self, point: Array, change: Array, to_beat: float) -> Array:
        """The point after the change, which is halved until it lowers the sum of squares."""
        for halvings in range(_MOST_HALVINGS):
            moved = point + change / 2**halvings
            if self.sum_of_squares(moved) < to_beat:
                return moved
        return point


def _gauss_newton(slopes: Array, errors: Array, places: Cells) -> _GaussNewtonStep:
    """The shortest change in these coefficients that minimises |errors + slopes @ change|."""
    sizes = np.linalg.norm(slopes[:, places], axis=0)
    sizes[sizes == 0] = 1.0
    solution, _, rank, _ = linalg.lstsq(
        slopes[:, places] / sizes, -errors, _RANK_TOLERANCE, lapack_driver="gelsy"
    )
    change = np.zeros(slopes.shape[1])
    change[places] = solution / sizes
    return _GaussNewtonStep(change, rank)
