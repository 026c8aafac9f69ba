"""Integrating latent values out of a likelihood, given the rest of their field."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import special

from ..arrays import LOG_2PI, Array, Cells, Mask
from ..posterior.latent_grid import LatentGrid

# Maps k values (k, rows, cols) of the latent field to each cell's log-likelihood under each.
LogTerms = Callable[[Array], Array]
_FEWEST_NODES = 33
_MOST_NODES = 513
# Halving the step about squares the trapezoid rule's error, so this leaves one under 0.001.
_SETTLED = 0.03
_REACH = 7.0  # in conditional sds, past the further of the conditional mean and the drawn value
_EVEN_WIDTHS = 2.0  # the nodes are even for so many of the integrand's widths, and then spread
_BLOCK_NODES = 32
_MOST_NEWTON_STEPS = 30


class Integral(NamedTuple):
    """The log of an integral for each cell or block, with an estimate of its error."""

    log_value: Array
    error: Array  # roughly, the bias that it leaves in a score


class Nodes(NamedTuple):
    """A quadrature rule for each cell's conditional distribution. Both are (k, rows, cols)."""

    signals: Array
    log_weights: Array


@np.errstate(all="ignore")
def _finite(log_terms: LogTerms, signals: Array) -> Array:
    """Evaluate the log-likelihood, with -inf for NaN and +inf.

    A likelihood may overflow far out in the tails, where it is negligible.
    """
    values = log_terms(signals)
    return np.where(values < np.inf, values, -np.inf)


class CellRule:
    """A trapezoid rule over each cell's latent value x, given the rest of the field in draw `i`.

    Given the rest, x is N(`mean`, `sd`²). The nodes are evenly spaced in t, where

        x = (the value that was drawn) + c sinh(t)

    and c is a multiple of the integrand's width. The drawn value is a good centre because it lies
    where the integrand has its mass. The rule needs neither derivatives nor a single mode, so it
    works for heavy tails and for any likelihood that a user writes.
    """

    def __init__(self, grid: LatentGrid, i: int, latent: Array) -> None:
        self._grid = grid
        self._i = i
        self._rules: dict[int, Nodes] = {}
        conditional = grid.given_neighbours(i, latent)
        self._drawn = conditional.mean
        self.sd = conditional.precision**-0.5
        self.mean = conditional.mean - conditional.weights / conditional.precision
        self._width = self.sd
        for _ in range(2):
            steps = np.multiply.outer([-1.0, 0.0, 1.0], self._width)
            below, middle, above = _finite(self._all_evidence, self._drawn + steps)
            with np.errstate(invalid="ignore"):
                bend = np.nan_to_num(2 * middle - below - above, posinf=100.0) / self._width**2
            self._width = (conditional.precision + np.maximum(bend, 0.0)) ** -0.5

    def _all_evidence(self, signals: Array) -> Array:
        return all_evidence(self._grid, self._i, signals)

    def nodes(self, count: int = _FEWEST_NODES) -> Nodes:
        """The rule for x given the rest of the field and any other evidence.

        The weights do not include the cell's own response.
        """
        if count not in self._rules:
            self._rules[count] = self._nodes(count)
        return self._rules[count]

    def _nodes(self, count: int) -> Nodes:
        """Each weight is N(x; mean, sd²) dx/dt times the step in t.

        Any other evidence multiplies the weights, which are then normalised.
        """
        unit = _EVEN_WIDTHS * self._width
        lowest = np.arcsinh((np.minimum(self.mean - self._drawn, 0) - _REACH * self.sd) / unit)
        highest = np.arcsinh((np.maximum(self.mean - self._drawn, 0) + _REACH * self.sd) / unit)
        even = np.linspace(lowest, highest, count)
        signals = self._drawn + unit * np.sinh(even)
        steps = unit * np.cosh(even) * (highest - lowest) / (count - 1) / self.sd
        log_weights = np.log(steps) - 0.5 * (((signals - self.mean) / self.sd) ** 2 + LOG_2PI)
        if self._grid.has_other_evidence:
            log_weights += _finite(
                lambda values: self._grid.log_other_evidence(self._i, values), signals
            )
            log_weights -= _log_sum(log_weights)
        return Nodes(signals, log_weights)

    def density(self) -> Integral:
        """The log-density of each cell's response y: log sum_k weight_k p(y | x_k).

        The step is halved until the result has settled in every cell, or the nodes run out.
        """
        count = _FEWEST_NODES
        while True:
            signals, log_weights = self.nodes(count)
            terms = log_weights + _finite(
                lambda values: self._grid.log_density(self._i, values), signals
            )
            value = _log_sum(terms)
            change = np.abs(value - _log_sum(terms[::2]) - np.log(2))
            change[~self._grid.observed] = 0.0
            if not change.max() > _SETTLED or count >= _MOST_NODES:
                return Integral(value, np.where(change > _SETTLED, change, 0.0))
            count = 2 * count - 1

    def draw(self, rng: np.random.Generator, coarse: bool = False) -> Array:
        """A latent value for each cell, from the distribution that `nodes` stand for.

        A `coarse` draw takes fewer distinct values, which is enough for a mean.
        """
        if not self._grid.has_other_evidence:
            return self.mean + self.sd * rng.standard_normal(self.mean.shape)
        signals, log_weights = self.nodes(_FEWEST_NODES if coarse else 2 * _FEWEST_NODES - 1)
        chosen = np.argmax(log_weights + rng.gumbel(size=signals.shape), axis=0)
        return np.take_along_axis(signals, chosen[None], axis=0)[0]


