"""The field's average over each site's plots, which is part of every adjusted mean.

The data cannot tell an intercept from a field of long range, but they know the sum of the two.

Let a hold 1/n in the n observed plots, r be the response less its mean, V its covariance, and N the
nugget's part of V. Given r, the average of the field without its nugget is normal, with mean
(a - w)'r and variance a'N(a - w), where w solves V w = N a.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ...errors import DataWarning, warn
from ...problem.advice import is_white
from ...problem.problem import Problem
from ...progress import each
from ...regression.priors import prior_names
from ..of_field_model import FamilyGrid, RegressionField, SiteGrid


class FieldAverage(NamedTuple):
    """Given the coefficients b, it is normal about constant - slopes @ b."""

    constant: float
    slopes: Array
    variance: float


def has_field(problem: Problem) -> bool:
    """White noise is error alone. A streamed raster is so large that its average is near 0."""
    return problem.raster is None and not all(map(is_white, problem.spectrum._components))


def _even(grid: SiteGrid) -> Array:
    return grid.observed / grid.observed.sum()


def _from_shares(grid: SiteGrid, shares: Array, noise: Array) -> FieldAverage:
    """From `shares`, which are a - w, and `noise`, which is N a."""
    site = grid.site
    observed = grid.observed
    return FieldAverage(
        constant=float((site.response - site.offset)[observed] @ shares[observed]),
        slopes=site.regressors[:, observed] @ shares[observed],
        variance=max(float(noise[observed] @ shares[observed]), 0.0),
    )


def field_average(grid: SiteGrid, draw: int) -> FieldAverage:
    even = _even(grid)
    noise = grid.noise_by_cell(draw) * even
    if not noise.any():
        return _from_shares(grid, even, noise)
    return _from_shares(grid, even - grid.solver(draw).solve(noise[None])[0], noise)


def _has_a_free_level(grid: SiteGrid) -> bool:
    """Whether fixed terms with their wide default priors can move this site alone, as a whole."""
    problem = grid.field.problem
    count = len(problem.design.terms)
    if count == 0 or any(name in problem.priors for name in prior_names(problem.design)):
        return False
    columns = np.hstack([site.regressors[:count, site.observed] for site in problem.sites]).T
    here = np.concatenate([np.full(s.observed.sum(), s is grid.site) for s in problem.sites])
    columns = columns / np.linalg.norm(columns, axis=0)
    coefficients, *_ = np.linalg.lstsq(columns, here.astype(float))
    return np.allclose(columns @ coefficients, here, atol=1e-6)


def _gaussian_draws(grid: SiteGrid) -> Array:
    field = grid.field
    draws = range(len(grid.field))
    if grid.site.weights is None and _has_a_free_level(grid):
        # That level leaves w'r with mean 0, and with the variance that w takes off the rest.
        # So w can be left out of both, and no draw needs a solve.
        unit = _from_shares(grid, _even(grid), _even(grid))
        means = unit.constant - field.coefficients @ unit.slopes
        variances = unit.variance * np.array([grid.noise_variance(draw) for draw in draws])
    else:

        def moments(draw: int) -> tuple[float, float]:
            average = field_average(grid, draw)
            return average.constant - average.slopes @ field.coefficients[draw], average.variance

        means, variances = np.transpose(list(each(moments, draws, "Averaging the field", True)))
    noise = np.sqrt(variances) * np.random.default_rng([1, grid.index]).standard_normal(len(field))
    return means + noise - noise.mean()


def field_average_draws(field: RegressionField) -> Array:
    """(draw, site). The same fit always gives the same."""
    averages = np.zeros((len(field), len(field.grids)))
    if not has_field(field.problem):
        return averages
    for position, grid in enumerate(field.grids):
        assert isinstance(grid, SiteGrid)
        if not isinstance(grid, FamilyGrid):
            averages[:, position] = _gaussian_draws(grid)
        elif grid.latent_name in field.draws:
            averages[:, position] = [
                grid.signal(i)[grid.observed].mean() for i in range(len(field))
            ]
        else:
            warn(
                f"These draws lack {grid.latent_name!r}, so the means leave out the field's "
                "average. Differences are unaffected. Sample again without var_names to keep it.",
                DataWarning,
            )
    return averages
