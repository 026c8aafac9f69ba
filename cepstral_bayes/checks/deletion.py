"""Naming the cells that the rest of the data contradict.

A wrong value inflates the variances by which it would be judged. So the worst cells are set aside
in turn, and the variances are estimated again each time. The suspects are then judged by the
variances that were estimated without any of them.

At a site, y is the response at the observed cells, and X holds the fixed and the random regressors.
Q is the inverse of the field's fitted covariance there, and v is an estimated factor on that
covariance. C is the matrix of Henderson's equations (see `strata.Equations`). With the coefficients
integrated out, the precision of y is

    P = Q / v - (Q X / v) C⁻¹ (Q X / v)'

Cell j's deletion residual, its value less what all other cells predict, is (P y)_j / P_jj. The
variance of that residual is 1 / P_jj.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from scipy import special

from ..arrays import Array
from ..model import FieldModel, describe
from ..posterior.fitted import CELL_FIGURES, FittedField, FittedGrid
from ..posterior.prediction import require_probability
from ..progress import blas_threads
from ..solvers.interface import Solver
from . import screening
from .latent_outliers import latent_outliers
from .strata import Equations, VarianceStratum, fitted, pooled

# Outliers hide one another, so the search goes this many cells past the last that stood out.
_PATIENCE = 6
# In fields of this many cells a few outliers cannot hide one another, and each step is costly.
_LARGE_FIELD = 300
_PATIENCE_IF_LARGE = 2
_MOST_SUSPECTS = 50
# Setting aside more of the degrees of freedom than this would leave only cells that agree by luck.
_MOST_SHARE = 1 / 3
# An exact solve costs little more for this many cells than for one.
_SOLVED_TOGETHER = 24


class _ScreenedSite:
    """A grid's observed cells under the fitted covariance, without those that are set aside.

    `columns` (columns, cells) holds the response and the regressors. With W for those that are used
    at this site, `weighted` is W Q, `diagonal` is the diagonal of Q, and the stratum's Gram matrix
    is W Q W'.
    """

    def __init__(self, grid: FittedGrid, columns: Array, solver: Solver) -> None:
        self.grid = grid
        self.places = np.argwhere(grid.observed)
        self._solver = solver
        used = np.union1d([0], np.flatnonzero(columns.any(axis=1)))
        self.weighted = self._solve(columns[used])
        conditional = self._solver.condition(np.zeros(grid.shape), np.random.default_rng(0))
        self.diagonal = conditional.precision[grid.observed]
        self.stratum = VarianceStratum(used, columns[used] @ self.weighted.T, len(self.places))
        self.kept = np.ones(len(self.places), bool)
        self._removed: list[Array] = []  # the vector r of each cell that was set aside
        self._columns: dict[int, Array] = {}  # of the original Q, so copies can share them

    def _solve(self, columns: Array) -> Array:
        """Multiply vectors (k, cells) by the original Q, in which no cell is set aside."""
        fields = np.zeros((len(columns), *self.grid.shape))
        fields[:, self.grid.observed] = columns
        return self._solver.solve(fields)[:, self.grid.observed]

    def solve_for_worst(self, squares: Array) -> None:
        """Find the precision's column at the worst cell, and at those that are likely to follow."""
        if (worst := int(np.argmax(squares))) in self._columns:
            return
        count = 1 if self.grid.draw_solver.torus else _SOLVED_TOGETHER
        likely = {worst, *np.argsort(-squares)[:count].tolist()}
        cells = sorted(likely - self._columns.keys())
        units = np.equal.outer(cells, np.arange(len(self.places)))
        self._columns.update(zip(cells, self._solve(units), strict=True))

    def precision_with(self, cell: int) -> Array:
        """The cell's column of the current Q. `solve_for_worst` must have found it already."""
        return self._columns[cell] - sum(removed * removed[cell] for removed in self._removed)

    def without(self, cell: int) -> Self:
        """Return a copy in which `cell` is set aside.

        Leaving out cell j is an update of rank one, from which W Q and W Q W' follow:

            Q <- Q - r r',    where r = Q[:, j] / sqrt(Q[j, j])
        """
        column = self.precision_with(cell)
        site = copy(self)
        removed = column / np.sqrt(column[cell])
        loss = self.weighted[:, cell] / removed[cell]
        site.weighted = self.weighted - np.outer(loss, removed)
        site.diagonal = self.diagonal - removed**2
        site.stratum = self.stratum._replace(
            gram=self.stratum.gram - np.outer(loss, loss), size=self.stratum.size - 1
        )
        site.kept = self.kept & (np.arange(len(self.kept)) != cell)
        site._removed = [*self._removed, removed]
        return site

    def squared_residuals(self, equations: Equations, variance: float) -> Array:
        """Each cell's squared standardised deletion residual, (P y)_j² / P_jj.

        It is 0 for a cell that is set aside, or that the regression fits exactly.
        """
        weighted = self.weighted / variance
        alone = self.diagonal / variance
        explained = np.sum(weighted * (equations.covariance_of(self.stratum) @ weighted), axis=0)
        weights = equations.residual[self.stratum.columns] @ weighted
        precision = alone - explained
        accuracy = 1e-3 if self.grid.draw_solver.torus else 1e-10
        judged = self.kept & (precision > accuracy * alone)
        return np.divide(weights**2, precision, out=np.zeros(len(weights)), where=judged)


