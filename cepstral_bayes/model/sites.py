"""The data of a model, checked and laid out on one grid for each site."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import Grid, locate
from ..errors import DataWarning, InputError
from ..solvers.algebra import Array, Mask
from .design import Design, covariates, evaluate, some
from .families import Family
from .formula import ParsedFormula, columns_used, require_column

_PRESENCE = {
    **dict.fromkeys(("1", "y", "yes", "t", "true", "present", "1.0"), 1.0),
    **dict.fromkeys(("0", "n", "no", "f", "false", "absent", "0.0"), 0.0),
}


@dataclass(frozen=True)
class Site:
    """One grid. Every array ends in (rows, cols), and NaN means unknown."""

    name: str | None
    grid: Grid
    cells: pd.DataFrame  # a record for every cell, in row-major order
    response: Array
    regressors: Array
    offset: Array
    trials: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.response.shape[0], self.response.shape[1]

    @property
    def observed(self) -> Mask:
        return ~np.isnan(self.response)

    def mean(self, coefficients: Array) -> Array:
        return self.offset + np.tensordot(coefficients, self.regressors, axes=1)

    def extended(
        self, design: Design, margin: tuple[int, int], fixed: dict[str, Any], more: Any
    ) -> "Site":
        """The site with unobserved rows and columns round it, and `more` covariates filled in."""
        margins = ((margin[0], margin[0]), (margin[1], margin[1]))
        rows, cols = np.divmod(np.arange(len(self.cells)), self.shape[1])
        grid = replace(self.grid, row_index=rows, col_index=cols).extended(*margins)
        cells = cell_table(self.cells, grid, fixed)
        if more is not None:
            cells = _filled(cells, grid, fixed, pd.DataFrame(more))
        response, trials = (
            np.pad(a, margins, constant_values=np.nan) for a in (self.response, self.trials)
        )
        if np.nanmin(trials) == np.nanmax(trials):
            trials = np.full(trials.shape, np.nanmax(trials))
        return _lay_out(self.name, grid, cells, design, response, trials)


def cell_table(records: pd.DataFrame, grid: Grid, fixed: dict[str, Any]) -> pd.DataFrame:
    """A record for every cell. Where none was given, only its place and `fixed` are known."""
    rows, cols = grid.shape
    places = grid.row_index * cols + grid.col_index
    cells = records.set_axis(pd.Index(places)).reindex(pd.RangeIndex(rows * cols))
    if len(records) == rows * cols:
        return cells
    axes = {"row": ("row", grid.rows), "col": ("col", grid.cols)}
    along = [(name, *axes[axis]) for name, axis in zip(grid.names, axes, strict=True)]
    along += [(name, *axes[name]) for name in axes if name not in grid.names]
    along += [
        (n, entry[0], entry[1]) for n, entry in grid.coords.items() if isinstance(entry, tuple)
    ]
    for name, axis, labels in along:
        values = np.repeat(labels, cols) if axis == "row" else np.tile(labels, rows)
        if name not in cells or not pd.api.types.is_numeric_dtype(records[name]):
            continue
        given = records[name].to_numpy()
        if name in grid.names or np.allclose(
            values[places], given.astype(float), rtol=1e-6, atol=0
        ):
            values = values.astype(np.result_type(values, given))
            values[places] = given
            cells[name] = values
    return cells.assign(**fixed)


def _filled(
    cells: pd.DataFrame, grid: Grid, fixed: dict[str, Any], more: pd.DataFrame
) -> pd.DataFrame:
    """The cells, with unknown covariates taken from the records of `more` that lie on the grid."""
    for name in (*grid.names, *fixed):
        require_column(name, more.columns)
    for name, value in fixed.items():
        more = more[more[name] == value]
    places = []
    for name, labels in zip(grid.names, (grid.rows, grid.cols), strict=True):
        tolerance = 0.05 * abs(labels[-1] - labels[0]) / max(len(labels) - 1, 1)
        places.append(
            pd.Index(labels.astype(float)).get_indexer(
                more[name].astype(float), "nearest", tolerance=tolerance
            )
        )
    if (outside := np.minimum(*places) < 0).any():
        raise InputError(
            f"covariates has records off the grid, at {_where(more, grid.names, outside)}. Raise "
            "extend=."
        )
    more = more.set_axis(pd.Index(places[0] * grid.shape[1] + places[1]))
    if (repeated := more.index.duplicated()).any():
        raise InputError(
            f"covariates has two records at {_where(more, grid.names, repeated)}. Drop one."
        )
    given = more.reindex(cells.index)
    known = {
        name: cells[name].astype(object).fillna(given[name].astype(object)).infer_objects()
        for name in cells
        if name in more
    }
    return cells.assign(**known)


def _lay_out(
    name: Any, grid: Grid, cells: pd.DataFrame, design: Design, response: Array, trials: Array
) -> Site:
    regressors = design.matrix(cells).reshape(-1, *grid.shape)
    return Site(
        name, grid, cells, response, regressors, design.offset(cells).reshape(grid.shape), trials
    )


def _where(table: pd.DataFrame, names: tuple[str, str], bad: Any) -> str:
    """The offending records, by their coordinates."""
    chosen = table.loc[np.asarray(bad), list(names)]
    first = [f"({names[0]} {i}, {names[1]} {j})" for i, j in chosen.head(5).itertuples(index=False)]
    return ", ".join(first) + (f" and {len(chosen) - 5:,} more" if len(chosen) > 5 else "")


def read_response(
    parsed: ParsedFormula, table: pd.DataFrame, names: tuple[str, str], family: Family
) -> Array:
    """The response of each record, NaN for a gap."""
    numeric = {}
    for column in columns_used(f"0 + {parsed.response}", table.columns):
        values = table[column]
        if not pd.api.types.is_numeric_dtype(values):
            text = values.astype(str).str.strip().str.lower()
            read = (
                text.map(_PRESENCE)
                if family.name == "bernoulli"
                else pd.to_numeric(text, errors="coerce")
            )
            if (bad := read.isna() & values.notna()).any():
                raise InputError(
                    f"The response {column!r} is not numeric: it holds "
                    f"{some(values[bad].unique())} at {_where(table, names, bad)}. Mend them, or "
                    'set them to NaN to leave gaps. A yes/no response needs family="bernoulli".'
                )
            values = read
        numeric[column] = values.astype(float)
    if not numeric:
        raise InputError(f"The response {parsed.response!r} names no column.")
    inputs = pd.DataFrame(numeric)
    response = evaluate(parsed.response, inputs)
    if (bad := inputs.notna().all(axis=1).to_numpy() & ~np.isfinite(response)).any():
        raise InputError(
            f"The response {parsed.response.strip('`')!r} is infinite or undefined at "
            f"{_where(table, names, bad)}. Mend them, or set them to NaN to leave gaps."
        )
    return response


def _read_trials(trials: Any, table: pd.DataFrame, family: Family) -> Array:
    if (trials is None) == (family.name == "binomial"):
        raise InputError(
            'trials= (a column or a number) goes with family="binomial", which needs it.'
        )
    if isinstance(trials, str):
        require_column(trials, table.columns)
        return evaluate(f"`{trials}`", table)
    return np.full(len(table), 1.0 if trials is None else float(trials))


def build_sites(
    parsed: ParsedFormula,
    table: pd.DataFrame,
    names: tuple[str, str],
    site: str | None,
    family: Family,
    trials: Any,
) -> tuple[Design, tuple[Site, ...]]:
    """Check a table against a formula, and lay it out."""
    table = table.reset_index(drop=True) if not table.index.is_unique else table
    label = parsed.response.strip("`")
    response, sizes = (
        read_response(parsed, table, names, family),
        _read_trials(trials, table, family),
    )
    used = covariates(parsed, table.columns)
    for column in used:
        if table[column].dtype.kind == "f" and (bad := np.isinf(table[column])).any():
            raise InputError(
                f"{column!r} is infinite at {_where(table, names, bad)}. Mend those records."
            )
    lacking = ~np.isnan(response) & (table[used].isna().any(axis=1).to_numpy() | np.isnan(sizes))
    if lacking.any():
        which = [column for column in used if table.loc[lacking, column].isna().any()] or [trials]
        warnings.warn(
            f"{lacking.sum():,} records have a missing covariate ({some(which)}) and become gaps: "
            f"{_where(table, names, lacking)}.",
            DataWarning,
            stacklevel=4,
        )
        response = np.where(lacking, np.nan, response)
    seen = ~np.isnan(response)
    if not seen.any():
        raise InputError(f"The response {label!r} has no observed value: every record is missing.")
    if np.ptp((response / np.maximum(sizes, 1))[seen]) == 0:
        raise InputError(
            f"The response {label!r} is constant ({response[seen][0]:g}), so there is nothing to "
            "fit. Check the column."
        )
    if not family.gaussian:
        bad = seen & (
            (response < 0)
            | (response % 1 > 0)
            | (family.logit & ((response > sizes) | (sizes % 1 > 0)))
        )
        if bad.any():
            need = {"bernoulli": "0 or 1", "binomial": "a whole number from 0 to its trials"}
            raise InputError(
                f"With family={family.name!r}, {label!r} must be "
                f"{need.get(family.name, 'a whole number from 0')}; it is not at "
                f"{_where(table, names, bad)}. Mend them, or choose another family."
            )

    parts = []
    for name, members in _split_sites(table, site, names):
        grid = locate(table.iloc[members], *names)
        if not seen[members].any():
            raise InputError(f"Site {name!r} has no observed response. Leave it out.")
        fixed = {site: table[site].iloc[members[0]]} if site else {}
        kept = list(dict.fromkeys([*used, *fixed]))
        parts.append((name, grid, cell_table(table[kept].iloc[members], grid, fixed), members))
    design = Design.learn(parsed, table.loc[seen, used], pd.concat([part[2] for part in parts]))
    sites = []
    for name, grid, cells, members in parts:
        counts = (
            np.full(grid.shape, sizes[0])
            if not isinstance(trials, str)
            else grid.scatter(sizes[members])
        )
        sites.append(_lay_out(name, grid, cells, design, grid.scatter(response[members]), counts))
        _require_finite(sites[-1], design)
    return design, tuple(sites)


def _split_sites(
    table: pd.DataFrame, site: str | None, names: tuple[str, str]
) -> list[tuple[Any, Any]]:
    if site is None:
        return [(None, np.arange(len(table)))]
    require_column(site, table.columns)
    if (bad := table[site].isna()).any():
        raise InputError(
            f"{site!r} is missing at {_where(table, names, bad)}. Every record needs its site."
        )
    return [
        (str(name), members) for name, members in table.groupby(site, observed=True).indices.items()
    ]


def _require_finite(site: Site, design: Design) -> None:
    bad = site.observed & ~np.isfinite(site.offset + site.regressors.sum(axis=0))
    if bad.any():
        broken = [
            t
            for t, x in zip(design.terms, site.regressors, strict=False)
            if not np.isfinite(x[bad]).all()
        ]
        cells = [
            f"(row {site.grid.rows[i]}, col {site.grid.cols[j]})" for i, j in np.argwhere(bad)[:6]
        ]
        raise InputError(
            f"{some(broken) or 'An offset or a group slope'} is infinite or undefined at "
            f"{', '.join(cells)}. Mend those records, or change the formula."
        )
