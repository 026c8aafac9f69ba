"""Adjusted means of a factor's levels, and contrasts among them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..solvers.algebra import Array
from .design import level_labels, some
from .draws import flat, require_fit
from .formula import GroupTerm
from .prediction import require_probability
from .problem import Problem


def level_draws(problem: Problem, idata: xr.DataTree, factor: str) -> xr.DataArray:
    """Draws of the regression mean over the observed cells, with `factor` set to each level."""
    design = problem.design
    posterior = require_fit(problem, idata)
    factors = design.factors
    if factor not in factors:
        raise InputError(
            f"{factor!r} is not a factor of this model, which has {factors or 'none'}. Write a "
            f"numeric column as C({factor}) or (1|{factor}) to make it one."
        )
    cells = pd.concat(
        [site.cells[site.observed.ravel()] for site in problem.sites], ignore_index=True
    )
    everywhere = (
        cells if factor in design.categories else pd.concat([s.cells for s in problem.sites])
    )
    values = everywhere[factor].dropna().drop_duplicates().reset_index(drop=True)
    labels = level_labels(GroupTerm((factor,)), values.to_frame())
    # Cells that differ only in the factor need be worked out once.
    distinct = cells.assign(**{factor: values.iloc[0]}).value_counts(
        sort=False, dropna=False, normalize=True
    )
    distinct = distinct[distinct > 0]
    table, shares = distinct.index.to_frame(index=False), distinct.to_numpy()

    def average(value: Any) -> Array:
        planted = table.assign(**{factor: value})
        parts = [design.fixed_matrix(planted) @ shares]
        for term, levels in design.levels.items():
            codes = pd.Index(levels).get_indexer(pd.Index(level_labels(term, planted)))
            parts.append(
                np.bincount(codes + 1, design.loading(term, planted) * shares, len(levels) + 1)[1:]
            )
        return np.concatenate(parts)

    coefficients = flat(posterior, ["beta", *design.effects])
    means = coefficients @ np.array([average(value) for value in values]).T
    if problem.family.gaussian:
        means += design.offset(cells).mean()
    coords = {
        "chain": posterior["chain"],
        "draw": posterior["draw"],
        factor: labels.to_numpy(dtype=object),
    }
    return xr.DataArray(
        means.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1), coords, list(coords)
    )


def summarise(means: xr.DataArray, prob: float, best: str) -> pd.DataFrame:
    if best not in ("highest", "lowest"):
        raise InputError(f'best must be "highest" or "lowest"; got {best!r}.')
    draws = means.values.reshape(-1, means.shape[-1])
    lower, upper = np.quantile(draws, require_probability(prob), axis=0)
    winners = draws.argmax(axis=1) if best == "highest" else draws.argmin(axis=1)
    table = pd.DataFrame(
        {"mean": draws.mean(axis=0), "sd": draws.std(axis=0), "lower": lower, "upper": upper},
        index=means.get_index(means.dims[-1]),
    )
    table["rank"] = table["mean"].rank(ascending=best == "lowest", method="first").astype(int)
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
