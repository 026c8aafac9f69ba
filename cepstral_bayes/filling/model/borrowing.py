"""Borrowing from other layers. See docs/rasters.md.

Under a covariance (between layers) x (field), one layer given the others is a regression on them
plus a field. The dates give that regression's prior mean, and the layer's own cells refine it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...arrays import Array, Mask, single
from .layers import Neighbours, local_mean_square, plug_variance

_BLUR = 2.0  # detail is what is left by a Gaussian blur of this many cells


def _detail(fields: Array, seen: Mask) -> Array:
    """Each field less its local mean, which is taken over the `seen` cells alone.

    `fields` has shape (field, rows, cols), and the result has shape (field, seen cell).
    """
    sums = ndimage.gaussian_filter(np.where(seen, fields, 0), _BLUR, mode="constant", axes=(1, 2))
    counts = ndimage.gaussian_filter(single(seen), _BLUR, mode="constant")
    return fields[:, seen] - sums[:, seen] / counts[seen]


class _Ridge(NamedTuple):
    coefficients: Array
    optimism: float  # a new cell's squared error over a fitted one's


def _ridge(x: Array, y: Array) -> _Ridge:
    """Ridge regression of `y` (n,) on the rows of `x` (terms, n), whose first is not penalised.

    Let R be the other rows and t be y, both with the first row projected out. The coefficients of
    the other rows are

        b = (R R′ + λ I)⁻¹ R t

    and that of the first row is by least squares, given b. The penalty λ is the one of 25 that
    minimises the marginal deviance, in which the cells count as n / 2:

        (n / 2) log(t′t − t′R′b) + log det(I + R R′ / λ)

    The optimism is (1 + q) / (1 − q), where q is the degrees of freedom of b over n / 4, and is at
    most 0.7.
    """
    first = x[0] / (x[0] @ x[0] or 1.0)
    rest = x[1:] - np.outer(x[1:] @ first, x[0])
    target = y - (y @ first) * x[0]
    sizes, axes = np.linalg.eigh(rest @ rest.T)
    scores = axes.T @ (rest @ target)
    sizes = np.maximum(sizes, 0.0)
    penalties = (sizes.mean() + 1e-12 * (x[0] @ x[0]) + 1e-300) * np.logspace(-3, 3, 25)[:, None]
    squares = np.maximum(target @ target - np.sum(scores**2 / (sizes + penalties), axis=1), 1e-300)
    # Neighbouring residuals are alike, so they count for fewer than they are.
    deviance = len(y) / 2 * np.log(squares) + np.log1p(sizes / penalties).sum(axis=1)
    shrunken_sizes = sizes + penalties[np.argmin(deviance)]
    shrunk = axes @ (scores / shrunken_sizes)
    spent = min(np.sum(sizes / shrunken_sizes) / (len(y) / 4), 0.7)
    return _Ridge(np.r_[(y - shrunk @ x[1:]) @ first, shrunk], float((1 + spent) / (1 - spent)))


class Borrowed(NamedTuple):
    """What the other layers give to the fill of one patch."""

    covariates: Array  # (2, rows, cols): the regression, and the kriging in time
    pattern: Array  # how much the layers differ in detail near each cell, relative to the usual
    lost_share: Array  # the share of the target's variance that the other layers' gaps add back


class DetailRegression(NamedTuple):
    """The regression of a layer's detail on the detail of the other layers.

    Detail is nearly white, so this is close to generalised least squares on the layers themselves.
    """

    neighbours: Neighbours
    weights: Array  # w, one for each other layer
    covariance: Array  # of the others' detail, over the target's variance
    whitening: Array  # (layer, layer): the inverse root of the covariance of the others' detail
    optimism: float  # what the error of w multiplies a variance by

    @classmethod
    def learn(
        cls, neighbours: Neighbours, targets: Sequence[Array], stacks: Sequence[Array]
    ) -> "DetailRegression":
        """Fit the weights w, shrunk towards a multiple of w₀, the weights of kriging in time.

        For each sampled patch, `targets` holds the layer (rows, cols), and `stacks` the other
        layers (layer, rows, cols). With d the layer's detail and D the others', the ridge
        regression is

            d ≈ a w₀′D + Σ_j b_j (D_j − w₀′D)

        in which a is not penalised. So w = (a − Σ_j b_j) w₀ + b.
        """
        parts = []
        for target, stack in zip(targets, stacks, strict=True):
            fields = np.concatenate([[target - np.nanmean(target)], neighbours.plugged(stack)[0]])
            parts.append(_detail(fields, np.isfinite(target)))
        of_target, *_ = details = np.hstack(parts)
        layers = details[1:]
        by_date = neighbours.weights
        first = by_date @ layers
        regressors = np.vstack([first, layers - first])
        # Fit twice: the second fit gives less weight to rough ground and to missed edges of clouds.
        residuals = of_target - _ridge(regressors, of_target).coefficients @ regressors
        trust = (1 + residuals**2 / (3 * np.mean(residuals**2) + 1e-300)) ** -0.5
        (scale, *departures), optimism = _ridge(regressors * trust, of_target * trust)
        weights = (scale - np.sum(departures)) * by_date + departures
        covariance = layers @ layers.T / len(of_target)
        sizes, axes = np.linalg.eigh(covariance)
        whitening = axes / np.sqrt(np.maximum(sizes, 0) + 1e-3 * sizes.mean() + 1e-300) @ axes.T
        covariance /= of_target @ of_target / len(of_target) + 1e-300
        return cls(neighbours, weights, covariance, whitening, optimism)

    def __call__(self, others: Array) -> Borrowed:
        """Apply the regression to the other layers of a patch, of shape (layer, rows, cols)."""
        filled, seen = self.neighbours.plugged(others)
        covariates = np.tensordot([self.weights, self.neighbours.weights], filled, 1)
        detail = self.whitening @ _detail(filled, np.ones(filled.shape[1:], bool))
        pattern = local_mean_square(detail.reshape(filled.shape), seen)
        lost = np.where(seen.any(axis=0), plug_variance(self.weights, self.covariance, seen), 1)
        return Borrowed(covariates, pattern, lost)
