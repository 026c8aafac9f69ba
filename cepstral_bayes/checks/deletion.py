"""Naming the cells that the rest of the data contradict."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ..errors import InputError
from ..model import describe
from ..posterior.fitted import FittedField
from ..posterior.prediction import require_probability
from ..solvers.algebra import Array

# Outliers hide one another, so up to this many are set aside in turn before any is judged.
_MOST_SHARE, _FEWEST, _MOST = 0.02, 3, 50


class _Residuals:
    """The precision of all observed cells, end to end, with the mean integrated out."""

    def __init__(self, field: FittedField) -> None:
        chosen = field.thinned(24).ravel().tolist()
        fields, precision = field.linear_part(chosen)
        self._grids, rng = field.grids, np.random.default_rng(0)
        self._solvers = [
            g.draw_solver(np.mean([g.covariance(i)[0] for i in chosen], axis=0))
            for g in field.grids
        ]
        data, solved, diagonal = [], [], []
        for grid, solver, own in zip(field.grids, self._solvers, fields, strict=True):
            used, products = own.any(axis=(1, 2)), np.zeros(own.shape)
            if used.any():
                products[used] = solver.solve(own[used])
            data.append(own[:, grid.observed])
            solved.append(products[:, grid.observed])
            diagonal.append(solver.condition(own[0], rng).precision[grid.observed])
        (response, *_), regressors, weighted = (
            np.hstack(data),
            np.hstack(data)[1:],
            np.hstack(solved),
        )
        normal = regressors @ weighted[1:].T + precision
        self._explained = np.linalg.solve(np.linalg.cholesky(normal), weighted[1:])
        self.weights = weighted[0] - (self._explained @ response) @ self._explained
        self.alone = np.concatenate(diagonal)
        self.diagonal = self.alone - np.sum(self._explained**2, axis=0)
        self.squares = float(response @ self.weights)
        # A coefficient whose prior is far wider than its estimate adds nothing to the squares.
        self.freedom = len(response) - int(np.sum(np.diag(precision) < 0.02 * np.diag(normal)))
        self.places = np.vstack(
            [np.insert(np.argwhere(g.observed), 0, k, axis=1) for k, g in enumerate(field.grids)]
        )

    def column(self, cell: int) -> Array:
        site, row, col = self.places[cell]
        unit, column = (
            np.zeros((1, *self._grids[site].shape)),
            -self._explained[:, cell] @ self._explained,
        )
        unit[0, row, col] = 1.0
        column[self.places[:, 0] == site] += self._solvers[site].solve(unit)[0][
            self._grids[site].observed
        ]
        return column


def outliers(
    model: Any, idata: xr.DataTree, *, var_name: str | None = None, prob: float = 0.95
) -> pd.DataFrame:
    """The cells that are too far from what all the others predict, worst first.

    Each is judged by its studentised deletion residual, with the regression and the field fitted
    again without it and those before it. If the model is right, the table is empty with
    probability `prob`. A plot whose fixed variety is sown nowhere else cannot be judged.

    Returns
    -------
    DataFrame
        Any site, ``row``, ``col``, the model's factors, ``observed``, ``expected``, ``z``, and
        ``p_value``, which allows for the number of cells.
    """
    field = describe(model, var_name).given(idata)
    require_probability(prob)
    if not field.family.gaussian:
        raise InputError("outliers needs a Gaussian response. For counts see the pit of loo_cells.")
    left = _Residuals(field)
    weights, diagonal, squares, count = left.weights, left.diagonal, left.squares, len(left.weights)
    deleted: list[Array] = []
    rows = []
    for step in range(int(min(np.clip(_MOST_SHARE * count, _FEWEST, _MOST), left.freedom - 3))):
        gains = np.divide(
            weights**2, diagonal, out=np.zeros(count), where=diagonal > 1e-3 * left.alone
        )
        if not gains[cell := int(np.argmax(gains))]:
            break
        error, squares, freedom = (
            weights[cell] / diagonal[cell],
            squares - gains[cell],
            left.freedom - step - 1,
        )
        z = np.sign(error) * np.sqrt(gains[cell] / max(squares / freedom, 1e-12 * gains[cell]))
        site, row, col = left.places[cell]
        grid, record = (
            field.grids[site],
            {"site": field.site_names[site]} if field.site_names else {},
        )
        record |= {"row": grid.coords["row"][row], "col": grid.coords["col"][col]}
        observed, p = grid.response[row, col], min(1.0, 2 * count * stats.t.sf(abs(z), freedom))
        values = {"observed": observed, "expected": observed - error, "z": z, "p_value": p}
        rows.append(record | grid.labels(row, col) | record | values)
        column = left.column(cell) - sum(earlier * earlier[cell] for earlier in deleted)
        weights = weights - column * weights[cell] / column[cell]
        deleted.append(column / np.sqrt(column[cell]))
        diagonal = diagonal - deleted[-1] ** 2
        diagonal[cell] = 0.0
    table = pd.DataFrame(
        rows, columns=None if rows else ["row", "col", "observed", "expected", "z", "p_value"]
    )
    significant = np.flatnonzero(table["p_value"] < 1 - prob)
    return table.iloc[: significant.max(initial=-1) + 1]
