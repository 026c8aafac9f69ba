"""The data of a model, checked and laid out on one grid for each site."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..data import Grid, locate
from ..data.grid import doubt_far_records
from ..data.limits import require_memory
from ..data.options import option
from ..data.tables.labels import Empty, require_places, split_sites, usable_sites
from ..data.tables.numbers import is_number, keeps_suspects, likely_no_data, usual_no_data
from ..errors import DataWarning, InputError, warn
from .covariates import filled, where
from .design import Design, covariates, label_columns
from .expressions import Expression
from .families import Family
from .formula import ParsedFormula, columns_used, require_column
from .labels import some

_PRESENCE = {
    **dict.fromkeys(("1", "y", "yes", "t", "true", "present", "1.0"), 1.0),
    **dict.fromkeys(("0", "n", "no", "f", "false", "absent", "0.0"), 0.0),
}


@dataclass(frozen=True)
class Site:
    """One site's data on its grid. Every array's shape ends in (rows, cols); NaN means unknown."""

    name: str | None
    place: dict[str, Any]  # its value in each of the site columns
    design: Design
    grid: Grid
    cells: pd.DataFrame  # a record for every cell, in row-major order
    response: Array
    regressors: Array  # (design.width, rows, cols): the fixed terms, then the group terms
    offset: Array
    trials: Array
    weights: Array | None = None  # a gap that was given no weight has the site's median

    @property
    def shape(self) -> tuple[int, int]:
        return self.response.shape[0], self.response.shape[1]

    @property
    def observed(self) -> Mask:
        return ~np.isnan(self.response)

    @property
    def scale(self) -> Array | None:
        """1 / sqrt(weight), which multiplies each cell's error; or None if there are no weights."""
        return None if self.weights is None else self.weights**-0.5

    @property
    def weights_or_ones(self) -> Array:
        return np.ones(self.shape) if self.weights is None else self.weights

    def mean(self, coefficients: Array) -> Array:
        """offset + X b on the grid, for the coefficients b (design.width,) of the regressors X."""
        return self.offset + np.tensordot(coefficients, self.regressors, axes=1)

    def extended(self, margin: tuple[int, int], more: Any) -> "Site":
        """The site with `margin` unobserved rows and columns on each side.

        `more` is None, or a table of covariates for the cells that lack them.
        """
        margins = ((margin[0], margin[0]), (margin[1], margin[1]))
        rows, cols = np.divmod(np.arange(len(self.cells)), self.shape[1])
        grid = replace(self.grid, row_index=rows, col_index=cols).extended(*margins)
        cells = cell_table(self.cells, grid, self.place)
        if more is not None:
            records = more if isinstance(more, pd.DataFrame) else pd.DataFrame(more)
            cells = filled(cells, grid, self.place, records)
        response, trials = (
            np.pad(a, margins, constant_values=np.nan) for a in (self.response, self.trials)
        )
        if np.nanmin(trials) == np.nanmax(trials):
            trials = np.full(trials.shape, np.nanmax(trials))
        site = _lay_out(self.name, self.place, grid, cells, self.design, response, trials)
        if self.weights is None:
            return site
        return site.with_weights(np.pad(self.weights, margins))

    def with_weights(self, weights: Array) -> "Site":
        """A copy with these weights. Any that is not positive and finite becomes the median."""
        usual = np.median(weights[self.observed])
        return replace(self, weights=np.where((weights > 0) & (weights < np.inf), weights, usual))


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
        recorded = records[name].to_numpy()
        if name in grid.names or np.allclose(
            values[places], recorded.astype(float), rtol=1e-6, atol=0
        ):
            values = values.astype(np.result_type(values, recorded))
            values[places] = recorded
            cells[name] = values
    return cells.assign(**fixed)


def _lay_out(
    name: str | None,
    place: dict[str, Any],
    grid: Grid,
    cells: pd.DataFrame,
    design: Design,
    response: Array,
    trials: Array,
) -> Site:
    """Make a `Site`, by evaluating the design on its cells."""
    regressors = design.matrix(cells).reshape(-1, *grid.shape)
    offset = design.offset(cells).reshape(grid.shape)
    return Site(name, place, design, grid, cells, response, regressors, offset, trials)


