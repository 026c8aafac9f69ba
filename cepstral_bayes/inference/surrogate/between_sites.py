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
    """The log-likelihood of sets of normal vectors with mean zero, less a constant.

    It is -½ Σ (n log |C| + tr(C⁻¹ S)) over the sets. The `covariances` C and the `scatters` S are
    (set, size, size), and the `counts` n are (set,). The loop conditions on one element of the
    vectors at a time, so that no matrix is factorised.
    """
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
    """The pooled estimates of one term at m sites, as arrays or as the tensors for them.

    The estimates are in units of their errors. If K (m, m) is the covariance between the sites,
    those of a pool have the covariance A K A' + D. The errors' covariance D is diagonal, and is the
    identity at the bands' variances f for which the pools were made.
    """

    to_signal: Any  # (pool * m², m²): from K to each A K A', both flattened
    to_errors: Any  # (pool * m, band): from 1 / f to the reciprocals of each D's diagonal
    allowed_signal: Any  # (pool, m, m): the A K A' that the bands already allow for
    counts: Any  # (pool,): the number of directions
    scatters: Any  # (pool, m, m): the sums of the estimates' outer products

    @classmethod
    def of(
        cls,
        covariance: Array,
        mean: Array,
        prior: Array,
        error_shares: list[Callable[[Array], Array]],
    ) -> "Pools":
        """Make the pools from the effects' posterior, under the covariance `prior` between sites.

        The posterior `covariance` is (m, k, m, k), and the `mean` is (m, k). In units of the
        prior's sds, let a pool have the mean posterior covariance Q and the prior correlation R.
        The data's precision is then Λ = Q⁻¹ - R⁻¹. A direction with posterior mean μ has the
        estimate Λ^(-1/2) Q⁻¹ μ, and A = Λ^(1/2) diag(1 / sds).

        Each site's `error_shares(directions)` gives their precision as a weighted sum of 1 / f.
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
        """The term's part of log q, and some variances for the correction to follow.

        The first is `wishart_value` at K = `between` and f = `bands`, less its value at the
        `allowed_signal`. The variances are each pool's at every site, and those of the sum and the
        difference of every two sites, after scaling.
        """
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
