"""Adjusted means in a posterior, and the table that a breeder reads."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ...arrays import Array
from ...errors import DataWarning, InputError, warn
from ...problem.ownership import Names
from ...regression.families import Conditions
from ...regression.labels import label_of, some
from ..of_field_model import RegressionField
from ..prediction import require_probability
from .field_average import field_average_draws
from .levels import Levels, levels_of, reference_grid, treatment_of_columns, warn_if_not_predicted
from .reference_grid import ReferenceGrid


class Means(NamedTuple):
    """The distribution of some levels' means. Of one that is not estimable, only as fitted."""

    mean: Array
    covariance: Array
    draws: Array  # (draw, level)
    normal: bool  # whether intervals come from the moments, rather than the draws


def require_table_options(prob: float, best: str) -> None:
    require_probability(prob)
    if best not in ("highest", "lowest"):
        raise InputError(f'best must be "highest" or "lowest"; got {best!r}.')


def _level_draws(field: RegressionField, levels: Levels) -> Array:
    """(draw, level), without the field's average."""
    draws = field.coefficients @ np.nan_to_num(levels.weights).T + np.nan_to_num(levels.offsets)
    for position, weights in enumerate(levels.unsown):
        if not weights.size:
            continue
        between = np.array([field.prior(i).covariances[position] for i in range(len(field))])
        white = np.random.default_rng([0, position]).standard_normal(
            (len(field), *weights.shape[1:])
        )
        effects = matrix_root(between) @ white
        draws += np.tensordot(effects - effects.mean(axis=0), weights, ((1, 2), (1, 2)))
    return draws


def matrix_root(covariance: Array) -> Array:
    """R with R R' the covariance, which may be singular; likewise for a stack of them."""
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0))[..., None, :]


def adjusted_means(
    field: RegressionField,
    factor: str,
    by: str | None,
    own: Names | None,
    checks: Any,
    prob: float,
    best: str,
) -> pd.DataFrame:
    require_table_options(prob, best)
    grid = reference_grid(field.problem, factor, by, own)
    levels = levels_of(grid)
    means = {}
    field_averages = field_average_draws(field)
    for key, within in levels.items():
        draws = _level_draws(field, within) + field_averages @ within.sites.T
        covariance = np.atleast_2d(np.cov(draws.T, bias=True))
        means[key] = Means(draws.mean(axis=0), covariance, draws, normal=False)
    table = means_table(grid, levels, means, by, checks, prob, best)
    if field.family.link != "identity":
        expected = {
            key: pd.Series(_expected_response(field, level_means.draws), levels[key].labels)
            for key, level_means in means.items()
        }
        by_row = expected[None] if by is None else pd.concat(expected)
        table["expected"] = by_row.reindex(table.index).where(table["mean"].notna())
    return table


def _expected_response(field: RegressionField, predictors: Array) -> Array:
    """The posterior mean of the response's mean at predictors (draw, level), for one trial."""
    ones = np.ones(predictors.shape[1])
    means = [
        field.family.moments(predictor, Conditions(ones, ones, field.family_parameters(i)))[0]
        for i, predictor in enumerate(predictors)
    ]
    return np.mean(means, axis=0)


def means_table(
    grid: ReferenceGrid,
    levels: Mapping[Any, Levels],
    means: Mapping[Any, Means],
    by: str | None,
    checks: Any,
    prob: float,
    best: str,
) -> pd.DataFrame:
    """One table; or those of `by`'s levels, one under another, with an average SED for each."""
    _warn_if_not_estimable(levels)
    warn_if_not_predicted(grid, next(iter(levels.values())))
    check_places = None if checks is None else _usable_checks(levels, checks)
    tables = {key: _table(levels[key], means[key], check_places, prob, best) for key in levels}
    if by is None:
        table = tables[None]
    else:
        table = pd.concat(tables, names=[by])
        table.attrs = {"sed": {key: part.attrs["sed"] for key, part in tables.items()}}
    table.attrs |= treatment_of_columns(grid)
    return table


def _usable_checks(levels: Mapping[Any, Levels], checks: Any) -> np.ndarray:
    """The places of the checks that have a mean.

    A check that lacks one within one level of `by` leaves only that table without a base.
    """
    labels = next(iter(levels.values())).labels
    places = np.unique(_places(labels, checks, np.ones(len(labels), bool)))
    known = np.any([within.known for within in levels.values()], axis=0)
    usable = places[known[places]]
    lacking = some(labels[places[~known[places]]])
    if not len(usable):
        raise InputError(
            f"{labels.name} has no level {lacking} with a mean, so there is nothing to take "
            "differences from. Name a check that has a response."
        )
    if lacking:
        warn(
            f"The check {lacking} has no plot with a response, and so no mean. The differences "
            f"are from {some(labels[usable])} alone.",
            DataWarning,
        )
    return usable


def _warn_if_not_estimable(levels: Mapping[Any, Levels]) -> None:
    lacking = [
        label if key is None else f"{label} at {key}"
        for key, within in levels.items()
        for label in within.labels[within.known & ~within.estimable]
    ]
    if lacking:
        factor = next(iter(levels.values())).labels.name
        warn(
            f"The mean of {factor} is not estimable for {some(lacking)}, and is NaN: it needs a "
            "combination of fixed factors that has no plot. Differences are given where they can "
            "be. To predict the rest, drop the interaction or make it random, as in (1|a:b).",
            DataWarning,
        )