def _has_ordered_labels(values: pd.Series) -> bool:
    if not (isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered):
        return False
    return not pd.api.types.is_numeric_dtype(values.cat.categories)


def _response_inputs(
    parsed: ParsedFormula, table: pd.DataFrame, names: tuple[str, str], family: Family
) -> pd.DataFrame:
    """The columns behind the response as numbers, with NaN for a gap."""
    numeric = {}
    for column in columns_used(f"0 + {parsed.response}", table.columns):
        values = table[column]
        if family.name == "ordinal" and _has_ordered_labels(values):
            values = (values.cat.codes + 1).where(values.notna())
        if not pd.api.types.is_numeric_dtype(values):
            text = values.astype(str).str.strip().str.lower()
            presence = family.name == "bernoulli"
            read = text.map(_PRESENCE) if presence else pd.to_numeric(text, errors="coerce")
            if (bad := read.isna() & values.notna()).any():
                raise InputError(
                    f"The response {column!r} is not numeric: it holds "
                    f"{some(values[bad].unique())} at {where(table, names, bad)}. Mend them, or "
                    'set them to NaN to leave gaps. A yes/no response needs family="bernoulli", '
                    "and labelled scores need numbers, or an ordered Categorical."
                )
            values = read
        numeric[column] = values.astype(float)
    if not numeric:
        raise InputError(f"The response {parsed.response!r} names no column.")
    for column, values in numeric.items() if family.continuous else ():
        if suspect := likely_no_data(values.to_numpy()):
            _warn_of_a_code(table, column, *suspect)
    return pd.DataFrame(numeric)


def _warn_of_a_code(table: pd.DataFrame, column: str, code: float, count: int) -> None:
    """Warn of a value, such as -9999, that may be a code for missing data."""
    if not keeps_suspects(table.attrs.get("no_data"), column):
        warn(
            f"{column!r} is {code:.9g} in {count:,} cells, far from its other values, and is "
            "fitted as it is. If that means no data, set those cells to NaN, or read the file "
            'with no_data=. If it is data, give no_data="none", or set that in the table\'s attrs.',
            DataWarning,
        )


def _warn_of_codes_in_covariates(table: pd.DataFrame, columns: list[str], seen: Mask) -> None:
    """Warn only of the usual no-data codes, since a control's dose of 0 may also be far out."""
    for column in columns:
        if table[column].dtype.kind in "fi":
            values = table[column].to_numpy(float, na_value=np.nan)[seen]
            if len(codes := values[usual_no_data(values)]):
                _warn_of_a_code(table, column, codes[0], len(codes))


def _read_response(
    parsed: ParsedFormula,
    table: pd.DataFrame,
    names: tuple[str, str],
    family: Family,
    integers: bool,
) -> tuple[Expression, Array]:
    """The response's expression, and its value for each record, which is NaN for a gap."""
    inputs = _response_inputs(parsed, table, names, family)
    if inputs.dropna().empty:
        raise InputError(
            f"The response {parsed.response.strip('`')!r} has no observed value: every record is "
            "missing."
        )
    expression = Expression.learn(parsed.response, inputs, integers)
    response = expression(inputs)
    if (bad := inputs.notna().all(axis=1).to_numpy() & ~np.isfinite(response)).any():
        raise InputError(
            f"The response {parsed.response.strip('`')!r} is infinite or undefined at "
            f"{where(table, names, bad)}. Mend them, or set them to NaN to leave gaps."
        )
    return expression, response


def _read_trials(trials: str | float | None, table: pd.DataFrame, family: Family) -> Array:
    """Each record's number of binomial trials, which is 1 in other families."""
    if (trials is None) == (family.name == "binomial"):
        raise InputError(
            'trials= (a column or a number) goes with family="binomial", which needs it.'
        )
    if isinstance(trials, str):
        require_column(trials, table.columns)
        return Expression.learn(f"`{trials}`", table)(table)
    return np.full(len(table), 1.0 if trials is None else float(trials))


