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
from .effects import levels_of
from .of_field_model import RegressionField


class Heritability:
    """Of a factor's random effects: overall, or within each level of `by`."""

    def __init__(self, problem: Problem, factor: str, by: str | None) -> None:
        regression, self._contrasts = problem.regression, {}
        # Within a site its interaction with the factor is genetic too. Overall, it is an error.
        genetic = [
            not g.term.slope and set(g.term.factors[bool(g.sites) :]) in ({factor}, {factor, by})
            for g in regression.groups
        ]
        if not (any(genetic) and problem.family.gaussian):
            raise InputError(
                f"Heritability needs a Gaussian response, and random effects of {factor}: write "
                f"(1|{factor}) in the formula."
            )
        for key, levels in levels_of(problem, factor, by).items():
            parts = regression.by_group(np.nan_to_num(levels.weights[levels.plots > 0]).T)
            weights = np.concatenate(
                [part * kept for part, kept in zip(parts, [0, *genetic], strict=True)]
            )
            weights = regression.to_coordinates(weights)
            self._contrasts[key] = weights - weights.mean(axis=1, keepdims=True)
        self.keys = list(self._contrasts)

    def __call__(
        self, prior: CoefficientPrior, times_covariance: Callable[[Array], Array]
    ) -> list[float]:
        """Given the coefficients' prior, and products with their covariance given the data."""
        found = []
        for contrasts in self._contrasts.values():
            pairs = zip(prior.places, prior.covariances, strict=True)
            before = sum(
                np.vdot(np.tensordot(c, contrasts[at], 1), contrasts[at]) for at, c in pairs
            )
            found.append(float(1 - np.vdot(contrasts, times_covariance(contrasts)) / before))
        return found


def heritability_draws(
    field: RegressionField, factor: str, by: str | None, most: int, shown: Any
) -> xr.DataArray:
    problem = field.problem
    heritability, chosen = Heritability(problem, factor, by), field.thinned(most)
    if not exact_is_affordable(problem):
        raise InputError(
            "Heritability needs exact algebra, which is too costly on this grid. Crop it."
        )
    gram, acfs = (
        ProblemGram(problem),
        [g.spectral(DrawSolver(g.observed).covariance) for g in field.grids],
    )

    def one(i: int) -> list[float]:
        prior = field.prior(i)
        given = Coefficients(gram([acf(i)[0] for acf in acfs])[1], prior)
        return heritability(prior, given.times_covariance)

    values = list(each(one, chosen.ravel().tolist(), "Heritability", shown, available_cores()))
    coords = {"chain": field.draws["chain"], "draw": field.draws["draw"][chosen[0]]}
    coords |= {by: heritability.keys} if by else {}  # type: ignore[dict-item]
    shape = list(map(len, coords.values()))
    return xr.DataArray(np.reshape(values, shape), coords, list(coords), "heritability")
