"""Fourier sums as matrix products, which every back end can compile and differentiate."""

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import roots_legendre

from ..arrays import Array
from .base import Tensor


class Rule(NamedTuple):
    """A quadrature over frequencies, whose weights sum to one."""

    nodes: Array
    weights: Array

    def with_both_signs(self) -> "Rule":
        """Extend a rule over (0, pi) to (-pi, pi), by reflection."""
        nodes, weights = self
        return Rule(np.r_[-nodes[::-1], nodes], np.r_[weights[::-1], weights] / 2)


@lru_cache(maxsize=64)
def graded_rule(max_lag: int, both_ends: bool, refinement: float = 1) -> Rule:
    """Return a rule over (0, pi) for spectra with a sharp peak at an end of that interval.

    Each Gauss-Legendre panel is a quarter as wide as the last, towards 0, and with `both_ends` also
    towards pi. This resolves a peak as narrow as 1e-5, for which a uniform mesh would need a
    million points a side. The number of nodes grows with `max_lag` and with `refinement`.
    """
    top = np.pi / 2 if both_ends else np.pi
    edges = np.concatenate([[0.0], top * 4.0 ** np.arange(-9, 1)])
    nodes = []
    weights = []
    for low, high in pairwise(edges):
        x, w = roots_legendre(round(refinement * (12 + int(0.33 * (high - low) * max_lag))))
        nodes.append(low + (high - low) * (x + 1) / 2)
        weights.append(w * (high - low) / (2 * np.pi))
    x = np.concatenate(nodes)
    w = np.concatenate(weights)
    if both_ends:
        return Rule(np.r_[x, np.pi - x[::-1]], np.r_[w, w[::-1]])
    return Rule(x, w)


def quadrature_acf(
    density: Callable[[Array, Array], Tensor],
    max_lag: tuple[int, int],
    rules: list[Rule],
    mirror_symmetric: bool,
) -> Tensor:
    """Return the acf at lags up to `max_lag`, by a `graded_rule` along each axis.

        acf(h) = sum over the nodes f of weight(f) F(f) cos(h . f)

    `density` gives F at every pair of row and column frequencies. If F is `mirror_symmetric`, that
    is, even in each frequency alone, the positive frequencies are enough.
    """
    row_rule, col_rule = rules
    if not mirror_symmetric:
        col_rule = col_rule.with_both_signs()
    (down, row_weights) = row_rule
    (across, col_weights) = col_rule
    values = density(down, across)
    rows = np.outer(np.arange(-max_lag[0], max_lag[0] + 1), down)
    cols = np.outer(across, np.arange(-max_lag[1], max_lag[1] + 1))

    def part(wave: Callable[[Array], Array]) -> Tensor:
        return pt.dot(pt.dot(wave(rows) * row_weights, values), wave(cols) * col_weights[:, None])

    return part(np.cos) if mirror_symmetric else part(np.cos) - part(np.sin)


def hartley(values: Tensor, torus: tuple[int, ...], shape: tuple[int, ...] | None = None) -> Tensor:
    """Return the orthonormal Hartley transform of the last two axes, cropped to `shape`.

    At each Fourier frequency f of a torus with N cells, it is

        sum over the cells s of values[s] (cos(f . s) + sin(f . s)) / sqrt(N).

    The transform is its own inverse, and it diagonalises any covariance that wraps round the torus.
    """
    down, across = (
        2 * np.pi * (np.outer(np.arange(n), np.arange(m)) % m) / m
        for n, m in zip(shape or torus, torus, strict=True)
    )
    cos, sin = (wave(down) / np.sqrt(np.prod(torus)) for wave in (np.cos, np.sin))
    return (
        pt.matmul(cos + sin, values) @ np.cos(across).T
        + pt.matmul(cos - sin, values) @ np.sin(across).T
    )


def expected_periodogram(acf: Tensor, overlap: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the periodogram's mean (rows, cols) at the Fourier frequencies f.

    It is the sum over all lags h of acf(h) overlap(h) cos(h . f). `overlap` has the acf's shape,
    and is the number of observed pairs at each lag, divided by the number of observed cells.
    """
    down, across = (2 * np.pi * np.outer(np.arange(n), np.arange(1 - n, n)) / n for n in shape)
    damped = acf * overlap
    return (
        pt.dot(np.cos(down), damped) @ np.cos(across).T
        - pt.dot(np.sin(down), damped) @ np.sin(across).T
    )