def _read_weights(
    column: object, table: pd.DataFrame, names: tuple[str, ...], family: Family, seen: Mask
) -> Array:
    if not isinstance(column, str):
        raise InputError(f"weights names a column of the data; got {type(column).__name__}.")
    if not family.continuous:
        raise InputError(
            f"weights= is for a continuous response, and not for family={family.name!r}. For "
            "counts write offset(log(area)) in the formula, and for shares give trials=."
        )
    require_column(column, table.columns)
    weights = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    faults = {
        "missing or not a number": np.isnan(weights),
        "negative": weights < 0,
        "infinite": np.isinf(weights),
    }
    for fault, bad in faults.items():
        if (bad & seen).any():
            raise InputError(
                f"The weight {column!r} is {fault} at {where(table, names, bad & seen)}. Give each "
                "observed plot a positive weight, or 0 to leave it out."
            )
    if (unused := seen & (weights == 0)).any():
        warn(
            f"{unused.sum():,} records have a weight of 0 and become gaps: "
            f"{where(table, names, unused)}.",
            DataWarning,
        )
    return weights


def _warn_of_a_stray_score(response: Array, table: pd.DataFrame, names: tuple[str, ...]) -> None:
    *others, highest = np.unique(response[~np.isnan(response)])
    if len(others) > 2 and highest - others[-1] > others[-1] - others[0]:
        warn(
            f"The score {highest:g}, at {where(table, names, response == highest)}, is far above "
            "the others, and is fitted as the top of the scale. If it means no data, blank it.",
            DataWarning,
        )


class _Placed(NamedTuple):
    """A site's records on its grid."""

    name: str | None
    fixed: dict[str, Any]  # its values in the columns that separate sites
    grid: Grid
    cells: pd.DataFrame
    members: np.ndarray  # its records' positions in the table