class _ObservedCell(NamedTuple):
    site: int
    position: int  # among the site's observed cells


class _Residuals(NamedTuple):
    """The terms of the deletion residuals of a set S of cells.

    `weights` is (P y)[S], and `precision` is P[S, S]. The cells' errors, given all cells outside S,
    are solve(precision, weights).
    """

    weights: Array
    precision: Array
    effects: Array  # (column, cell): how each cell's value moves the coefficients


class _ScreenedTrial:
    """The mixed model of all sites and group terms, without the cells that are set aside.

    A vector of variances holds those of the fields first, and then those of the groups.
    """

    def __init__(self, field: FittedField) -> None:
        draws = field.thinned(24).ravel().tolist()
        model = screening.mixed_model(field, draws)
        columns = np.vstack([model.response, model.fixed, *model.groups])
        ends = np.cumsum([grid.observed.sum() for grid in field.grids])
        parts = zip(field.grids, np.split(columns, ends[:-1], axis=1), strict=True)
        self.sites = [
            _ScreenedSite(
                grid, part, grid.typical_solver(screening.covariance(field, grid, draws), draws)
            )
            for grid, part in parts
        ]
        self.count = int(ends[-1])
        self._shared = field.shared_spectrum
        start = 1 + len(model.fixed)
        self.precision = np.zeros(len(columns))
        self.precision[1:start] = model.precision
        noise = 1 / np.median(np.concatenate([site.diagonal for site in self.sites]))
        self.groups = []
        for group in model.groups:
            loading = np.sum(group**2) / group.any(axis=0).sum()
            places = start + np.arange(len(group))
            self.groups.append(
                VarianceStratum(places, np.eye(len(group)), len(group), noise / loading)
            )
            start += len(group)

    @property
    def strata(self) -> list[VarianceStratum]:
        fields = [site.stratum for site in self.sites]
        if self._shared and len(fields) > 1:
            fields = [pooled(fields, len(self.precision))]
        return [*fields, *self.groups]

    def stratum_of(self, site: int) -> int:
        """The position of the site's variance in a vector of variances."""
        return 0 if self._shared else site

    def equations(self, variances: Array) -> Equations:
        return Equations(self.strata, variances, self.precision)

    def fitted(self, start: Array | None = None) -> Equations:
        """Estimate the variances by REML, and return the equations at the estimates."""
        strata = self.strata
        if start is None:
            start = np.array([stratum.guess or 1.0 for stratum in strata])
        return fitted(strata, start, self.precision)

    def without(self, cell: _ObservedCell) -> Self:
        trial = copy(self)
        trial.sites = list(self.sites)
        trial.sites[cell.site] = self.sites[cell.site].without(cell.position)
        return trial

    def worst(self, equations: Equations) -> _ObservedCell | None:
        """The cell with the largest standardised deletion residual, or None if none is left."""
        squares = [
            site.squared_residuals(equations, equations.variances[self.stratum_of(k)])
            for k, site in enumerate(self.sites)
        ]
        site = int(np.argmax([values.max(initial=0) for values in squares]))
        if not squares[site].any():
            return None
        self.sites[site].solve_for_worst(squares[site])
        return _ObservedCell(site, int(np.argmax(squares[site])))

    def residuals(self, cells: Sequence[_ObservedCell], equations: Equations) -> _Residuals:
        """Compute (P y)[S], P[S, S] and C⁻¹ (Q X / v)'[:, S] for the cells S."""
        weighted = np.zeros((len(self.precision), len(cells)))
        within = np.zeros((len(cells),) * 2)
        sites, positions = np.transpose(cells)
        for i, cell in enumerate(cells):
            site = self.sites[cell.site]
            variance = equations.variances[self.stratum_of(cell.site)]
            weighted[site.stratum.columns, i] = site.weighted[:, cell.position] / variance
            beside = sites == cell.site
            within[i, beside] = site.precision_with(cell.position)[positions[beside]] / variance
        effects = equations.covariance @ weighted
        return _Residuals(equations.residual @ weighted, within - weighted.T @ effects, effects)

    def shares(self, cell: _ObservedCell, residuals: _Residuals, variances: Array) -> Array:
        """The share that each stratum has in the variance of one cell's deletion residual.

        Group k has the share |e_k|² / (v_k P_jj), where v_k is its variance and e_k is its part of
        `residuals.effects`. The cell's own field has the rest.
        """
        shares = np.zeros(len(variances))
        first = len(variances) - len(self.groups)
        for k, group in enumerate(self.groups, first):
            squares = np.sum(residuals.effects[group.columns] ** 2)
            shares[k] = squares / variances[k] / residuals.precision.item()
        shares[self.stratum_of(cell.site)] = 1 - shares.sum()
        return shares


