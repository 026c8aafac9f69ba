"""A fitted spectrum, acf and coefficients, with their uncertainty."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..arrays import Array
from ..data.limits import require_memory
from ..errors import InputError, require_count
from ..model import FieldModel, describe, problem_of
from ..ops.base import Tensor
from ..posterior.fitted import FittedField
from ..solvers.empirical import DIRECTIONS
from ..spectra import Spectrum
from ..spectra.restrictions import first_cepstral
from .maps import BLUE, DIVERGING, GREEN, ORANGE, PINK, SEQUENTIAL, AxesLike, one_site, panels

COLOURS = dict(zip(DIRECTIONS, (BLUE, ORANGE, GREEN, PINK), strict=True))
_DRAWS = 200
_BYTES_A_LAG = 16 * _DRAWS


def _over_draws(
    field: FittedField, site: str | None, output: Callable[[Spectrum], Tensor]
) -> Array:
    """Evaluate a function of one site's spectrum at thinned draws, along a new first axis."""
    if site is not None and site not in field.site_names:
        raise InputError(f"There is no site {site!r}; the sites are {field.site_names}.")
    grid = field.grids[0 if site is None else field.site_names.index(site)]
    function = grid.spectral(output)
    return np.array([function(i) for i in field.thinned(_DRAWS).ravel()])


def _band(ax: Axes, x: np.ndarray, draws: Array, direction: str, **line: Any) -> None:
    low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    ax.fill_between(x, low, high, color=COLOURS[direction], alpha=0.18, linewidth=0)
    ax.plot(x, middle, color=COLOURS[direction], label=direction, **line)


def _titled(title: str, draws: Array) -> str:
    """Mention the bands in a title only if the draws vary, which a point estimate's do not."""
    return f"{title}, with 95% bands" if np.ptp(draws, axis=0).any() else title


def spectrum(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    *,
    var_name: str | None = None,
    site: str | None = None,
    ax: AxesLike | None = None,
) -> np.ndarray:
    """The mean log spectrum, and slices along its axes with 95% bands: two axes."""
    frequencies = np.linspace(-np.pi, np.pi, 81)
    field = describe(model, var_name).with_draws(idata)
    logs = _over_draws(field, site, lambda s: s.log_density(frequencies, frequencies))
    axes = panels(ax, 2)
    surface, slices = axes
    zero = len(frequencies) // 2
    image = surface.imshow(
        logs.mean(axis=0), cmap=SEQUENTIAL, extent=(-np.pi, np.pi, np.pi, -np.pi)
    )
    surface.figure.colorbar(image, ax=surface, shrink=0.85)
    surface.set(xlabel="col frequency", ylabel="row frequency", title="Log spectrum")
    _band(slices, frequencies[zero:], logs[:, zero:, zero], "row")
    _band(slices, frequencies[zero:], logs[:, zero, zero:], "col")
    slices.set(
        xlabel="frequency (radians a cell)", ylabel="log spectrum", title=_titled("Slices", logs)
    )
    slices.legend(title="frequency", frameon=False)
    return axes


def acf(
    model: FieldModel | pm.Model,
    idata: xr.DataTree,
    max_lag: int = 10,
    *,
    var_name: str | None = None,
    site: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The autocorrelation by direction, with 95% bands."""
    require_count("max_lag", max_lag, 0)
    require_memory(
        _BYTES_A_LAG * (2.0 * max_lag + 1) ** 2, f"An acf to lag {max_lag:,}", "Lower max_lag."
    )
    field = describe(model, var_name).with_draws(idata)
    acfs = _over_draws(field, site, lambda s: s.acf(max_lag))
    axes = panels(ax, 1)[0]
    lags = np.arange(max_lag + 1)
    shape = np.max([grid.shape for grid in field.grids], axis=0)
    for direction, (down, across) in DIRECTIONS.items():
        if shape[0] > down and shape[1] > abs(across):
            values = acfs[:, max_lag + down * lags, max_lag + across * lags]
            _band(axes, lags, values / values[:, :1], direction, marker="o", markersize=3)
    axes.axhline(0, color="0.4", linewidth=0.6)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="lag (steps)", ylabel="correlation", title=_titled("Autocorrelation", acfs))
    axes.legend(title="lag", frameon=False)
    return axes


def coefficients(
    model: FieldModel, idata: xr.DataTree, *, site: str | None = None, ax: Axes | None = None
) -> Axes:
    """The coefficients' means on their lag grid; bold where the 95% interval excludes 0."""
    name, part = first_cepstral(problem_of(model, "This plot").spectrum)
    draws = one_site(describe(model).with_draws(idata).draws[name], site).values.reshape(
        -1, len(part.lags)
    )
    means = draws.mean(axis=0)
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    clear = (lower > 0) | (upper < 0)
    (p, q) = part.order
    axes = panels(ax, 1, size=(4.8, 4.0))[0]
    grid = np.full((2 * p + 1, 2 * q + 1), np.nan)
    limit = np.abs(means[1:]).max()
    places = {tuple(lag): k for k, lag in enumerate(part.lags.tolist()) if k}
    for i, j in np.ndindex(grid.shape):
        if (k := places.get(part._canonical((i - p, j - q)))) is not None:
            grid[i, j] = means[k]
            if max(p, q) <= 4:
                colour = "white" if abs(means[k]) > 0.6 * limit else "black"
                font: dict[str, Any] = {
                    "size": 9 - max(p, q) // 3 * 2,
                    "weight": "bold" if clear[k] else "normal",
                }
                text = f"{means[k]:.2f}"
                axes.text(j - q, i - p, text, ha="center", va="center", color=colour, **font)
    image = axes.imshow(
        grid, cmap=DIVERGING, vmin=-limit, vmax=limit, extent=(-q - 0.5, q + 0.5, p + 0.5, -p - 0.5)
    )
    axes.text(0, 0, "scale", ha="center", va="center", color="0.4", size=7)
    axes.figure.colorbar(image, ax=axes, shrink=0.85)
    axes.set(xlabel="col lag", ylabel="row lag", title="Cepstral coefficients")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return axes