def build_sites(
    parsed: ParsedFormula,
    table: pd.DataFrame,
    names: tuple[str, str],
    site: tuple[str, ...],
    family: Family,
    trials: Any,
    relationship: Mapping[str, pd.DataFrame],
    format_1: bool = False,
    weight_column: str | None = None,
    doubt_coordinates: bool = False,
) -> tuple[Design, tuple[Site, ...]]:
    """Check a table against a formula, learn the design, and lay each site out on its grid.

    `names` are the two coordinate columns, and `site` the columns that separate the sites.
    `doubt_coordinates` turns on the check for records that lie far from the rest.

    A fit saved in `format_1` was made in integer arithmetic, with each site's own transforms in its
    offsets and group terms. It must be laid out in that way again.
    """
    table = table.reset_index(drop=True) if not table.index.is_unique else table
    label = parsed.response.strip("`")
    expression, response = _read_response(parsed, table, names, family, format_1)
    sizes = _read_trials(trials, table, family)
    used = covariates(parsed, table.columns)
    for column in used:
        if table[column].dtype.kind == "f" and (bad := np.isinf(table[column])).any():
            raise InputError(
                f"{column!r} is infinite at {where(table, names, bad)}. Mend those records."
            )
    lacking = ~np.isnan(response) & (table[used].isna().any(axis=1).to_numpy() | np.isnan(sizes))
    if lacking.any():
        which = [column for column in used if table.loc[lacking, column].isna().any()] or [trials]
        advice = ""
        if codes := [code for code in table.attrs.get("no_data", ()) if is_number(code)]:
            limited = option("no_data", f"{expression.inputs[0]}={codes[0]}")
            advice = f" no_data serves every column. To keep it to one, give {limited}."
        warn(
            f"{lacking.sum():,} records have a missing covariate ({some(which)}) and become gaps: "
            f"{where(table, names, lacking)}.{advice}",
            DataWarning,
        )
        response = np.where(lacking, np.nan, response)
    plot_names = (*names, *site)
    weights = None
    if weight_column is not None:
        if weight_column == label:
            raise InputError(f"weights names the response, {label!r}. Name a column of precisions.")
        weights = _read_weights(weight_column, table, plot_names, family, ~np.isnan(response))
        response = np.where(weights == 0, np.nan, response)
    seen = ~np.isnan(response)
    if not seen.any():
        raise InputError(f"The response {label!r} has no observed value: every record is missing.")
    if np.ptp((response / np.maximum(sizes, 1))[seen]) == 0:
        raise InputError(
            f"The response {label!r} is constant ({response[seen][0]:g}), so there is nothing to "
            "fit. Check the column."
        )
    if (bad := seen & family.outside_support(response, sizes)).any():
        raise InputError(
            f"With family={family.name!r}, {label!r} must be {family.support}; it is not at "
            f"{where(table, plot_names, bad)}. Mend them, or choose another family."
        )

    labels = {*plot_names, *label_columns(parsed, table.columns)}
    _warn_of_codes_in_covariates(table, [name for name in used if name not in labels], seen)
    if family.name == "ordinal":
        _warn_of_a_stray_score(response, table, plot_names)

    def place(members: np.ndarray) -> tuple[np.ndarray, Grid]:
        require_places(table.iloc[members], names)
        if not seen[members].any():
            raise Empty(f"It has no observed {label!r}.")
        return members, locate(table.iloc[members], *names)

    everywhere = split_sites(table, site)
    for column in site:
        if (bad := table[column].isna()).any():
            raise InputError(
                f"{column!r} is missing at {where(table, names, bad)}. Every record needs its site."
            )
    kept = list(dict.fromkeys([*used, *site]))
    fitted = np.zeros(len(table), bool)
    placed = []
    for name, (members, grid) in usable_sites(everywhere, place).items():
        if doubt_coordinates:
            doubt_far_records(table.iloc[members], grid, name)
        fixed = {column: table[column].iloc[members[0]] for column in site}
        cells = cell_table(table[kept].iloc[members], grid, fixed)
        placed.append(_Placed(name, fixed, grid, cells, members))
        fitted[members] = seen[members]
    everything = pd.concat([part.cells for part in placed])
    design = Design.learn(parsed, expression, table.loc[fitted, used], everything, relationship)
    if len(placed) > 1:
        _require_room(design, len(everything), len(placed))
    sites = []
    for name, fixed, grid, cells, members in placed:
        counts = grid.scatter(sizes[members])
        counts = counts if isinstance(trials, str) else np.full(grid.shape, sizes[0])
        site_design = design.with_expressions_from(cells) if format_1 else design
        responses = grid.scatter(response[members])
        sites.append(_lay_out(name, fixed, grid, cells, site_design, responses, counts))
        if weights is not None:
            sites[-1] = sites[-1].with_weights(grid.scatter(weights[members]))
        _require_finite(sites[-1], design)
    return design, tuple(sites)


def _require_room(design: Design, cells: int, sites: int) -> None:
    """Refuse a design that memory cannot hold.

    Every site holds all of the design's columns, and a fit holds their products a few times.
    """
    require_memory(
        8.0 * design.width * (2 * cells + 4 * design.width),
        f"A design of {design.width:,} columns on {cells:,} cells at {sites:,} sites",
        "Fit fewer sites at a time (--sites), or leave out the interactions with them.",
    )


def _require_finite(site: Site, design: Design) -> None:
    bad = site.observed & ~np.isfinite(site.offset + site.regressors.sum(axis=0))
    if bad.any():
        finite = np.isfinite(site.regressors[: len(design.terms), bad]).all(axis=1)
        broken = np.compress(~finite, design.terms)
        cells = [
            f"(row {site.grid.rows[i]}, col {site.grid.cols[j]})" for i, j in np.argwhere(bad)[:6]
        ]
        raise InputError(
            f"{some(broken) or 'An offset or a group slope'} is infinite or undefined at "
            f"{', '.join(cells)}. Mend those records, or change the formula."
        )