class _Suspect(NamedTuple):
    """A cell that was set aside, with the degrees of freedom of its studentised residual."""

    cell: _ObservedCell
    degrees_of_freedom: float
    variances: Array  # estimated without this cell and the earlier suspects


def _p_value(z: Array | float, degrees_of_freedom: Array | float, count: int) -> Array:
    """Bonferroni's p-value for the worst of `count` cells: min(1, 2 count Pr(t > |z|))."""
    return np.minimum(1.0, 2 * count * special.stdtr(degrees_of_freedom, -np.abs(z)))


def _set_aside_in_turn(trial: _ScreenedTrial) -> Iterator[tuple[_Suspect, float]]:
    """Set aside the worst cell repeatedly. Yield each with its studentised deletion residual."""
    equations = trial.fitted()
    freedom = sum(stratum.size for stratum in equations.strata) - equations.leverages.sum()
    for _ in range(int(min(_MOST_SHARE * freedom, _MOST_SUSPECTS))):
        if (cell := trial.worst(equations)) is None:
            return
        rest = trial.without(cell)
        equations = rest.fitted(equations.variances)
        residuals = trial.residuals([cell], trial.equations(equations.variances))
        if residuals.precision.item() <= 0:
            return
        shares = trial.shares(cell, residuals, equations.variances)
        suspect = _Suspect(cell, equations.degrees_of_freedom(shares), equations.variances)
        yield suspect, residuals.weights.item() / np.sqrt(residuals.precision.item())
        trial = rest


