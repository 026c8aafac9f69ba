"""Importance weights, and resampling by them."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array

_LARGEST_K = 0.7
_FEWEST_FOR_A_TAIL = 25


def largest_k(draws: int) -> float:
    """The Pareto k past which this many draws are too few (Vehtari and others, 2024)."""
    return float(min(1 - 1 / np.log10(max(draws, 2)), _LARGEST_K))


class Smoothed(NamedTuple):
    weights: Array  # they sum to one
    pareto_k: float


def smoothed_weights(log_ratios: Array) -> Smoothed:
    """Pareto-smoothed importance weights, from the log ratios (draw,) of target to proposal.

    A ratio that is not finite gets the weight 0. Pareto's k is 0 if all the ratios are equal, and
    infinite if no tail can be fitted to them.
    """
    from arviz_stats.base import array_stats

    usable = np.isfinite(log_ratios)
    weights = np.zeros(len(log_ratios))
    if usable.sum() < _FEWEST_FOR_A_TAIL:
        weights[usable] = special.softmax(log_ratios[usable]) if usable.any() else 0.0
        return Smoothed(weights, np.inf)
    if np.ptp(log_ratios[usable]) < 1e-9:
        return Smoothed(usable / usable.sum(), 0.0)
    try:
        with np.errstate(all="ignore"):
            # ArviZ smooths the reciprocal of what it is given, as leave-one-out needs.
            log_weights, k = array_stats.psislw(-log_ratios[usable])
    except ValueError:
        log_weights = log_ratios[usable]
        k = np.inf
    # No tail can be fitted to ties, such as a stuck chain leaves.
    if not np.isfinite(k) or np.isnan(log_weights).any():
        log_weights = log_ratios[usable]
        k = np.inf
    weights[usable] = special.softmax(log_weights)
    return Smoothed(weights, float(k))


def resample(weights: Array, count: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling. Repeats stay side by side, so that ArviZ's ESS sees them."""
    return np.minimum(
        np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count),
        len(weights) - 1,
    )
