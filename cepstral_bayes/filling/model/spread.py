"""Each gap's variance, from a few simulated errors and what all the gaps have in common.

A mean of 16 squares is good only to 35%. But a variance mostly follows from how much is observed
around a cell, and how rough the ground is there, and all the gaps together show how it follows.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array, Image, Mask
from .torus import PaddedGrid

_COVER_WIDTHS = (1.0, 2.5, 6.0, 15.0)
_ROUGHNESS_WIDTHS = (1.0, 3.0, 9.0)
_MOST_CELLS = 20_000  # that the regression is fitted to
_CELLS_A_TERM = 30  # with fewer, a term would fit noise
_FEWEST_TERMS = 3
_STEPS = 6


class GapVariance(NamedTuple):
    """The variance of each gap, and how accurate it is."""

    variance: Array  # of each of the cells asked for
    error: float  # the simulation error of an sd, as a share of that sd


def surroundings(torus: PaddedGrid, local_variance: Image, cells: Mask) -> Array:
    """The terms that the log variance is regressed on, (term, cell), the most useful first.

    They are made from a cell's distance to data, the observed share around it, and s² around it.
    """
    depth = np.log(torus.depth[cells])
    least = local_variance.min()
    covers = torus.blurred(1 - torus.unknown, _COVER_WIDTHS)
    roots = [np.sqrt(np.maximum(cover[cells], 0)) for cover in covers]
    blurs = torus.blurred(local_variance, _ROUGHNESS_WIDTHS)
    logs = [np.log(np.maximum(blur[cells], least)) for blur in blurs]
    terms = [np.ones_like(depth), logs[0], roots[0], depth, *roots[1:], *logs[1:], depth**2]
    terms += [root**2 for root in roots] + [depth * term for term in (*roots, *logs)]
    return np.array(terms)


def _expected(terms: Array, squares: Array) -> Array:
    """The fitted values of a gamma regression of `squares` (cell,) on `terms` (term, cell).

    The link is the log. With X the terms and y the squares, each step of Fisher scoring is

        b ← b + (X X′)⁻¹ X (y / exp(X′b) − 1)
    """
    sample = slice(None, None, 1 + len(squares) // _MOST_CELLS)
    x = terms[:, sample].astype(float)
    y = squares[sample] + 1e-30
    gram = x @ x.T
    inverse = np.linalg.inv(gram + 1e-7 * len(y) * np.eye(len(x)))
    coefficients = inverse @ (x @ np.log(y))
    for _ in range(_STEPS):
        coefficients += inverse @ (x @ np.minimum(y * np.exp(-coefficients @ x) - 1, 20))
    return np.exp(np.clip(coefficients @ terms, np.log(y.min()), np.log(y.max())))


def pooled(terms: Array, halves: Array, draws: int) -> GapVariance:
    """Shrink each gap's mean square towards its regression on the gap's surroundings.

    `halves` (2, cell) holds the mean squares of two halves of the draws. With m their mean and μ
    the mean of their two regressions on `terms` (term, cell),

        variance = a m + (1 − a) μ,    a = τ² / (τ² + 2 / draws)

    τ² is the mean product of the halves' relative residuals, which is what the regression misses. 2
    / draws is the relative variance of m.
    """
    squares = halves.mean(axis=0)
    noise = 2 / draws
    terms = terms[: len(squares) // _CELLS_A_TERM]
    if len(terms) < _FEWEST_TERMS:  # each gap keeps its own mean square
        return GapVariance(squares, float(np.sqrt(noise)) / 2)
    expected = np.array([_expected(terms, half) for half in halves])
    # What the halves' residuals share is real, and the regression has missed it.
    first, second = halves / expected - 1
    missed = max(float(np.mean(first * second)), 0.0)
    own_share = missed / (missed + noise)
    variance = own_share * squares + (1 - own_share) * expected.mean(axis=0)
    unsteady = float(np.mean(np.log(expected[0] / expected[1]) ** 2)) / 4
    return GapVariance(variance, float(np.sqrt(own_share * noise + (1 - own_share) * unsteady)) / 2)
