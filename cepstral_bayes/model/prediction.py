"""Prediction in gaps and beyond the border, and the split into trend, signal and noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..data.limits import require_cells, require_memory
from ..errors import InputError, require_count
from ..ops.cepstrum import as_pair
from ..progress import available_cores, each
from ..solvers.algebra import Array
from .design import level_labels
from .draws import Draws, SiteDraws
from .plan import Plan
from .problem import Problem


class Moments:
    """The running mean and variance of a mixture."""

    def __init__(self) -> None:
        self.count, self.mean = 0, np.zeros(())
        self._between = self._within = np.zeros(())

    def add(self, mean: Any, variance: Any = 0.0) -> None:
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
    """The levels of a central interval's ends."""
    if not (isinstance(prob, float) and 0 < prob < 1):
        raise InputError(f"prob must lie between 0 and 1, such as 0.95; got {prob!r}.")
    return np.array([(1 - prob) / 2, (1 + prob) / 2])


def by_site(problem: Problem, parts: Sequence[Any]) -> Any:
    """One site's result as it is, or several along "site", aligned by their labels."""
    if not problem.site_columns:
        return parts[0]
    parts = [part.reset_coords(drop=True) for part in parts]
    return xr.concat(parts, pd.Index(problem.site_names, name="site", dtype=object), join="outer")


def predict(
    plan: Plan,
    idata: xr.DataTree,
    extend: Any,
    covariates: pd.DataFrame | None,
    prob: float,
    conditional_draws: int,
    max_draws: int | None,
    random_seed: Any,
    shown: bool,
) -> xr.Dataset:
    draws, problem = Draws(plan, idata), plan.problem
    levels, margin = require_probability(prob), as_pair(extend, "extend")
    require_count("conditional_draws", conditional_draws, 0)
    rng = np.random.default_rng(random_seed)
    parts, used = [], len(draws)
    for index, site in enumerate(problem.sites):
        if any(margin) or covariates is not None:
            require_cells(tuple(np.add(site.shape, np.multiply(2, margin))), "The extended grid")
            site = site.extended(margin, covariates)
        require_memory(
            16 * conditional_draws * site.response.size,
            f"{conditional_draws:,} conditional draws",
            "Ask for fewer.",
        )
        view = SiteDraws(draws, index, site)
        chosen = draws.thinned(view.budget(1000) if max_draws is None else max_draws).ravel()
        used = min(used, len(chosen))
        work = _Gaussian(view) if problem.family.gaussian else _Latent(view, margin)
        variables = work.summarise(chosen, levels, rng, shown)
        for name in ("mean", "sd", "lower", "upper"):
            known = 0.0 if name == "sd" else site.response
            variables[name] = np.where(site.observed, known, variables[name])
        part = xr.Dataset(
            {name: (("row", "col"), v) for name, v in variables.items()}, site.grid.coords
        )
        part["observed"] = (("row", "col"), site.response)
        if conditional_draws:
            picks = np.arange(conditional_draws) * len(draws) // conditional_draws
            jobs = list(zip(picks.tolist(), rng.spawn(conditional_draws), strict=True))
            joint = np.stack(list(each(work.complete, jobs, "Drawing fields", shown, work.threads)))
            part["conditional_draws"] = (
                ("sample", "row", "col"),
                np.where(site.observed, site.response, joint),
            )
        parts.append(part)
    result = by_site(problem, parts)
    result.attrs = {
        **problem.sites[0].grid.attrs,
        "prob": prob,
        "draws_used": used,
        "draws_available": len(draws),
    }
    if problem.raster is not None:
        result.attrs["extent"] = "the central block of a streamed raster"
    placing = {"crs_wkt": result.attrs["crs"]} if "crs" in result.attrs else {}
    if turned := result.attrs.pop("transform", None):
        x, x_col, x_row, y, y_col, y_row = turned
        x, y = x - x_row * margin[0] - x_col * margin[1], y - y_row * margin[0] - y_col * margin[1]
        placing["GeoTransform"] = " ".join(map(str, (x, x_col, x_row, y, y_col, y_row)))
    if placing:
        result = result.assign_coords(spatial_ref=((), 0, placing))
    return result


class _Predictor:
    def __init__(self, view: SiteDraws) -> None:
        self.view, self.site, self.problem = view, view.site, view.draws.problem
        self.threads = available_cores() if self.site.response.size > 1500 else 1
        # A group level first met outside the fitted grid has an effect drawn from its prior.
        self._new_levels = []
        for term, known in self.problem.design.levels.items():
            labels = level_labels(term, self.site.cells)
            codes = pd.factorize(labels.where(~labels.isin(known)))[0].reshape(self.site.shape)
            if (codes >= 0).any():
                loading = self.site.design.loading(term, self.site.cells).reshape(self.site.shape)
                sds = view.draws.scalar(f"sd_{term.name}", self.problem.regression.group_sds[term])
                self._new_levels.append((codes, np.where(codes >= 0, loading, 0.0), sds))

    def new_variance(self, i: int) -> Any:
        return sum((loading * sds[i]) ** 2 for _, loading, sds in self._new_levels)

    def new_effects(self, i: int, rng: np.random.Generator) -> Any:
        return sum(
            x * sds[i] * rng.standard_normal(codes.max() + 1)[codes]
            for codes, x, sds in self._new_levels
        )


