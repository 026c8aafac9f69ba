"""The summaries of a grid that predictive checks compare."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft

from ..errors import InputError
from ..posterior.fitted import FittedGrid
from ..solvers import empirical
from ..solvers.algebra import Array
from .marginal import Marginal

_ACF_LAGS, _VARIOGRAM_LAGS, _BINS = 4, 10, 4


class Statistics:
    """Summaries of one site's responses, after the same least-squares detrending for each."""

    def __init__(self, grid: FittedGrid, own: Mapping[str, Callable[[Array], Any]]) -> None:
        self.grid, self.own = grid, own
        self._origin, directions = grid.trend_space()
        regressors = directions[:, grid.observed].T
        norms = np.linalg.norm(regressors, axis=0)
        basis, sizes, _ = np.linalg.svd(
            regressors / np.where(norms > 0, norms, 1), full_matrices=False
        )
        self._basis = basis[:, sizes > 1e-10]
        self._lags = (min(_ACF_LAGS, grid.shape[0] - 1), min(_ACF_LAGS, grid.shape[1] - 1))
        self._pairs = empirical.pair_counts(grid.observed, self._lags)
        self._distances = np.arange(1, min(_VARIOGRAM_LAGS, max(grid.shape) // 2) + 1)
        down, across = (np.abs(fft.fftfreq(n)) for n in grid.shape)
        # Bins are narrower at low frequencies, where spectra change fastest.
        first, second = (
            np.minimum((np.sqrt(2 * f) * _BINS).astype(int), _BINS - 1) for f in (down, across)
        )
        self._bins = (first[:, None] * _BINS + second).ravel()
        self._bins[0] = _BINS**2  # frequency zero holds only the mean
        centres = np.round(np.pi * ((np.arange(_BINS) + 0.5) / _BINS) ** 2, 2)
        self.coords: dict[str, dict[str, Any]] = {
            "variogram": {"direction": list(empirical.DIRECTIONS), "distance": self._distances},
            "acf": {
                "row_lag": np.arange(self._lags[0] + 1),
                "col_lag": np.arange(-self._lags[1], self._lags[1] + 1),
            },
            "periodogram": {"row_frequency": centres, "col_frequency": centres},
            "row_means": {"row": grid.coords["row"]},
            "col_means": {"col": grid.coords["col"]},
            "trend": {"axis": ["row", "col"]},
            "moran": {},
        }
        if taken := [name for name in own if name in self.coords or not str(name).isidentifier()]:
            raise InputError(
                f"Give the statistics {taken} other names: plain words, and none of "
                f"{list(self.coords)}."
            )

        self._marginal = Marginal(grid) if grid.gaussian else None
        if self._marginal:
            self.coords |= {n: v for n, v in self._marginal.coords.items() if n not in own}

    def __call__(self, response: Array) -> dict[str, Array]:
        grid, seen = self.grid, self.grid.observed
        values = (grid.continuous(response) - self._origin)[seen]
        residual = np.full(grid.shape, np.nan)
        residual[seen] = values - self._basis @ (values @ self._basis)
        filled = np.nan_to_num(residual)
        with np.errstate(all="ignore"):
            acf = empirical.lag_products(residual, self._lags) / np.where(
                self._pairs > 0, self._pairs, np.nan
            )
            power = np.bincount(
                self._bins, empirical.periodogram_values(residual).ravel()
            ) / np.bincount(self._bins)
            means = [filled.sum(axis=axis) / seen.sum(axis=axis) for axis in (1, 0)]
            lags = np.array(list(empirical.DIRECTIONS.values()))[:, None] * self._distances[:, None]
            variogram = [
                [empirical.semivariance(residual, h) for h in ray] for ray in lags.tolist()
            ]
            found = {
                # Over the variance: its uncertainty would otherwise hide the variogram's shape.
                "variogram": np.array(variogram) / acf[self._lags],
                "acf": acf[self._lags[0] :] / acf[self._lags],
                "periodogram": np.log(power[: _BINS**2]).reshape(_BINS, _BINS),
                "row_means": means[0],
                "col_means": means[1],
                "trend": np.array([_slope(filled, seen, axis) for axis in (0, 1)]),
            }
        found |= self._marginal(response, residual) if self._marginal else {}
        return found | {
            name: np.asarray(function(response.copy()), dtype=float)
            for name, function in self.own.items()
        }

    def labelled(self, name: str, values: Array) -> xr.DataArray:
        """Values (replicate, ...) of one statistic."""
        coords = self.coords.get(
            name, {f"{name}_dim_{i}": np.arange(n) for i, n in enumerate(values.shape[1:])}
        )
        return xr.DataArray(values, coords, ("replicate", *coords))


def _slope(residual: Array, seen: Any, axis: int) -> float:
    """The residuals' slope along an axis; exactly zero if the model has that trend."""
    counts, sums = seen.sum(axis=1 - axis), residual.sum(axis=1 - axis)
    place = np.arange(len(counts)) - np.average(np.arange(len(counts)), weights=counts)
    slope = place @ sums / (place**2 @ counts)
    return float(slope) if abs(slope) * len(counts) > 1e-9 * np.abs(residual).max() else 0.0
