"""Naming the cells that the rest of the data contradict, where the field is latent."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import ndimage, special

from ..arrays import Array, Mask
from ..posterior.fitted import FittedField
from ..posterior.latent_grid import LatentGrid
from ..progress import each
from .latent_integrals import CellRule

_DRAWS = 200
# A wrong value drags the field round it. So a round names one cell in any window of this side.
_WINDOW = 5
_MOST_ROUNDS = 4
_INTEGRATED_DRAWS = 25  # An integrated tail costs some 40 densities, and has little noise.


class _Scores(NamedTuple):
    """Maps (rows, cols) of each cell's predictive distribution, given all other cells.

    They hold the log-density of the observed value, the probabilities of a value at most and at
    least as large, and the mean.
    """

    log_density: Array
    at_most: Array
    at_least: Array
    expected: Array


def _one_draw(grid: LatentGrid, i: int, named: Mask, integrate: bool) -> _Scores:
    rng = np.random.default_rng([0, i])
    latent = grid.latent(i)
    rule = CellRule(grid, i, latent)
    if named.any():  # Redraw the named cells, so that they do not mislead their neighbours.
        latent[np.nonzero(named)] = rule.draw(rng)[named]
        rule = CellRule(grid, i, latent)
    signals, log_weights = rule.nodes()
    log_density = rule.density().log_value
    with np.errstate(all="ignore"):
        tails = grid.integrated_tails(i, signals) if integrate else grid.tails(i, signals, rng)
        at_most, at_least = np.nansum(np.exp(log_weights) * tails, axis=1)
    expected, _ = grid.moments(i, rule.draw(rng, coarse=True), rng)
    return _Scores(log_density, at_most, at_least, expected)


def _over_draws(
    grid: LatentGrid, draws: list[int], named: Mask, integrate: bool = False
) -> _Scores:
    """Average the scores over the draws, with each cell's own response taken out of the posterior.

    A draw's importance weight is proportional to 1 / p(the cell's response | the rest, draw).
    """
    by_draw = each(lambda i: _one_draw(grid, i, named, integrate), draws, "Looking for outliers")
    scores = np.swapaxes(list(by_draw), 0, 1)
    weights = special.softmax(-_Scores(*scores).log_density, axis=0)
    # Truncated, as by Ionides (2008, JCGS 17:295): an outlier's weights are very uneven.
    weights = np.minimum(weights, len(draws) ** -0.5)
    return _Scores(*np.sum(scores * weights, axis=1) / weights.sum(axis=0))


def _scores(grid: LatentGrid, draws: list[int], named: Mask, rare: float) -> _Scores:
    """Compute the scores, and also integrate the tails if a simulated one is below `rare`.

    A simulation can miss a rare value by chance, and so understate its tail.
    """
    scores = _over_draws(grid, draws, named)
    suspects = (np.minimum(scores.at_most, scores.at_least) < rare) & grid.observed & ~named
    if not (grid.simulates_tails and suspects.any()):
        return scores
    fewer = draws[:: max(1, len(draws) // _INTEGRATED_DRAWS)]
    integrated = _over_draws(grid, fewer, named, integrate=True)
    return scores._replace(
        at_most=np.maximum(scores.at_most, integrated.at_most),
        at_least=np.maximum(scores.at_least, integrated.at_least),
    )


def _named_in(
    grid: LatentGrid, draws: list[int], count: int, level: float
) -> dict[tuple[int, int], dict[str, float]]:
    """The outliers of one grid by (row, col), each with its expected value, z and p-value.

    The p-value is Bonferroni's for `count` cells: 2 count times the smaller tail.
    """
    named = np.zeros(grid.shape, bool)
    figures = {}
    for _ in range(_MOST_ROUNDS):
        scores = _scores(grid, draws, named, level / (2 * count))
        # Both tails include the value, so both may be 1, which has no finite z.
        tail = np.clip(np.minimum(scores.at_most, scores.at_least), 1e-300, 0.5)
        p_value = np.where(grid.observed & ~named, 2 * count * tail, np.inf)
        worst = (p_value < level) & (p_value == ndimage.minimum_filter(p_value, _WINDOW))
        z = np.sign(scores.at_least - scores.at_most) * special.ndtri(tail)
        for row, col in np.argwhere(worst):
            maps = {"expected": scores.expected, "z": z, "p_value": p_value}
            figures[row, col] = {name: values[row, col] for name, values in maps.items()}
        named |= worst
        if not np.any((p_value < level) & ~worst):
            break
    return figures


def latent_outliers(field: FittedField, level: float) -> pd.DataFrame:
    """The table of outliers of a model with a latent field, at the significance `level`."""
    draws = field.thinned(_DRAWS).ravel().tolist()
    records = []
    for site in field.observed_sites:
        grid = field.grids[site]
        assert isinstance(grid, LatentGrid)
        for (row, col), figures in _named_in(grid, draws, field.count, level).items():
            records.append(field.record(site, row, col) | figures)
    return pd.DataFrame(records)