def _suspects(trial: _ScreenedTrial, level: float) -> list[_Suspect]:
    """The cells that were set aside, up to the last significant one (Rosner, 1983)."""
    suspects = []
    last = 0
    large = min(len(site.places) for site in trial.sites) >= _LARGE_FIELD
    patience = _PATIENCE_IF_LARGE if large else _PATIENCE
    for suspect, z in _set_aside_in_turn(trial):
        suspects.append(suspect)
        if _p_value(z, suspect.degrees_of_freedom, trial.count) < level:
            last = len(suspects)
        elif len(suspects) - last >= patience:
            break
    return suspects[:last]


def _convicted(residuals: _Residuals, freedom: Array, count: int, level: float) -> list[int]:
    """The positions of the suspects that are named as outliers, in the order of naming.

    Each round tests every remaining suspect against all cells that are not yet named, including the
    other suspects. It names the worst significant one, and removes that cell from P and P y.

    This clears a cell that was set aside only while the variances were wrong. It also clears plots
    that are far from the rest but agree with one another, as those of a check variety do.
    """
    weights = residuals.weights
    precision = residuals.precision
    named = []
    left = list(range(len(weights)))
    while left:
        z = weights[left] / np.sqrt(np.diag(precision)[left])
        stands_out = _p_value(z, freedom[left], count) < level
        if not stands_out.any():
            break
        worst = left.pop(int(np.argmax(np.where(stands_out, np.abs(z), 0.0))))
        named.append(worst)
        slopes = precision[worst] / precision[worst, worst]
        weights = weights - slopes * weights[worst]
        precision = precision - np.outer(slopes, precision[worst])
    return named


def _gaussian(field: FittedField, level: float) -> pd.DataFrame:
    """The table of outliers of a Gaussian response, at the significance `level`."""
    trial = _ScreenedTrial(field)
    if not (suspects := _suspects(trial, level)):
        return pd.DataFrame()
    cells = [suspect.cell for suspect in suspects]
    freedom = np.array([suspect.degrees_of_freedom for suspect in suspects])
    residuals = trial.residuals(cells, trial.equations(suspects[-1].variances))
    if not (named := _convicted(residuals, freedom, trial.count, level)):
        return pd.DataFrame()
    covariance = np.linalg.inv(residuals.precision[np.ix_(named, named)])
    errors = covariance @ residuals.weights[named]
    z = errors / np.sqrt(np.diag(covariance))
    records = []
    for site, position in (cells[i] for i in named):
        records.append(field.record(site, *trial.sites[site].places[position]))
    table = pd.DataFrame(records)
    return table.assign(
        expected=table["observed"] - errors, z=z, p_value=_p_value(z, freedom[named], trial.count)
    )


def outliers(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """The cells that are too far from what all the others predict, worst first.

    Each is judged by its studentised deletion residual. The regression, the field's variance and
    those of the group terms are estimated again without the suspects, so that a wrong value cannot
    hide behind a variance that it inflated. If the model is right, the table is empty with a
    probability of about `prob`.

    A fixed term in which some level has only one or two plots is taken as random here, if it has
    at least five levels: such a plot is judged by the spread of the other levels too.

    Where the field is latent, a cell is judged by the tail of its leave-one-out predictive
    distribution, and ``z`` is the normal score of that tail.

    Returns
    -------
    DataFrame
        Any site, ``row``, ``col``, the model's factors, ``observed``, ``expected`` (from the cells
        that are not named), ``z``, and ``p_value``, which allows for the number of cells.
    """
    field = describe(model, var_name).with_draws(idata)
    require_probability(prob)
    with blas_threads():
        table = _gaussian(field, 1 - prob) if field.gaussian else latent_outliers(field, 1 - prob)
    if table.empty:
        return pd.DataFrame(columns=["row", "col", *CELL_FIGURES])
    return table.sort_values("z", key=np.abs, ascending=False, ignore_index=True)
