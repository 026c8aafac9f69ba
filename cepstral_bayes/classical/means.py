"""Adjusted means at a point estimate: BLUEs or BLUPs, with the variances taken as known."""

from functools import cached_property

import numpy as np

from ..arrays import Array
from ..posterior.of_field_model import RegressionField, SiteGrid
from ..posterior.trials.effects import Means, matrix_root
from ..posterior.trials.field_average import FieldAverage, field_average, has_field
from ..posterior.trials.levels import Levels

_DRAWS = 10_000  # for each level's chance of being the best


class PlugInMeans:
    """Computes the adjusted means of a set of levels, and the covariance of their errors."""

    def __init__(self, field: RegressionField, errors: Array) -> None:
        """`field` has the estimate as its one draw. `errors` is the covariance of the solution."""
        self._field = field
        self._errors = errors

    @cached_property
    def _field_averages(self) -> list[FieldAverage]:
        if not has_field(self._field.problem):
            return []
        return [field_average(grid, 0) for grid in self._field.grids if isinstance(grid, SiteGrid)]

    def __call__(self, levels: Levels) -> Means:
        """The means L b + offsets, for coefficients b and weights L (levels, coefficients).

        Each site's average field is linear in b, so it is folded into L and the offsets. The
        covariance is L C⁻¹ L', where C⁻¹ is `errors` and L is taken to the solution's coordinates.
        To that are added the variances of the fields' averages, and of the parts of the group
        effects that the data do not reach.
        """
        field = self._field
        regression = self._field.problem.regression
        weights = np.nan_to_num(levels.weights)
        offsets = np.nan_to_num(levels.offsets)
        covariance = np.zeros((len(weights), len(weights)))
        for shares, average in zip(levels.sites.T, self._field_averages, strict=False):
            weights = weights - np.outer(shares, average.slopes)
            offsets = offsets + shares * average.constant
            covariance += np.outer(shares, shares) * average.variance
        mean = weights @ field.coefficients[0] + offsets

        fixed, *groups = regression.by_group(weights.T)
        centred = fixed - np.outer(regression.centres, regression.intercept @ fixed)
        coordinates = regression.to_coordinates(np.concatenate([centred, *groups]))
        covariance += coordinates.T @ self._errors @ coordinates
        for group, sown, unsown, between in zip(
            regression.groups, groups, levels.unsown, field.prior(0).covariances, strict=True
        ):
            covariance += group.untouched(sown.T, between)
            covariance += np.tensordot(between @ unsown, unsown, ((1, 2), (1, 2)))
        white = np.random.default_rng(0).standard_normal((_DRAWS, len(mean)))
        return Means(mean, covariance, mean + white @ matrix_root(covariance).T, normal=True)
