"""Importance weights, and resampling by them."""

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from ..solvers.algebra import Array

LARGEST_K = 0.7


def smoothed_weights(log_ratios: Array) -> tuple[Array, float]:
    """Normalised Pareto-smoothed weights, and the tail's k. Equal ratios have no tail."""
    usable = np.isfinite(log_ratios)
    weights = np.zeros(len(log_ratios))
    if usable.sum() < 25:
        weights[usable] = special.softmax(log_ratios[usable]) if usable.any() else 0.0
        return weights, np.inf
    if np.ptp(log_ratios[usable]) < 1e-9:
        return usable / usable.sum(), 0.0
    # ArviZ smooths the reciprocal of what it is given, as leave-one-out needs.
    log_weights, k = array_stats.psislw(-log_ratios[usable])
    weights[usable] = special.softmax(log_weights)
    return weights, float(k)


def resample(weights: Array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling. Repeats stay side by side, so that ArviZ's ESS sees them."""
    return np.minimum(
        np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count),
        len(weights) - 1,
    )
