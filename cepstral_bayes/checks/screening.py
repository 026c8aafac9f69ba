"""The mixed model by which single plots are judged."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array
from ..posterior.fitted import FittedField, FittedGrid
from ..posterior.of_field_model import RegressionField
from ..regression.design import Design
from ..regression.labels import level_labels

# A level's own plots can outvote a wrong one only if there are this many.
_ENOUGH_PLOTS = 3
# Fewer levels than this say too little of how far from the others one may lie.
_FEWEST_LEVELS = 5
# With fewer residual degrees of freedom, one typo can set a point estimate's correlations at will.
_ENOUGH_FREEDOM = 30


class MixedModel(NamedTuple):
    """A response with its fixed and random regressors.

    `response`, `fixed` and each group are (columns, observed cells), with the sites end to end.
    """

    response: Array
    fixed: Array
    precision: Array  # of each fixed coefficient's prior
    groups: list[Array]  # each has independent effects, of a variance to be estimated


def mixed_model(field: FittedField, draws: list[int]) -> MixedModel:
    """Build the mixed model for screening. Only a formula's model gets random terms."""
    if not isinstance(field, RegressionField):
        fields, precision = field.linear_part(draws)
        columns = _observed(field, fields)
        return MixedModel(columns[:1], columns[1:], np.diag(precision), [])
    problem = field.problem
    regression = field.problem.regression
    columns = _observed(field, [regression.fields(site) for site in problem.sites])
    regressors = columns[1:]
    groups = []
    for places in regression.places:
        by_site = list(regressors[places])
        groups += by_site
        if len(by_site) > 1:
            # A wrong value spoils the correlations between sites. A common effect stands for them.
            groups.append(np.sum(by_site, axis=0))
    model = MixedModel(columns[:1], regressors[: len(regression.terms)], regression.sds**-2, groups)
    cells = pd.concat([site.cells[site.observed.ravel()] for site in problem.sites])
    for factors in _fixed_factors(problem.design):
        model = _random_if_scarce(model, factors, cells.reset_index(drop=True))
    return model._replace(groups=[group for group in model.groups if group.any()])


def covariance(field: FittedField, grid: FittedGrid, draws: list[int]) -> Array:
    """The field's covariance averaged over the draws, in the form that its solver takes.

    A point estimate from few plots gets some white noise added, because one typo may have distorted
    its correlations.
    """
    mean = np.mean([grid.covariance(i) for i in draws], axis=0)
    if not isinstance(field, RegressionField) or grid.draw_solver.torus:
        return mean
    freedom = field.count - len(field.problem.design.terms)
    if field.parameters.size and field.is_point and freedom < _ENOUGH_FREEDOM:
        # What is common to all plots goes to the intercept, however large it is.
        varying = mean.max() - mean.mean()
        mean[np.unravel_index(mean.argmax(), mean.shape)] += varying * (
            1 - freedom / _ENOUGH_FREEDOM
        )
    return mean


def _observed(field: FittedField, fields: list[Array]) -> Array:
    pairs = zip(field.grids, fields, strict=True)
    return np.hstack([columns[:, grid.observed] for grid, columns in pairs])


def _fixed_factors(design: Design) -> list[tuple[str, ...]]:
    """The factors of each fixed term that consists of factors only, with interactions first."""
    terms = [tuple(sorted(term.columns)) for term in design.fixed_terms]
    of_factors = [term for term in terms if term and set(term) <= set(design.categories)]
    return sorted(dict.fromkeys(of_factors), key=len, reverse=True)


def _levels(factors: tuple[str, ...], cells: pd.DataFrame) -> np.ndarray:
    codes, _ = pd.factorize(level_labels(factors, cells), use_na_sentinel=False)
    return codes


def _constant_within(columns: Array, levels: np.ndarray) -> np.ndarray:
    """Which of the columns (columns, cells) are constant within every level."""
    _, first_plots = np.unique(levels, return_index=True)
    return np.isclose(columns, columns[:, first_plots[levels]], atol=0).all(axis=1)


def _random_if_scarce(
    model: MixedModel, factors: tuple[str, ...], cells: pd.DataFrame
) -> MixedModel:
    """Make a fixed term random, if some level has too few plots to judge one another.

    A fixed level fits its only plot exactly, and cannot tell which of two plots is wrong. As a
    random effect, it is judged by the spread of the other levels too.
    """
    levels = _levels(factors, cells)
    plots = np.bincount(levels)
    if len(plots) < _FEWEST_LEVELS or plots.min() >= _ENOUGH_PLOTS:
        return model
    of_term = _constant_within(model.fixed, levels)
    if len(factors) > 1:  # an interaction's main effects stay
        for fewer in combinations(factors, len(factors) - 1):
            of_term &= ~_constant_within(model.fixed, _levels(fewer, cells))
    fixed = model.fixed[~of_term]
    precision = model.precision[~of_term]
    if not (np.ptp(fixed, axis=1) == 0).any():
        fixed = np.vstack([fixed, np.ones(len(levels))])
        precision = np.append(precision, 0.0)
    effects = np.eye(len(plots))[:, levels]
    return MixedModel(model.response, fixed, precision, [*model.groups, effects])
