"""Adjusted means of a factor's levels, and the table that a breeder reads."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..errors import InputError
from ..problem.advice import own_columns, warn_if_disconnected
from ..problem.problem import Problem
from ..regression.labels import label_of, level_labels, some
from ..regression.sites import Site
from ..solvers.algebra import Array
from .of_field_model import RegressionField
from .prediction import require_probability

_RECORDS_AT_ONCE = 20_000


@dataclass(frozen=True)
class Levels:
    """A factor's adjusted means, over all cells or those of one site, as sums of coefficients."""

    labels: pd.Index
    plots: np.ndarray  # with a response
    offsets: Array
    weights: Array  # (level, column of the design)


def _averages(sites: list[Site], cells: pd.DataFrame, records: pd.DataFrame) -> Array:
    """The offset and regressors summed over `cells`, were each record sown in all of them."""
    design = sites[0].design
    # Cells that differ only in what is sown need be worked out once.
    distinct = cells.assign(**dict.fromkeys(records, 0)).value_counts(sort=False, dropna=False)
    distinct = distinct[distinct > 0]
    table, counts, parts = distinct.index.to_frame(index=False), distinct.to_numpy(), []
    for some_records in np.array_split(
        np.arange(len(records)), 1 + len(records) * len(table) // _RECORDS_AT_ONCE
    ):
        record, cell = (i.ravel() for i in np.indices((len(some_records), len(table))))
        own = {name: values.array[some_records[record]] for name, values in records.items()}
        sown = table.iloc[cell].reset_index(drop=True).assign(**own)
        fixed = np.vstack([design.offset(sown), design.fixed_matrix(sown)])
        sums = [(fixed.reshape(len(fixed), -1, len(table)) @ counts).T]
        for term, levels in design.levels.items():
            codes = pd.Index(levels).get_indexer(pd.Index(level_labels(term.factors, sown)))
            weights = np.zeros((len(some_records), len(levels) + 1))
            np.add.at(weights, (record, codes), design.loading(term, sown) * counts[cell])
            sums.append(weights[:, :-1])
        parts.append(np.hstack(sums))
    return np.vstack(parts)


def levels_of(problem: Problem, factor: str, by: str | None = None) -> dict[str | None, Levels]:
    """For each level of `by`, or under None for the whole trial."""
    design, known = problem.design, [*problem.design.factors, *problem.site_columns]
    if factor not in design.factors:
        raise InputError(
            f"{factor!r} is not a factor of this model, which has {design.factors or 'none'}. "
            f"Write a numeric column as C({factor}) or (1|{factor}) to make it one."
        )
    if by == factor or by not in (None, *known, *["site"] * bool(problem.site_columns)):
        raise InputError(
            f"by must be another of the model's factors or sites, {known}; got {by!r}."
        )
    warn_if_disconnected(problem, factor)
    columns = [factor, *(name for name in own_columns(problem, factor) if name != by)]
    everywhere = pd.concat([site.cells[columns] for site in problem.sites])
    # A level's record: the first value that it has in each of its own columns.
    records = everywhere.groupby(factor, sort=False, observed=True).first().reset_index()
    labels = list(level_labels((factor,), records))
    related = [
        g
        for g in design.groups.values()
        if g.kinship and g.term.factors[bool(g.sites) :] == (factor,)
    ]
    if related and factor not in design.inputs:
        labels = list(dict.fromkeys([*labels, *related[0].levels]))
        records = records.reindex(range(len(labels))).assign(**{factor: labels})
    index = pd.Index(labels, name=factor, dtype=object)
    # A fit saved in format 1 has a design for each site.
    parts: dict[Any, dict[int, list[tuple[Site, pd.DataFrame]]]] = {}
    for site in problem.sites:
        cells = site.cells[site.observed.ravel()]
        keys = (
            level_labels((by,), cells)
            if by and by in cells
            else pd.Series(by and site.name, cells.index)
        )
        for key, members in cells.groupby(keys.astype(object).fillna("").to_numpy()):
            parts.setdefault(key or None, {}).setdefault(id(site.design), []).append(
                (site, members)
            )
    found = {}
    for key, by_design in parts.items():
        pooled = [
            ([s for s, _ in pairs], pd.concat([c for _, c in pairs]))
            for pairs in by_design.values()
        ]
        sown = pd.concat([level_labels((factor,), cells) for _, cells in pooled])
        averages = np.sum([_averages(*one, records) for one in pooled], axis=0) / len(sown)
        plots = sown.value_counts().reindex(index, fill_value=0).to_numpy()
        found[key] = Levels(index, plots, averages[:, 0] * problem.family.gaussian, averages[:, 1:])
    return found


