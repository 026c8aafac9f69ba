"""The surrogate's term for effects that are correlated between sites.

Along each direction among the varieties, the data are one estimate at each site, with errors. Alike
directions are pooled, so their log-likelihood in the sites' covariance is that of a few Wisharts.
"""

from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ...arrays import Array
from ...ops.base import Tensor

POOLS = 8  # more would follow uneven replication more closely


def wishart_value(covariances: Tensor, counts: Tensor, scatters: Tensor, size: int) -> Tensor:
    """The log-likelihood of sets of normal vectors, by taking one element out at a time."""
    deviance = 0.0
    for _ in range(size):
        variance = covariances[:, 0, 0]
        deviance += pt.sum(counts * pt.log(variance) + scatters[:, 0, 0] / variance)
        slopes = covariances[:, 1:, 0] / variance[:, None]
        down = slopes[:, :, None]
        across = slopes[:, None, :]
        covariances = covariances[:, 1:, 1:] - down * covariances[:, None, 0, 1:]
        scatters = scatters[:, 1:] - down * scatters[:, None, 0]
        scatters = scatters[:, :, 1:] - scatters[:, :, 0, None] * across
    return -0.5 * deviance


class Pools(NamedTuple):
    """Arrays, or the tensors that stand for them. The estimates are in units of their errors."""

    to_signal: Any  # from the covariance between sites to the estimates'
    to_errors: Any  # from the bands' precisions to the errors'
    allowed_signal: Any  # what the bands already allow for
    counts: Any
    scatters: Any

    @classmethod
    def of(
        cls,
        covariance: Array,
        mean: Array,
        prior: Array,
        error_shares: list[Callable[[Array], Array]],
    ) -> "Pools":
        """From the coordinates' posterior (sites, k, sites, k) and (sites, k), under `prior`.

        Each site's `error_shares(directions)` is their precision, as a sum of the bands'.
        """
        sites = len(prior)
        sds = np.sqrt(np.diag(prior))
        # Unequal weights keep apart varieties that were sown at different sites.
        weights = np.linspace(1, 0.7, sites) / sds**2
        vectors = np.linalg.eigh(np.einsum("s,sasb->ab", weights, covariance)).eigenvectors
        blocks = np.einsum("ak,satk->kst", vectors, covariance @ vectors) / np.outer(sds, sds)
        means = (mean @ vectors).T / sds
        rows = []
        for alike in np.array_split(np.arange(len(vectors)), POOLS):
            correlation = prior / np.outer(sds, sds)
            sharpness = np.linalg.inv(blocks[alike].mean(axis=0) if len(alike) else correlation)
            sizes, axes = np.linalg.eigh(sharpness - np.linalg.inv(correlation))
            seen = sizes > 1e-6
            root, inverse = (
                axes[:, seen] * sizes[seen] ** p @ axes[:, seen].T for p in (0.5, -0.5)
            )
            estimates = means[alike] @ sharpness @ inverse
            root = root / sds
            errors = [shares(vectors.T[alike]) for shares in error_shares]
            pool = cls(
                to_signal=np.kron(root, root),
                to_errors=errors,
                allowed_signal=root @ prior @ root.T,
                counts=len(alike),
                scatters=estimates.T @ estimates,
            )
            rows.append(pool)
        stacked = cls(*(np.array(part, float) for part in zip(*rows, strict=True)))
        return stacked._replace(
            to_signal=np.concatenate(stacked.to_signal), to_errors=np.concatenate(stacked.to_errors)
        )

    def log_likelihood(self, between: Tensor, bands: Tensor, sites: int) -> tuple[Tensor, Tensor]:
        """The value; and variances of sites, sums and differences, for a correction to follow."""
        unit = np.eye(sites)
        errors = unit / (self.to_errors @ (1 / bands)).reshape((POOLS, sites))[:, :, None]
        total = (self.to_signal @ between.ravel()).reshape((POOLS, sites, sites)) + errors
        value, allowed = (
            wishart_value(covariances, self.counts, self.scatters, sites)
            for covariances in (total, self.allowed_signal + errors)
        )
        contrasts = [*unit, *(a + sign * b for a, b in combinations(unit, 2) for sign in (1, -1))]
        squares = np.array([np.outer(contrast, contrast).ravel() for contrast in contrasts])
        scale = pt.sqrt(1 + (self.allowed_signal * unit).sum(axis=2))
        scaled = (total / (scale[:, :, None] * scale[:, None, :])).reshape((POOLS, sites**2))
        return value - allowed, (scaled @ squares.T).ravel()