def _base(levels: Levels, checks: np.ndarray | None) -> np.ndarray:
    """The levels that differences are from: all of one class, or none."""
    if checks is not None:
        classes = np.unique(levels.classes[checks])
        return checks if len(classes) == 1 and classes[0] >= 0 else checks[:0]
    if levels.estimable.any():
        return np.flatnonzero(levels.estimable & (levels.plots > 0))
    sizes = np.bincount(levels.classes[levels.known], minlength=1)
    largest = (levels.classes == sizes.argmax()) & (sizes.max() > 1)
    return np.flatnonzero(largest & (levels.plots > 0))


def _ranked(levels: Levels, base: np.ndarray) -> np.ndarray:
    """The levels with estimable means, or failing that those that have differences."""
    if levels.estimable.any() or not len(base):
        return levels.estimable
    return levels.classes == levels.classes[base[0]]


def _table(
    levels: Levels, means: Means, checks: np.ndarray | None, prob: float, best: str
) -> pd.DataFrame:
    variances = np.diag(means.covariance)
    ends = require_probability(prob)
    sd = np.sqrt(np.maximum(variances, 0))
    if means.normal:
        lower, upper = means.mean + special.ndtri(ends)[:, None] * sd
    else:
        lower, upper = np.quantile(means.draws, ends, axis=0)
    columns = {"mean": means.mean, "sd": sd, "lower": lower, "upper": upper}
    table = pd.DataFrame(columns, levels.labels)
    table.loc[~levels.estimable] = np.nan

    base = _base(levels, checks)
    ranked = _ranked(levels, base)
    sign = 1 if best == "highest" else -1
    merits = pd.Series(np.where(ranked, sign * means.mean, np.nan), levels.labels)
    # A level with no data comes last. One that has data, but cannot be compared, has no rank.
    ranks = merits[ranked | ~levels.known].rank(ascending=False, method="first", na_option="bottom")
    table["rank"] = ranks.astype(int)
    winners = np.argmax(np.where(ranked, sign * means.draws, -np.inf), axis=1)
    wins = np.where(ranked, np.bincount(winners, minlength=len(table)), 0) / len(winners)
    table["prob_best"] = np.where(levels.known & ~ranked, np.nan, wins)
    table["plots"] = levels.plots

    table["difference"] = table["difference_sd"] = np.nan
    if len(base):
        comparable = levels.classes == levels.classes[base[0]]
        with_base = means.covariance[:, base].mean(axis=1)
        variances = np.maximum(variances - 2 * with_base + with_base[base].mean(), 0)
        table["difference"] = np.where(comparable, means.mean - means.mean[base].mean(), np.nan)
        table["difference_sd"] = np.where(comparable, np.sqrt(variances), np.nan)
    table.attrs["sed"] = _average_sed(levels, means.covariance)
    return table.iloc[np.argsort(table["rank"].to_numpy(), kind="stable")]  # a factor may be "rank"


def _average_sed(levels: Levels, covariance: Array) -> float:
    """The root mean variance of the estimable differences between levels that have plots."""
    tested = levels.known & (levels.plots > 0)
    pairs = np.triu((levels.classes[:, None] == levels.classes) & np.outer(tested, tested), 1)
    if not pairs.any():
        return np.nan
    variances = np.diag(covariance)
    return float(np.sqrt(max((variances[:, None] + variances - 2 * covariance)[pairs].mean(), 0)))


def _places(labels: pd.Index, names: Any, usable: np.ndarray) -> np.ndarray:
    if isinstance(names, str) or not np.iterable(names):
        names = [names]
    names = list(map(label_of, names))
    unknown = [name for name in names if name not in labels[usable]]
    if unknown or not names:
        raise InputError(
            f"{labels.name} has no level {some(unknown) or 'none'} with a mean; it has "
            f"{some(labels, 12)}."
        )
    return labels.get_indexer(pd.Index(names))


def contrast(
    field: RegressionField, factor: str, weights: Mapping[Any, float], own: Names | None
) -> xr.DataArray:
    levels = levels_of(reference_grid(field.problem, factor, None, own))[None]
    if not isinstance(weights, Mapping) or not weights:
        first, last = levels.labels[[0, -1]]
        raise InputError(f'weights must be a dict such as {{"{first}": 1, "{last}": -1}}.')
    places = _places(levels.labels, list(weights), levels.known)
    shares = np.array(list(weights.values()), float)
    departures = levels.departures[places]
    if (np.abs(shares @ departures) > 1e-6 * np.abs(shares) @ np.abs(departures)).any():
        lacking = levels.labels[places][~levels.estimable[places]]
        raise InputError(
            f"This contrast is not estimable: {some(lacking)} needs a combination of fixed factors "
            "that has no plot. Drop the interaction, or make it random, as in (1|a:b)."
        )
    values = _level_draws(field, levels)[:, places] @ shares
    if not np.allclose(sites := shares @ levels.sites[places], 0):
        values += field_average_draws(field) @ sites
    coords = {name: field.draws[name] for name in ("chain", "draw")}
    return xr.DataArray(values.reshape(field.chains, -1), coords, list(coords), "contrast")