def level_draws(field: RegressionField, levels: Levels) -> Array:
    return field.coefficients @ levels.weights.T + levels.offsets


def mean_variance_of_differences(covariance: Array) -> float:
    count = len(covariance)
    return (
        float(2 * (np.trace(covariance) - covariance.sum() / count) / (count - 1))
        if count > 1
        else np.nan
    )


def level_table(
    levels: Levels,
    draws: Array,
    prob: float,
    best: str,
    checks: Any,
    normal: tuple[Array, Array] | None = None,
) -> pd.DataFrame:
    """From draws of the means, and if they are `normal` their exact mean and covariance."""
    if best not in ("highest", "lowest"):
        raise InputError(f'best must be "highest" or "lowest"; got {best!r}.')
    mean, covariance = normal or (draws.mean(axis=0), np.atleast_2d(np.cov(draws.T, bias=True)))
    sd, ends = np.sqrt(np.maximum(np.diag(covariance), 0)), require_probability(prob)
    lower, upper = (
        mean + special.ndtri(ends)[:, None] * sd if normal else np.quantile(draws, ends, axis=0)
    )
    table = pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper}, levels.labels)
    ranks = table["mean"].rank(ascending=best == "lowest", method="first", na_option="bottom")
    # A level with no response has no mean, unless it is drawn from a prior.
    winners = np.nanargmax(draws if best == "highest" else -draws, axis=1)
    tested = (levels.plots > 0) & np.isfinite(mean)
    base = tested if checks is None else _places(levels.labels, checks, np.isfinite(mean))
    with_base = covariance[:, base].mean(axis=1)
    table = table.assign(
        rank=ranks.astype(int),
        prob_best=np.bincount(winners, minlength=len(table)) / len(draws),
        plots=levels.plots,
        difference=mean - mean[base].mean(),
        difference_sd=np.sqrt(np.maximum(sd**2 - 2 * with_base + with_base[base].mean(), 0)),
    )
    table.attrs["sed"] = float(
        np.sqrt(mean_variance_of_differences(covariance[np.ix_(tested, tested)]))
    )
    return table.sort_values("rank")


def _places(labels: pd.Index, names: Any, usable: Any = True) -> np.ndarray:
    names = [
        label_of(n)
        for n in (names if np.iterable(names) and not isinstance(names, str) else [names])
    ]
    if unknown := [
        name for name in names if name not in labels[usable & np.ones(len(labels), bool)]
    ] or ["none"] * (not names):
        raise InputError(
            f"{labels.name} has no level {some(unknown)} with a mean; it has {some(labels, 12)}."
        )
    return labels.get_indexer(pd.Index(names))


def stacked(tables: Mapping[Any, pd.DataFrame], by: str | None) -> pd.DataFrame:
    """One table as it is; or those of `by`'s levels, with an average SED for each."""
    if by is None:
        return tables[None]
    table = pd.concat(tables, names=[by])
    table.attrs = {"sed": {key: one.attrs["sed"] for key, one in tables.items()}}
    return table


def contrast(field: RegressionField, factor: str, weights: Mapping[Any, float]) -> xr.DataArray:
    levels = levels_of(field.problem, factor)[None]
    if not isinstance(weights, Mapping) or not weights:
        first, last = levels.labels[[0, -1]]
        raise InputError(f'weights must be a dict such as {{"{first}": 1, "{last}": -1}}.')
    places = _places(levels.labels, list(weights), np.isfinite(levels.weights).all(axis=1))
    values = level_draws(field, levels)[:, places] @ np.array(list(weights.values()), float)
    coords = {name: field.draws[name] for name in ("chain", "draw")}
    return xr.DataArray(values.reshape(field.chains, -1), coords, list(coords), "contrast")
