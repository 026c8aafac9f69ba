"""The heritability of Cullis, Smith and Coombes (2006, JABES 11:381).

It is one less the mean variance of a difference between predicted effects, over its prior variance.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError
from ..inference.coefficients import Coefficients, ProblemGram
from ..inference.draw_solver import DrawSolver
from ..inference.likelihoods import exact_is_affordable
from ..problem.problem import Problem
from ..progress import available_cores, each
from ..regression.priors import CoefficientPrior
from ..solvers.algebra import Array
from .levels import divided, group_weights, reference_grid
from .of_field_model import RegressionField


class Heritability:
    """Of a factor's random effects: overall, or within each level of `by`.

    Within a site, its interaction with the factor is genetic too. Overall, it is an error.
    """

    def __init__(self, problem: Problem, factor: str, by: str | None) -> None:
        regression, grid = problem.regression, reference_grid(problem, factor, by)
        genetic = [
            group
            for group in regression.groups
            if factor in group.factors
            and set(group.factors) <= set(grid.targets)
            and not group.term.slope
        ]
        if factor in problem.design.categories or not (genetic and problem.family.gaussian):
            raise InputError(
                f"Heritability needs a Gaussian response, and random effects of {factor} in place "
                f"of fixed ones: write (1|{factor}) in the formula."
            )
        parts = [np.zeros((len(grid.targets), len(regression.terms)))]
        for group in regression.groups:
            if group in genetic:
                parts.append(np.nan_to_num(group_weights(grid, group).sown))
            else:
                parts.append(np.zeros((len(grid.targets), len(group.columns))))
        weights, self._contrasts = np.hstack(parts), []
        for _, targets in divided(grid):
            tested = regression.to_coordinates(weights[targets][grid.plot_counts[targets] > 0].T)
            self._contrasts.append(tested - tested.mean(axis=1, keepdims=True))
        self.keys = grid.keys

    def __call__(
        self, prior: CoefficientPrior, times_covariance: Callable[[Array], Array]
    ) -> list[float]:
        """Given the coefficients' prior, and products with their covariance given the data."""
        heritabilities = []
        for contrasts in self._contrasts:
            before = heritable = 0.0
            for places, between in zip(prior.places, prior.covariances, strict=True):
                of_term = contrasts[places]
                variance = np.vdot(np.tensordot(between, of_term, 1), of_term)
                averaged = of_term.any(axis=(1, 2))
                before += variance
                heritable += variance * _shared_by_sites(between[np.ix_(averaged, averaged)])
            if before == 0:  # one level has no differences
                heritabilities.append(np.nan)
                continue
            reliability = 1 - np.vdot(contrasts, times_covariance(contrasts)) / before
            heritabilities.append(float(max(reliability, 0.0) * heritable / before))
        return heritabilities


def _shared_by_sites(between: Array) -> float:
    """The share of an average over sites that is a main effect, and no interaction with them.

    A main effect's variance is the mean covariance of two sites. Scaling the average's reliability
    by this share gives just what (1|gen) + (1|site:gen) does, where that has the same covariance.
    """
    if len(between) < 2:
        return 1.0
    apart = ~np.eye(len(between), dtype=bool)
    return float(np.clip(between[apart].mean() / between.mean(), 0, 1))


def heritability_draws(
    field: RegressionField, factor: str, by: str | None, most: int, progressbar: bool
) -> xr.DataArray:
    problem = field.problem
    heritability, chosen = Heritability(problem, factor, by), field.thinned(most)
    if not exact_is_affordable(problem):
        raise InputError(
            "Heritability needs exact algebra, which is too costly on this grid. Crop it."
        )
    gram_of = ProblemGram(problem)
    acfs = [
        grid.spectral(DrawSolver(site.observed, scale=site.scale).covariance)
        for grid, site in zip(field.grids, problem.sites, strict=True)
    ]

    def of_draw(i: int) -> list[float]:
        prior = field.prior(i)
        _, gram = gram_of([acf(i) for acf in acfs])
        return heritability(prior, Coefficients(gram, prior).times_covariance)

    draws = chosen.ravel().tolist()
    values = list(each(of_draw, draws, "Heritability", progressbar, available_cores()))
    coords: dict[str, Any] = {"chain": field.draws["chain"], "draw": field.draws["draw"][chosen[0]]}
    if by:
        coords[by] = heritability.keys
    shape = list(map(len, coords.values()))
    return xr.DataArray(np.reshape(values, shape), coords, list(coords), "heritability")