class _Gaussian(_Predictor):
    def _one(self, job: tuple[int, np.random.Generator]) -> dict[str, tuple[Array, Any]]:
        i, rng = job
        trend, covariance, seen = self.view.trend(i), self.view.covariance(i), self.site.observed
        given = covariance.solver.condition(self.site.response - trend, rng)
        noise = covariance.noise * given.weights
        uncertain = covariance.noise * (1 - covariance.noise * given.precision)
        # A torus solver draws the gaps, their noise included, and so treats them as observed.
        drawn = seen | (self.view.torus is not None)
        return {
            "response": (trend + given.mean, given.variance + self.new_variance(i)),
            "trend": (trend, 0.0),
            "signal": (
                given.mean - noise,
                np.where(drawn, uncertain, given.variance - covariance.noise),
            ),
            "noise": (noise, 0.0),
        }

    def summarise(
        self, chosen: Any, levels: Array, rng: np.random.Generator, shown: bool
    ) -> dict[str, Array]:
        gaps = ~self.site.observed
        mixture = self.view.torus is None and gaps.sum() * len(chosen) < 2e7
        moments = {name: Moments() for name in ("response", "trend", "signal", "noise")}
        kept = []
        jobs = list(zip(chosen, rng.spawn(len(chosen)), strict=True))
        for found in each(self._one, jobs, "Predicting", shown, self.threads):
            for name, pair in found.items():
                moments[name].add(*pair)
            if mixture:
                kept.append([part[gaps] for part in found["response"]])
        mean, sd = moments["response"].mean, moments["response"].sd
        widths, count = special.ndtri(levels), len(chosen)
        if self.view.torus is not None:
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
        return {
            "mean": mean,
            "sd": sd,
            "lower": ends[0],
            "upper": ends[1],
            **parts,
            "signal_sd": moments["signal"].sd,
        }

    def complete(self, job: tuple[int, np.random.Generator]) -> Array:
        i, rng = job
        trend = self.view.trend(i)
        return (
            trend
            + self.view.covariance(i).solver.complete(self.site.response - trend, rng)
            + self.new_effects(i, rng)
        )


def _mixture_quantile(means: Array, sds: Array, level: float, guess: Array) -> Array:
    """Newton's method, from the quantile of the normal with the mixture's moments."""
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


class _Latent(_Predictor):
    def __init__(self, view: SiteDraws, margin: tuple[int, int]) -> None:
        super().__init__(view)
        assert view.torus is not None
        room = np.subtract(view.torus, view.original.shape) // 2
        if (np.array(margin) > room).any():
            raise InputError(
                f"The latent field reaches only {tuple(room.tolist())} rows and columns beyond the "
                f"border. To extend by {margin}, fit again with "
                f"padding={tuple(4 * m for m in margin)}."
            )
        self._cells = np.ix_(
            *(np.arange(-m, n + m) for m, n in zip(margin, view.original.shape, strict=True))
        )

    def _one(self, job: tuple[int, np.random.Generator]) -> Mapping[str, Array]:
        i, rng = job
        trend, signal = self.view.trend(i), self.view.latent(i)[0][self._cells]
        predictor = trend + signal + self.new_effects(i, rng)
        family, alpha = self.problem.family, self.view.draws.alpha[i]
        mean, variance = family.moments(predictor, self.site.trials, alpha)
        gaps = np.where(self.site.observed, np.nan, predictor)
        drawn = family.draw(rng, gaps, self.site.trials, alpha)
        return {
            "trend": trend,
            "signal": signal,
            "mean": mean,
            "variance": variance,
            "drawn": drawn,
        }

    def summarise(
        self, chosen: Any, levels: Array, rng: np.random.Generator, shown: bool
    ) -> dict[str, Array]:
        response, trend, signal, drawn = Moments(), Moments(), Moments(), []
        gaps = ~self.site.observed
        for found in each(
            self._one, list(zip(chosen, rng.spawn(len(chosen)), strict=True)), "Predicting", shown
        ):
            response.add(found["mean"], found["variance"])
            trend.add(found["trend"])
            signal.add(found["signal"])
            drawn.append(found["drawn"][gaps])
        ends = np.full((2, *gaps.shape), np.nan)
        ends[:, gaps] = np.quantile(drawn, levels, axis=0, method="inverted_cdf")
        return {
            "mean": response.mean,
            "sd": response.sd,
            "lower": ends[0],
            "upper": ends[1],
            "expected": response.mean,
            "trend": trend.mean,
            "signal": signal.mean,
            "signal_sd": signal.sd,
        }

    def complete(self, job: tuple[int, np.random.Generator]) -> Array:
        return self._one(job)["drawn"]