def _log_sum(terms: Array) -> Array:
    """`logsumexp` over the first axis, at a third of its cost."""
    top = np.maximum(terms.max(axis=0), -1e300)
    return top + np.log(np.maximum(np.exp(terms - top).sum(axis=0), 1e-300))


def all_evidence(grid: LatentGrid, i: int, signals: Array) -> Array:
    """Each cell's log-likelihood (k, rows, cols), from its response and any other evidence."""
    of_response = grid.log_density(i, signals)
    return (
        of_response + grid.log_other_evidence(i, signals)
        if grid.has_other_evidence
        else of_response
    )


class Blocks(NamedTuple):
    """Blocks of m cells, whose latent values are N(mean, precision⁻¹) given all other cells.

    `precision` is (blocks, m, m). `rows`, `cols`, `real` and `mean` are (blocks, m), and `real`
    marks the observed cells.
    """

    rows: Cells
    cols: Cells
    real: Mask
    signal: Array  # the draw's own latent field (rows, cols)
    mean: Array
    precision: Array

    def evaluate(self, log_terms: LogTerms, values: Array) -> Array:
        """Each cell's log-likelihood at latent values (blocks, m, k), in the same shape.

        Blocks share no cell, so one field can hold a value of every block at once.
        """
        signals = np.repeat(self.signal[None], values.shape[2], axis=0)
        signals[:, self.rows[self.real], self.cols[self.real]] = values[self.real].T
        terms = np.moveaxis(_finite(log_terms, signals)[:, self.rows, self.cols], 0, 2)
        return np.where(self.real[..., None], terms, 0.0)

    def integral(self, log_terms: LogTerms) -> Integral:
        """For each block, the log of the mean of its likelihood L(x) under its normal p(x).

        This is importance sampling from a normal q that is fitted to L p. The estimate is the mean
        of L(x) p(x) / q(x) over quasi-random points from q, in antithetic pairs.
        """
        shift, sharpness = self._fitted_normal(log_terms)
        sobol = scipy.stats.qmc.Sobol(self.real.shape[1], rng=0)
        half = special.ndtri(sobol.random(_BLOCK_NODES // 2)).T
        points = np.hstack([half, -half])
        moves = shift + np.linalg.cholesky(np.linalg.inv(sharpness)) @ points
        terms = self.evaluate(log_terms, self.mean[..., None] + moves).sum(axis=1)
        terms += 0.5 * ((points**2).sum(axis=0) - (moves * (self.precision @ moves)).sum(axis=1))
        volume = (
            np.linalg.slogdet(self.precision).logabsdet - np.linalg.slogdet(sharpness).logabsdet
        )
        # Noise of relative variance v in a density lowers its score by about v.
        shares = special.softmax(terms, axis=1)
        error = np.sum(shares**2, axis=1) - 1 / _BLOCK_NODES
        return Integral(_log_sum(terms.T) - np.log(_BLOCK_NODES) + volume / 2, error)

    def _fitted_normal(self, log_terms: LogTerms) -> tuple[Array, Array]:
        """Fit a normal to each block's integrand, by Newton's method.

        Returns its mean less the conditional mean (blocks, m, 1), and its precision (blocks, m, m).
        The first and second derivatives are differences across the integrand's own width, which
        suits heavy tails.
        """
        identity = np.eye(self.real.shape[1])
        shift = ((self.signal[self.rows, self.cols] - self.mean) * self.real)[..., None]
        covariance = np.linalg.inv(self.precision)
        for _ in range(_MOST_NEWTON_STEPS):
            sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))[..., None]
            step = np.sqrt(3) * sd
            values = self.evaluate(log_terms, self.mean[..., None] + shift + step * [-1, 0, 1])
            below, middle, above = np.split(
                np.maximum(values, values.max(2, keepdims=True) - 100), 3, 2
            )
            sharpness = (
                self.precision + np.maximum(2 * middle - below - above, 0) / step**2 * identity
            )
            covariance = np.linalg.inv(sharpness)
            move = covariance @ ((above - below) / (2 * step) - self.precision @ shift)
            shift += np.clip(move, -step, step)
            if np.abs(move / sd).max() < 0.1:
                break
        return shift, sharpness
