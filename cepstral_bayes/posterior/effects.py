"""Adjusted means of a factor's levels, and contrasts among them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..problem.advice import own_columns, warn_if_disconnected
from ..regression.design import level_labels, some
from ..regression.formula import GroupTerm
from ..regression.sites import Site
from ..solvers.algebra import Array
from .of_field_model import RegressionField
from .prediction import require_probability


def _averages(sites: list[Site], records: pd.DataFrame, count: int) -> Any:
    """The offset and regressors, summed and over `count`, were each record sown everywhere."""
    design = sites[0].design
    cells = pd.concat([site.cells[site.observed.ravel()] for site in sites], ignore_index=True)
    # Cells that differ only in what is sown need be worked out once.
    distinct = cells.assign(**dict.fromkeys(records, 0)).value_counts(sort=False, dropna=False)
    distinct = distinct[distinct > 0]
    table, shares = distinct.index.to_frame(index=False), distinct.to_numpy() / count

    def average(i: int) -> Array:
        sown = table.assign(
            **{name: values.iloc[[i] * len(table)].array for name, values in records.items()}
        )
        parts = [design.offset(sown)[None] @ shares, design.fixed_matrix(sown) @ shares]
        for term, levels in design.levels.items():
            codes = pd.Index(levels).get_indexer(pd.Index(level_labels(term, sown)))
            weights = design.loading(term, sown) * shares
            parts.append(np.bincount(codes + 1, weights, len(levels) + 1)[1:])
        return np.concatenate(parts)

    return np.array([average(i) for i in range(len(records))])


def level_draws(field: RegressionField, factor: str) -> xr.DataArray:
    """Draws of the regression mean over the observed cells, with `factor` set to each level."""
    problem, posterior, design = field.problem, field.draws, field.problem.design
    factors = design.factors
    if factor not in factors:
        raise InputError(
            f"{factor!r} is not a factor of this model, which has {factors or 'none'}. Write a "
            f"numeric column as C({factor}) or (1|{factor}) to make it one."
        )
    cells = pd.concat([site.cells[site.observed.ravel()] for site in problem.sites])
    everywhere = (
        cells if factor in design.categories else pd.concat([s.cells for s in problem.sites])
    )
    own = own_columns(problem, factor)
    warn_if_disconnected(problem, factor)
    # A level's record: the first value that it has in each of its own columns.
    records = (
        everywhere[[factor, *own]].groupby(factor, sort=False, observed=True).first().reset_index()
    )
    labels = level_labels(GroupTerm((factor,)), records)
    # A fit saved in format 1 has a design for each site.
    by_design: dict[int, list[Site]] = {}
    for site in problem.sites:
        by_design.setdefault(id(site.design), []).append(site)
    averages: Any = sum(_averages(sites, records, problem.count) for sites in by_design.values())
    means = field.coefficients @ averages[:, 1:].T + averages[:, 0] * problem.family.gaussian
    coords = {name: posterior[name] for name in ("chain", "draw")}
    coords[factor] = labels.to_numpy(dtype=object)
    return xr.DataArray(
        means.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1), coords, list(coords)
    )


def summarise(means: xr.DataArray, prob: float, best: str) -> pd.DataFrame:
    if best not in ("highest", "lowest"):
        raise InputError(f'best must be "highest" or "lowest"; got {best!r}.')
    draws = means.values.reshape(-1, means.shape[-1])
    lower, upper = np.quantile(draws, require_probability(prob), axis=0)
    # A level whose own term was never observed has no mean.
    winners = np.nanargmax(draws if best == "highest" else -draws, axis=1)
    table = pd.DataFrame(
        {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper},
        index=means.get_index(means.dims[-1]),
    )
    ranks = table["mean"].rank(ascending=best == "lowest", method="first", na_option="bottom")
    table["rank"] = ranks.astype(int)
    table["prob_best"] = np.bincount(winners, minlength=len(table)) / len(draws)
    return table.sort_values("rank")


def contrast(means: xr.DataArray, weights: Mapping[Any, float]) -> xr.DataArray:
    factor = means.dims[-1]
    levels = means[factor].values.tolist()
    if not isinstance(weights, Mapping) or not weights:
        raise InputError(
            f'weights must be a dict such as {{"{levels[0]}": 1, "{levels[-1]}": -1}}.'
        )
    if unknown := [level for level in weights if str(level) not in levels]:
        raise InputError(f"{factor} has no level {some(unknown)}; it has {some(levels, 12)}.")
    parts = [
        weight * means.sel({factor: str(level)}, drop=True) for level, weight in weights.items()
    ]
    return sum(parts[1:], parts[0]).rename("contrast")
