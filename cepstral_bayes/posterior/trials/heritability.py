"""The heritability of Cullis, Smith and Coombes (2006, JABES 11:381).

It is one less the mean variance of a difference between predicted effects, over its prior variance.
The effects are those of the table of means, by the same weights. A difference that rests on a fixed
effect has no prior variance, so only the differences that are free of those count.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from ...arrays import Array
from ...errors import DataWarning, InputError, warn
from ...inference.coefficients import Coefficients
from ...inference.draw_solver import DrawSolver
from ...inference.likelihoods import exact_is_affordable
from ...inference.targets.formula import FormulaTarget
from ...problem.ownership import Names
from ...problem.problem import Problem
from ...progress import available_cores, each
from ...regression.groups import Grouping
from ...regression.labels import some
from ...regression.priors import CoefficientPrior
from ..of_field_model import RegressionField
from .levels import levels_of, reference_grid, treatment_of_columns
from .reference_grid import ReferenceGrid

_ROUNDING = 1e-9  # as a share of a weight


class Heritability:
    """Of a factor's random effects: overall, or within each level of `by`.

    The interaction with the sites counts as it does in the means: in full within a site, and
    overall by its average over the trial's sites. `at_new_sites` it is an error.
    """

    def __init__(
        self,
        problem: Problem,
        factor: str,
        by: str | None,
        own: Names | None,
        at_new_sites: bool = False,
    ) -> None:
        regression = problem.regression
        # A model without a heritability is refused before any warning about its means.
        is_random = any(factor in group.factors for group in regression.groups)
        if factor in problem.design.factors and (
            factor in problem.design.categories or not (is_random and problem.family.gaussian)
        ):
            raise _no_heritability(factor)
        self.grid = grid = reference_grid(problem, factor, by, own)
        self.keys = grid.keys
        self._at_new_sites = at_new_sites
        self._contrasts = []
        self._unsown = []  # for each group term, the products (site, site) of unsown weights
        has_effects = False
        for levels in levels_of(grid).values():
            tested = levels.known & (levels.plots > 0)
            fixed, *groups = regression.by_group(levels.weights[tested].T)
            parts = [np.zeros_like(fixed)]
            unsown = []
            for group, weights, absent in zip(
                regression.groups, groups, levels.unsown, strict=True
            ):
                counts = not (at_new_sites and _is_interaction_with_sites(grid, group))
                parts.append(weights * counts)
                unsown.append(np.moveaxis(absent[tested], 0, -1) * counts)
                has_effects |= factor in group.factors and bool(parts[-1].any())
            basis = _fixed_directions(np.vstack([fixed, levels.departures[tested].T]))
            effects = regression.to_coordinates(np.concatenate(parts))
            contrasts = effects - effects @ basis @ basis.T
            contrasts[np.abs(contrasts) < _ROUNDING * np.abs(effects).max(initial=0)] = 0.0
            self._contrasts.append(contrasts)
            centred = [weights - weights @ basis @ basis.T for weights in unsown]
            self._unsown.append([np.tensordot(part, part, ((1, 2), (1, 2))) for part in centred])
        if not has_effects:
            raise _no_heritability(factor)
        if own is None:
            _warn_if_within_fixed_groups(grid)

    def __call__(
        self, prior: CoefficientPrior, times_covariance: Callable[[Array], Array]
    ) -> list[float]:
        """Given the coefficients' prior, and products with their covariance given the data.

        The data say nothing of a combination that was never sown. New sites keep only the main
        effect, which has a share s of the variance of an average a over correlated sites. It is
        s a plus a part of variance s (1 - s) var(a), of which the data say nothing either.
        """
        heritabilities = []
        for contrasts, unsown in zip(self._contrasts, self._unsown, strict=True):
            heritable = contrasts.copy()
            unseen = sum(map(np.vdot, prior.covariances, unsown))
            before = unseen
            for places, between in zip(prior.places, prior.covariances, strict=True):
                of_term = contrasts[places]
                variance = np.vdot(np.tensordot(between, of_term, 1), of_term)
                share = 1.0
                if self._at_new_sites:
                    averaged = of_term.any(axis=(1, 2))
                    share = _shared_by_sites(between[np.ix_(averaged, averaged)])
                heritable[places] *= share
                before += share * variance
                unseen += share * (1 - share) * variance
            if before == 0:  # either no two levels can be compared, or nothing is inherited
                heritabilities.append(0.0 if contrasts.any() else np.nan)
                continue
            after = np.vdot(heritable, times_covariance(heritable)) + unseen
            heritabilities.append(float(max(1 - after / before, 0.0)))
        return heritabilities


def _no_heritability(factor: str) -> InputError:
    return InputError(
        f"Heritability needs a Gaussian response, and random effects of {factor} in place "
        f"of fixed ones: write (1|{factor}) in the formula."
    )


def _is_interaction_with_sites(grid: ReferenceGrid, group: Grouping) -> bool:
    """Whether a mean averages this term over the sites. At other sites it would be another."""
    return any(name in grid.site_columns and name not in grid.targets for name in group.factors)


def _fixed_directions(weights: Array) -> Array:
    """An orthonormal basis (level, direction) of what fixed weights (column, level) can explain."""
    centred = weights - weights.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1)
    varies = lengths > _ROUNDING * np.linalg.norm(weights, axis=1)
    constant = np.ones((1, weights.shape[1]))
    return linalg.orth(np.vstack([constant, centred[varies] / lengths[varies, None]]).T, _ROUNDING)


def _warn_if_within_fixed_groups(grid: ReferenceGrid) -> None:
    """Fixed checks need no warning: they leave one group, the new lines, as a breeder expects."""
    fixed = [name for name in grid.factor_columns[1:] if name in grid.design.inputs]
    if not fixed:
        return
    sizes = grid.plots.drop_duplicates(grid.factor)[fixed].value_counts()
    if (sizes > 1).sum() != 1 or len(sizes) > sizes.max():
        warn(
            f"The means of {grid.factor} include the fixed effects of {some(fixed)}, which have no "
            "variance. So the heritability is of the differences that are left after them, while "
            "the SED is of all. Make them random to count them, or give own= (--own) to confirm.",
            DataWarning,
        )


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
    field: RegressionField,
    factor: str,
    by: str | None,
    own: Names | None,
    most: int,
    progressbar: bool,
    at_new_sites: bool = False,
) -> xr.DataArray:
    problem = field.problem
    heritability = Heritability(problem, factor, by, own, at_new_sites)
    chosen = field.thinned(most)
    target = FormulaTarget(problem)
    if not exact_is_affordable(target):
        raise InputError(
            "Heritability needs exact algebra, which is too costly on this grid. Crop it."
        )
    gram_of = target.exact_gram()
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
    columns = treatment_of_columns(heritability.grid)
    attrs = {name: columns[name] for name in ("adjusted_for", "own")}
    shape = list(map(len, coords.values()))
    return xr.DataArray(np.reshape(values, shape), coords, list(coords), "heritability", attrs)
