"""Prediction in gaps and beyond the border, and the split into trend, signal and noise."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..arrays import Array
from ..data.limits import require_memory
from ..data.rasters.placement import placed_by_attrs
from ..errors import ApproximationWarning, DataWarning, InputError, require_count, warn
from ..inference.accuracy import LARGEST_WRAP
from ..ops.cepstrum import as_pair
from ..progress import available_cores, each
from .fitted import FittedField, FittedGrid
from .latent_grid import LatentGrid

_BYTES_PER_CELL = 700.0
_EXTEND_LESS = "Use a smaller extend (--extend)."


class RunningMoments:
    """The mean and sd of an equal mixture, whose components are added one at a time.

    For n components with means m and variances v, the mixture's variance is estimated as

        sum((m - mean(m))²) / (n - 1) + mean(v),

    with Welford's update for the first sum.
    """

    def __init__(self) -> None:
        self.count = 0
        self.mean = np.zeros(())
        self._between = self._within = np.zeros(())

    def add(self, mean: Array, variance: Array | float = 0.0) -> None:
        self.count += 1
        step = mean - self.mean
        self.mean = self.mean + step / self.count
        self._between = self._between + step * (mean - self.mean)
        self._within = self._within + variance

    @property
    def sd(self) -> Array:
        return np.sqrt(
            np.maximum(self._between / max(self.count - 1, 1) + self._within / self.count, 0.0)
        )


def require_probability(prob: float) -> Array:
    """Check `prob`, and return the probabilities below the two ends of a central interval."""
    if not (isinstance(prob, float) and 0 < prob < 1):
        raise InputError(f"prob must lie between 0 and 1, such as 0.95; got {prob!r}.")
    return np.array([(1 - prob) / 2, (1 + prob) / 2])


def predict(
    field: FittedField,
    extend: int | tuple[int, int] = 0,
    covariates: pd.DataFrame | None = None,
    prob: float = 0.95,
    conditional_draws: int = 0,
    max_draws: int | None = None,
    random_seed: Any = 0,
    progressbar: bool = True,
) -> xr.Dataset:
    """Predict every cell of each grid, averaging over the draws. See `FieldModel.predict`."""
    levels = require_probability(prob)
    margin = as_pair(extend, "extend")
    require_count("conditional_draws", conditional_draws, 0)
    if any(margin):
        shapes = [np.add(grid.shape, 2.0 * np.array(margin)) for grid in field.grids]
        cells = sum(rows * cols for rows, cols in shapes)
        require_memory(_BYTES_PER_CELL * cells, f"A prediction of {cells:,.0f} cells", _EXTEND_LESS)
    if covariates is not None:
        _add_covariates(field, margin, covariates)
    elif any(margin):
        field.extend(margin, None)
    rng = np.random.default_rng(random_seed)
    parts = []
    used = len(field)
    errors = _suit_tori(field)
    field.reach_gaps()
    for grid in field.grids:
        needed = 16 * conditional_draws * grid.response.size
        require_memory(needed, f"{conditional_draws:,} conditional draws", "Ask for fewer.")
        chosen = field.thinned(grid.budget(1000) if max_draws is None else max_draws).ravel()
        used = min(used, len(chosen))
        work: _GaussianPredictor | _LatentPredictor
        if isinstance(grid, LatentGrid):
            work = _LatentPredictor(grid, rng, progressbar)
        else:
            work = _GaussianPredictor(grid, rng, progressbar)
        variables = work.summarise(chosen, levels)
        for name in ("mean", "sd", "lower", "upper"):
            known = 0.0 if name == "sd" else grid.response
            variables[name] = np.where(grid.observed, known, variables[name])
        parts.append(grid.labelled(**variables, observed=grid.response))
        if conditional_draws:
            picks = np.arange(conditional_draws) * len(field) // conditional_draws
            joint = np.stack(list(work.over(work.complete, picks, "Drawing fields")))
            joint = np.where(grid.observed, grid.response, joint)
            parts[-1]["conditional_draws"] = ("sample", "row", "col"), joint
    result = field.joined(parts)
    field.review(result)
    result.attrs = {**field.attrs, "prob": prob, "draws_used": used, "draws_available": len(field)}
    result.attrs |= errors
    if field.site_names and {"crs", "transform"} & set(result.attrs):
        result = _sites_on_one_map(result, parts)
    return placed_by_attrs(result)


def _add_covariates(field: FittedField, margin: tuple[int, int], covariates: pd.DataFrame) -> None:
    """Extend the grids with these covariates, and warn if they change nothing."""
    field.extend(margin, None)
    before = [grid.mean(0) for grid in field.grids]
    field.extend(margin, covariates)
    pairs = zip(before, field.grids, strict=True)
    if all(np.array_equal(mean, grid.mean(0), equal_nan=True) for mean, grid in pairs):
        warn(
            "covariates changes no cell's trend. It is used only where a cell lacks a covariate of "
            "the formula: check its columns' names, or leave it out.",
            DataWarning,
        )


def _sites_on_one_map(result: xr.Dataset, parts: list[xr.Dataset]) -> xr.Dataset:
    """Keep the map's coordinates if all sites share them, as the layers of one raster do.

    Otherwise the result has no single place, so its CRS and transform are dropped.
    """
    first, *others = (part.coords.to_dataset() for part in parts)
    if all(first.equals(other) for other in others):
        return result.assign_coords(first.coords)
    result.attrs = {k: v for k, v in result.attrs.items() if k not in ("crs", "transform")}
    return result


def _suit_tori(field: FittedField) -> dict[str, float]:
    """Widen each torus on which draws are solved, and return the error that is left, as `attrs`."""
    grids = [grid for grid in field.grids if grid.gaussian and grid.draw_solver.torus]
    if not grids:
        return {}
    draws = field.thinned(8).ravel().tolist()
    fitted_on_torus = "wrap_correlation" in field.draws.attrs
    # A fit that was made on a torus keeps that torus, and was warned about it when it was sampled.
    if not fitted_on_torus:
        for grid in grids:
            grid.widen_torus(draws)
    wrap = max(grid.wrap_correlation(draws) for grid in grids)
    if wrap > LARGEST_WRAP and not fitted_on_torus:
        warn(
            f"The grid is too large to predict exactly, and the torus that stands in joins its "
            f"opposite edges with a correlation of {wrap:.2f}. Do not rely on cells near an edge.",
            ApproximationWarning,
        )
    return {"wrap_correlation": wrap}


class _Predictor[G: FittedGrid]:
    """Runs a calculation on one grid for many draws, each with its own random generator."""

    def __init__(self, grid: G, rng: np.random.Generator, progressbar: bool) -> None:
        self.grid = grid
        self._rng = rng
        self._progressbar = progressbar

    def over[R](
        self, work: Callable[[int, np.random.Generator], R], draws: np.ndarray, label: str
    ) -> Iterator[R]:
        jobs = list(zip(draws.tolist(), self._rng.spawn(len(draws)), strict=True))
        threads = available_cores() if self.grid.response.size > 1500 else 1
        return each(lambda job: work(*job), jobs, label, self._progressbar, threads)


class _Normal(NamedTuple):
    """A normal distribution in each cell."""

    mean: Array
    variance: Any = 0.0


class _GaussianPredictor(_Predictor[FittedGrid]):
    """Prediction by kriging under each draw, for a field that is observed directly."""

    def _of_draw(self, i: int, rng: np.random.Generator) -> dict[str, _Normal]:
        """The normal distributions of the response and its parts, given the data and draw `i`.

        Let r = y - trend at the observed cells, S their covariance, and v a cell's nugget variance.
        At an observed cell j,

            E[noise] = v (S⁻¹ r)[j],    E[signal] = r[j] - E[noise],
            Var[signal] = v - v² S⁻¹[j, j].

        In a gap the noise has mean 0. The signal has the kriging mean there, and the kriging
        variance less v. Only the variances of the response and of the signal are returned.
        """
        grid = self.grid
        trend = grid.mean(i)
        white = grid.noise_by_cell(i)
        conditional = grid.conditional(i, rng)
        noise = white * conditional.weights
        uncertain = white * (1 - white * conditional.precision)
        # A torus solver draws the gaps, their noise included, and so treats them as observed.
        drawn = grid.observed | bool(grid.draw_solver.torus)
        signal_variance = np.where(drawn, uncertain, conditional.variance - white)
        variance = conditional.variance + grid.unexplained(i)
        return {
            "response": _Normal(trend + conditional.mean, variance),
            "trend": _Normal(trend),
            "signal": _Normal(conditional.mean - noise, signal_variance),
            "noise": _Normal(noise),
        }

    def summarise(self, chosen: np.ndarray, levels: Array) -> dict[str, Array]:
        """The means, sds and interval of the mixture over the `chosen` draws.

        In the gaps the interval's ends are the mixture's quantiles at the two `levels`. If that
        needs too much memory they are those of a normal, and on a torus those of Student's t.
        """
        gaps = ~self.grid.observed
        drawn = bool(self.grid.draw_solver.torus)
        mixture = not drawn and gaps.sum() * len(chosen) < 2e7
        if mixture:
            require_memory(48.0 * gaps.sum() * len(chosen), "The intervals", "Lower max_draws.")
        moments = {name: RunningMoments() for name in ("response", "trend", "signal", "noise")}
        kept = []
        for parts_of_draw in self.over(self._of_draw, chosen, "Predicting"):
            for name, pair in parts_of_draw.items():
                moments[name].add(*pair)
            if mixture:
                kept.append([part[gaps] for part in parts_of_draw["response"]])
        mean = moments["response"].mean
        sd = moments["response"].sd
        widths = special.ndtri(levels)
        count = len(chosen)
        if drawn:
            # The mean and sd are those of a few drawn values, so the interval is Student's.
            widths = special.stdtrit(max(count - 1, 1), levels) * np.sqrt(1 + 1 / count)
        ends = mean + widths[:, None, None] * sd
        if mixture:
            means, variances = np.transpose(kept, (1, 0, 2))
            ends[:, gaps] = [
                _mixture_quantile(means, np.sqrt(variances), p, end[gaps])
                for p, end in zip(levels, ends, strict=True)
            ]
        parts = {name: moments[name].mean for name in ("trend", "signal", "noise")}
        parts["signal_sd"] = moments["signal"].sd
        lower, upper = ends
        return {"mean": mean, "sd": sd, "lower": lower, "upper": upper, **parts}

    def complete(self, i: int, rng: np.random.Generator) -> Array:
        """The response under draw `i`, with one joint conditional draw in all of its gaps."""
        grid = self.grid
        trend = self.grid.mean(i)
        return (
            trend + grid.solver(i).complete(grid.response - trend, rng) + grid.unexplained(i, rng)
        )


def _mixture_quantile(means: Array, sds: Array, level: float, guess: Array) -> Array:
    """Solve mean over draws of Phi((q - means) / sds) = level for q, in each cell.

    `means` and `sds` have the shape (draws, cells). Newton's method starts from the `guess`, which
    is the quantile of the normal with the mixture's moments. No step exceeds the mixture's sd.
    """
    sds = np.maximum(sds, 1e-300)
    limit = np.sqrt(means.var(axis=0) + (sds**2).mean(axis=0))
    with np.errstate(all="ignore"):
        for _ in range(6):
            z = (guess - means) / sds
            slope = (np.exp(-(z**2) / 2) / sds).mean(axis=0) / np.sqrt(2 * np.pi)
            guess = guess - np.clip(
                np.nan_to_num((special.ndtr(z).mean(axis=0) - level) / slope), -limit, limit
            )
    return guess


class _LatentDraw(NamedTuple):
    """What one posterior draw gives for each cell, when the field is latent."""

    trend: Array
    signal: Array
    mean: Array  # of a new response
    variance: Array
    response: Array


class _LatentPredictor(_Predictor[LatentGrid]):
    """Prediction from each draw's sampled latent field. Intervals come from simulated responses."""

    def _of_draw(self, i: int, rng: np.random.Generator) -> _LatentDraw:
        grid = self.grid
        signal = self.grid.signal(i)
        whole = signal + grid.unexplained(i, rng)
        moments = grid.moments(i, whole, rng)
        return _LatentDraw(grid.mean(i), signal, *moments, grid.respond(i, whole, rng))

    def summarise(self, chosen: np.ndarray, levels: Array) -> dict[str, Array]:
        response = RunningMoments()
        trend = RunningMoments()
        signal = RunningMoments()
        drawn = []
        gaps = ~self.grid.observed
        for draw in self.over(self._of_draw, chosen, "Predicting"):
            trend.add(draw.trend)
            signal.add(draw.signal)
            response.add(draw.mean, draw.variance)
            drawn.append(draw.response[gaps])
        lower, upper = np.full((2, *gaps.shape), np.nan)
        lower[gaps], upper[gaps] = np.quantile(drawn, levels, axis=0, method="inverted_cdf")
        whole = {"mean": response.mean, "sd": response.sd, "lower": lower, "upper": upper}
        parts = {"trend": trend.mean, "signal": signal.mean, "signal_sd": signal.sd}
        if self.grid.additive:
            parts["noise"] = np.where(gaps, 0.0, self.grid.response - trend.mean - signal.mean)
        return {**whole, "expected": response.mean, **parts}

    def complete(self, i: int, rng: np.random.Generator) -> Array:
        return self._of_draw(i, rng).response
