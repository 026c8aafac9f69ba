"""The summaries of a grid that predictive checks compare."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft

from ..arrays import Array, Mask
from ..errors import InputError
from ..posterior.fitted import FittedGrid
from ..solvers import empirical
from .marginal import Counts, Marginal

# A check judges its largest departure, so each further lag or bin costs it a little power.
_ACF_LAGS = 4
_VARIOGRAM_LAGS = 10
_BINS = 4  # of the periodogram, along each axis


class Statistics:
    """Summaries of one site's responses, after the same least-squares detrending for each."""

    def __init__(
        self, grid: FittedGrid, custom: Mapping[str, Callable[[Array], ArrayLike]]
    ) -> None:
        self.grid = grid
        self.custom = custom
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
        if taken := [
            name for name in custom if name in self.coords or not str(name).isidentifier()
        ]:
            raise InputError(
                f"Give the statistics {taken} other names: plain words, and none of "
                f"{list(self.coords)}."
            )

        self._marginal: Marginal | Counts | None = None
        if grid.continuous:
            self._marginal = Marginal(grid)
        elif grid.counts:
            self._marginal = Counts(grid)
        if self._marginal:
            self.coords |= {n: v for n, v in self._marginal.coords.items() if n not in custom}

    def __call__(self, responses: Array) -> dict[str, Array]:
        """Each statistic (k, ...) of responses (k, rows, cols)."""
        grid = self.grid
        seen = self.grid.observed
        values = (grid.comparable(responses) - self._origin)[:, seen]
        filled = np.zeros(responses.shape)
        filled[:, seen] = values - values @ self._basis @ self._basis.T
        residuals = np.where(seen, filled, np.nan)
        with np.errstate(all="ignore"):
            products = np.array(
                [empirical.lag_products(residual_grid, self._lags) for residual_grid in filled]
            )
            acf = products / np.where(self._pairs > 0, self._pairs, np.nan)
            variance = acf[:, *self._lags, None, None]
            power = np.array([self._binned_power(residual) for residual in residuals])
            statistics = {
                # Over the variance: its uncertainty would otherwise hide the variogram's shape.
                "variogram": self._variogram(filled) / variance,
                "acf": acf[:, self._lags[0] :] / variance,
                "periodogram": np.log(power),
                "row_means": filled.sum(axis=2) / seen.sum(axis=1),
                "col_means": filled.sum(axis=1) / seen.sum(axis=0),
                "trend": np.stack([_slopes(filled, seen, axis) for axis in (0, 1)], axis=1),
            }
        if self._marginal:
            statistics |= self._marginal(responses, filled)
        return statistics | {
            name: np.array([function(response.copy()) for response in responses], dtype=float)
            for name, function in self.custom.items()
        }

    def _binned_power(self, residual: Array) -> Array:
        sums = np.bincount(self._bins, empirical.periodogram_values(residual).ravel())
        return (sums / np.bincount(self._bins))[: _BINS**2].reshape(_BINS, _BINS)

    def _variogram(self, residuals: Array) -> Array:
        """Semivariances (k, direction, distance); NaN where no cells are so far apart."""
        semivariances = np.empty((len(residuals), len(empirical.DIRECTIONS), len(self._distances)))
        for i, (down, across) in enumerate(empirical.DIRECTIONS.values()):
            for j, distance in enumerate(self._distances):
                lag = down * int(distance), across * int(distance)
                both = np.logical_and(*_pairs_apart(self.grid.observed, lag))
                differences = np.subtract(*_pairs_apart(residuals, lag))[:, both]
                semivariances[:, i, j] = np.sum(differences**2, axis=1) / (2 * both.sum())
        return semivariances

    def labelled(self, name: str, values: Array) -> xr.DataArray:
        """Label the values (replicate, ...) of one statistic with its coordinates."""
        coords = self.coords.get(
            name, {f"{name}_dim_{i}": np.arange(n) for i, n in enumerate(values.shape[1:])}
        )
        return xr.DataArray(values, coords, ("replicate", *coords))


def _pairs_apart(grids: np.ndarray, lag: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Two aligned views of the grids, whose cells are `lag` apart. The row lag is at least 0."""
    grids = grids[..., ::-1] if lag[1] < 0 else grids
    later = grids[..., lag[0] :, abs(lag[1]) :]
    return later, grids[..., : later.shape[-2], : later.shape[-1]]


def _slopes(residuals: Array, seen: Mask, axis: int) -> Array:
    """The least-squares slopes (k,) of residuals (k, rows, cols) along one axis of the grid.

    A slope that is only rounding error, as when the model has that trend, is set to 0.
    """
    counts = seen.sum(axis=1 - axis)
    sums = residuals.sum(axis=2 - axis)
    place = np.arange(len(counts)) - np.average(np.arange(len(counts)), weights=counts)
    slopes = sums @ place / (place**2 @ counts)
    rounding = 1e-9 * np.abs(residuals).max(axis=(1, 2))
    return np.where(abs(slopes) * len(counts) > rounding, slopes, 0.0)
